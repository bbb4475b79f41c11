"""Storing what a reader found: recordings, links and memos. What has not changed is not rewritten."""

from __future__ import annotations

import json
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from sqlalchemy import Connection, Table, delete, func, select, update

from ingestd.catalogue.db import bulk
from ingestd.catalogue.db import tables as t
from ingestd.catalogue.store import profiles, recordings
from ingestd.formats.particulars import digest_of
from ingestd.lifecycle.content.checksums import Description
from ingestd.lifecycle.content.looks import Look
from ingestd.lifecycle.facts import Experiment, Summary
from ingestd.model import Link, Recording, digest
from ingestd.text import folders_holding, storable

r = t.recordings.c


class Contents:
    """Gathers the rows of many experiments, to write them together."""

    def __init__(self, db: Connection) -> None:
        self._db = db
        self._memos, self._links = bulk.Inserts(t.memos), bulk.Inserts(t.links)
        self._recordings: list[tuple[int, Recording]] = []
        self._profiles = profiles.Changes(db)

    def add(self, known: Experiment, look: Look) -> Summary | None:
        """Return what the experiment's recordings say now, or None if they are as they were."""
        id, inspection = known.id, look.inspection
        if not inspection.complete:
            self._profiles.add(known, ())
            return None
        found = [item._replace(digest=digest_of(item)) for item in inspection.recordings]
        links, summary = [] if look.partial else inspection.links, _summary(found)
        if known.checked_at:
            found, summary = self._changed_recordings(id, found, look)
            links = [] if look.partial else self._changed_links(id, links)
            self._forget_memos(id, look)
        self._recordings += [(id, item) for item in found]
        self._profiles.add(known, found)
        for path, memo in inspection.memos.items() if look.seen.is_folder else ():
            self._memos.add(experiment_id=id, path=path, memo=memo)
        for link in links:
            self._links.add(link, experiment_id=id)
        return summary

    def _forget_memos(self, id: int, look: Look) -> None:
        m, stale = t.memos.c, list(look.inspection.memos)
        if look.seen.is_folder and not look.only_adds:
            stored = set(self._db.scalars(select(m.path).where(m.experiment_id == id)))
            stale += stored.difference(file.path for file in look.files)
        for part in bulk.slices(stale):
            self._db.execute(delete(t.memos).where(m.experiment_id == id, m.path.in_(part)))

    def _delete(self, table: Table, ids: list[int]) -> None:
        for part in bulk.slices(ids):
            self._db.execute(delete(table).where(table.c.id.in_(part)))

    def _changed_recordings(
        self, id: int, found: list[Recording], look: Look
    ) -> tuple[list[Recording], Summary | None]:
        stored = self._db.execute(select(r.id, r.path, r.digest).where(r.experiment_id == id)).all()
        wanted, read = {item.digest for item in found}, {item.path for item in found}
        stale = [
            key for key, path, own in stored if own not in wanted and (path in read or not look.keeps(path))
        ]
        self._delete(t.recordings, stale)
        self._profiles.outdated.update([id] * bool(stale))
        present = {own: key for key, _, own in stored}
        recordings.keep_levels(
            self._db, ((present[item.digest], item) for item in found if item.digest in present)
        )
        new = [item for item in found if item.digest not in present]
        if not (new or stale):
            return [], None
        staying = [self._stored_summary(id)] if len(stale) < len(stored) else []
        return new, _merged([*staying, _summary(new)])

    def _stored_summary(self, id: int) -> Summary:
        lines = t.illuminations.c
        lit = select(lines.wavelength_nm).join_from(t.recordings, t.illuminations).distinct()
        firsts = select(*map(func.min, (r.instrument, r.operator, r.objective, r.acquired_at)))
        instrument, operator, objective, acquired_at = self._db.execute(
            firsts.where(r.experiment_id == id)
        ).one()
        wavelengths = _wavelengths(self._db.scalars(lit.where(r.experiment_id == id, lines.in_use)))
        return Summary(instrument, operator, objective, acquired_at, wavelengths)

    def _changed_links(self, id: int, links: Sequence[Link]) -> list[Link]:
        wanted = {tuple(map(storable, link)): link for link in links}
        stored = self._db.execute(select(t.links).where(t.links.c.experiment_id == id))
        self._delete(t.links, [row.id for row in stored.all() if wanted.pop(row[2:], None) is None])
        return list(wanted.values())

    def rename(self, id: int, names: Mapping[str, str]) -> None:
        for old, new in names.items():
            self._db.execute(
                update(t.recordings).where(r.experiment_id == id, r.path == old).values(path=new)
            )

    def flush(self) -> None:
        self._memos.write(self._db)
        self._links.write(self._db)
        for part in bulk.slices(self._recordings):
            recordings.insert(self._db, part)
        self._profiles.write()
        bulk.keep_statistics(
            self._db, t.recordings, t.experiments, t.illuminations, t.marks, t.files, t.profiles
        )


def _wavelengths(nanometres: Iterable[float | None]) -> str | None:
    return " ".join(map(str, sorted({round(value) for value in nanometres if value}))) or None


def _summary(found: Iterable[Recording]) -> Summary | None:
    def of(item: Recording) -> Summary:
        lit = _wavelengths(line.wavelength_nm for line in item.illuminations if line.in_use)
        return Summary(item.instrument, item.operator, item.objective, item.acquired_at, lit)

    return _merged(list(map(of, found)))


def _merged(summaries: Sequence[Summary | None]) -> Summary | None:
    given = list(set(filter(None, summaries)))
    if len(given) < 2:
        return next(iter(given), None)
    *firsts, lists = (list(filter(None, values)) for values in zip(*given, strict=True))
    instrument, operator, objective, acquired_at = (min(values, default=None) for values in firsts)
    wavelengths = _wavelengths(map(float, " ".join(lists).split()))
    return Summary(instrument, operator, objective, acquired_at, wavelengths)


def memos_of(db: Connection, root_id: int, path: str) -> dict[str, str]:
    e = t.experiments.c
    query = (
        select(t.memos.c.path, t.memos.c.memo).join(t.experiments).where(e.root_id == root_id, e.path == path)
    )
    return dict(db.execute(query).all())


def descriptions(db: Connection, experiment_id: int, paths: Sequence[str]) -> dict[str, Description]:
    """Of these files, and of the images that they lie in.

    Always from the stored form, which each database spells in its own way.
    """
    sizes = (r.size_z, r.size_c, r.size_t, r.size_p, r.size_m)
    by_path = defaultdict(list)
    for part in bulk.slices([*paths, *folders_holding(paths)]):
        query = select(r.path, r.mark, r.metadata, *sizes).where(
            r.experiment_id == experiment_id, r.path.in_(part)
        )
        for path, mark, metadata, *counts in db.execute(query):
            settings = digest((mark, json.dumps(metadata, sort_keys=True)))
            by_path[path].append(Description(settings, math.prod(counts)))
    return {
        path: Description(digest(sorted(own)), sum(item.extent or 0 for item in own))
        for path, own in by_path.items()
    }
