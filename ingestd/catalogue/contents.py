"""Storing what a reader found: recordings, links and memos. What has not changed is not rewritten."""

from __future__ import annotations

import json
import math
from array import array
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from hashlib import blake2b
from typing import Any, NamedTuple

import orjson
from sqlalchemy import Connection, Table, delete, func, select, update

from ingestd.catalogue import bulk
from ingestd.catalogue import tables as t
from ingestd.catalogue.types import Record
from ingestd.lifecycle.checksums import Description
from ingestd.lifecycle.facts import Summary
from ingestd.lifecycle.looks import Look
from ingestd.model import Channel, Event, Illumination, Laser, Link, Recording, StagePosition, Track, digest
from ingestd.text import storable

r = t.recordings.c

_RECORDING_COLUMNS = Recording._fields[: Recording._fields.index("tracks")]
_PARTS: dict[str, tuple[Table, Any]] = {
    "lasers": (t.lasers, Laser),
    "illuminations": (t.illuminations, Illumination),
    "channels": (t.channels, Channel),
    "stage_positions": (t.stage_positions, StagePosition),
    "events": (t.events, Event),
}
_LEVELS = Channel._fields.index("background")  # no other part has as many fields
_LONGEST_S = 1e9  # a stamp further than this from the start has no date

_STAMPS = {
    "sqlite": "INSERT INTO time_stamps SELECT ?1, key, value,"
    " strftime('%Y-%m-%d %H:%M:%f000', ?2 + value, 'unixepoch') FROM json_each(?3)",
    "postgresql": "INSERT INTO time_stamps SELECT %s, n - 1, value::float8,"
    " to_timestamp(%s::float8 + value::float8)"
    " FROM json_array_elements_text(%s::json) WITH ORDINALITY AS stamp (value, n)",
}


class _Found(NamedTuple):
    experiment_id: int
    digest: int
    recording: Recording


class Contents:
    """Gathers the rows of many experiments, to write them together."""

    def __init__(self, db: Connection) -> None:
        self._db = db
        self._memos, self._links = bulk.Inserts(t.memos), bulk.Inserts(t.links)
        self._recordings: list[_Found] = []

    def add(self, id: int, look: Look, first: bool) -> Summary | None:
        """Return what the experiment's recordings say now, or None if they are as they were."""
        inspection = look.inspection
        found = [_Found(id, _digest(recording), recording) for recording in inspection.recordings]
        links, summary = [] if look.partial else inspection.links, _summary(inspection.recordings)
        if not first:
            found, summary = self._changed_recordings(id, found, look)
            links = [] if look.partial else self._changed_links(id, links)
            self._forget_memos(id, look)
        self._recordings += found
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
        self, id: int, found: list[_Found], look: Look
    ) -> tuple[list[_Found], Summary | None]:
        stored = self._db.execute(select(r.id, r.path, r.digest).where(r.experiment_id == id)).all()
        wanted, read = {item.digest for item in found}, {item.recording.path for item in found}
        stale = [
            row.id
            for row in stored
            if row.digest not in wanted and (row.path in read or not look.keeps(row.path))
        ]
        self._delete(t.recordings, stale)
        present = {row.digest: row.id for row in stored}
        self._keep_levels((present[item.digest], item.recording) for item in found if item.digest in present)
        new = [item for item in found if item.digest not in present]
        if not (new or stale):
            return [], None
        staying = [self._stored_summary(id)] if len(stale) < len(stored) else []
        return new, _merged([*staying, _summary(item.recording for item in new)])

    def _keep_levels(self, recordings: Iterable[tuple[int, Recording]]) -> None:
        """They come from the pixels, so they can change in a recording that stays."""
        updates, unknown = bulk.Updates(t.channels), Channel(None, None)
        for id, recording in recordings:
            for position, channel in enumerate(recording.channels):
                levels = Channel._make((*unknown[:_LEVELS], *channel[_LEVELS:]))
                updates.add(unknown, levels, recording_id=id, position=position)
        updates.write(self._db)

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
            _insert_recordings(self._db, part)
        bulk.keep_statistics(self._db, t.recordings, t.experiments, t.illuminations, t.marks, t.files)


def _wavelengths(nanometres: Iterable[float | None]) -> str | None:
    return " ".join(map(str, sorted({round(value) for value in nanometres if value}))) or None


def _summary(recordings: Iterable[Recording]) -> Summary | None:
    def of(item: Recording) -> Summary:
        lit = _wavelengths(line.wavelength_nm for line in item.illuminations if line.in_use)
        return Summary(item.instrument, item.operator, item.objective, item.acquired_at, lit)

    return _merged(list(map(of, recordings)))


def _merged(summaries: Sequence[Summary | None]) -> Summary | None:
    given = list(set(filter(None, summaries)))
    if len(given) < 2:
        return next(iter(given), None)
    *firsts, lists = (list(filter(None, values)) for values in zip(*given, strict=True))
    instrument, operator, objective, acquired_at = (min(values, default=None) for values in firsts)
    wavelengths = _wavelengths(map(float, " ".join(lists).split()))
    return Summary(instrument, operator, objective, acquired_at, wavelengths)


def _digest(recording: Recording) -> int:
    whole = blake2b(recording.metadata.encode(), digest_size=8)
    whole.update(ascii(_bare(recording)).encode())
    whole.update(array("d", recording.time_stamps))
    return int.from_bytes(whole.digest(), signed=True)


def _bare(recording: Recording) -> list[Any]:
    """Plain tuples, which print much faster than named ones."""
    parts = ([tuple(item)[:_LEVELS] for item in getattr(recording, name)] for name in ("tracks", *_PARTS))
    return [recording[:2], recording[3 : len(_RECORDING_COLUMNS)], *parts]


def _insert_recordings(db: Connection, found: Sequence[_Found]) -> None:
    ids = bulk.Ids(db, t.recordings, len(found))
    track_ids = bulk.Ids(db, t.tracks, sum(len(item.recording.tracks) for item in found))
    rows, tracks, stamps = bulk.Inserts(t.recordings), bulk.Inserts(t.tracks), []
    parts = {name: bulk.Inserts(table) for name, (table, _) in _PARTS.items()}
    for experiment_id, whole, recording in found:
        rows.add(recording, id=(id := ids.take()), experiment_id=experiment_id, digest=whole)
        own: dict[int | None, int] = {}
        for position, track in enumerate(recording.tracks):
            own[position] = track_ids.take()
            tracks.add(track, id=own[position], recording_id=id, position=position)
        for name, inserts in parts.items():
            for position, item in enumerate(getattr(recording, name)):
                inserts.add(
                    item, recording_id=id, position=position, track_id=own.get(getattr(item, "track", None))
                )
        if recording.time_stamps:
            stamps.append(
                (id, recording.acquired_at and recording.acquired_at.timestamp(), _stamps(recording))
            )
    for inserts in (rows, tracks, *parts.values()):
        inserts.write(db)
    if stamps:
        # A line scan has thousands, so the database unfolds them and works out their dates.
        db.exec_driver_sql(_STAMPS[db.dialect.name], stamps)


def _stamps(recording: Recording) -> str:
    stamps: list[Any] = list(recording.time_stamps)
    if not math.isfinite(total := sum(map(abs, stamps))) or total > _LONGEST_S:
        stamps = [stamp if abs(stamp) < _LONGEST_S else None for stamp in stamps]
    return orjson.dumps(stamps).decode()


def memos_of(db: Connection, root_id: int, path: str) -> dict[str, str]:
    e = t.experiments.c
    query = (
        select(t.memos.c.path, t.memos.c.memo).join(t.experiments).where(e.root_id == root_id, e.path == path)
    )
    return dict(db.execute(query).all())


def descriptions(db: Connection, experiment_id: int, paths: Sequence[str]) -> dict[str, Description]:
    """Always from the stored form, which each database spells in its own way."""
    sizes = (r.size_z, r.size_c, r.size_t, r.size_p, r.size_m)
    by_path = defaultdict(list)
    for part in bulk.slices(paths):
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


def load_recordings(db: Connection, experiment_id: int, limit: int | None = None) -> list[Recording]:
    """An experiment's recordings as the reader gave them."""
    # Sorted here: for ORDER BY with LIMIT, PostgreSQL would walk all recordings in id order.
    chosen = sorted(db.scalars(select(r.id).where(r.experiment_id == experiment_id)))[:limit]
    query = select(t.recordings).order_by(r.id)
    rows = [row for ids in bulk.slices(chosen) for row in db.execute(query.where(r.id.in_(ids)))]

    def parts(table: Table) -> dict[int, list[Record]]:
        found = defaultdict(list)
        for ids in bulk.slices(chosen):
            for part in db.execute(
                select(table).where(table.c.recording_id.in_(ids)).order_by(table.c.position)
            ):
                found[part.recording_id].append(part)
        return found

    tracks, stamps = parts(t.tracks), parts(t.time_stamps)
    others = {name: (parts(table), kind) for name, (table, kind) in _PARTS.items()}
    positions = {track.id: track.position for own in tracks.values() for track in own}

    def rebuilt(kind: Any, row: Record) -> Any:
        return kind(
            *(positions.get(row.track_id) if name == "track" else row._mapping[name] for name in kind._fields)
        )

    def recording(row: Record) -> Recording:
        fields: dict[str, Any] = {name: row._mapping[name] for name in (*_RECORDING_COLUMNS, "mark")}
        fields["metadata"] = json.dumps(row.metadata)
        fields["tracks"] = [rebuilt(Track, track) for track in tracks[row.id]]
        fields["time_stamps"] = [stamp.elapsed_s for stamp in stamps[row.id] if stamp.elapsed_s is not None]
        for name, (found, kind) in others.items():
            fields[name] = [rebuilt(kind, part) for part in found[row.id]]
        return Recording(**fields)

    return [recording(row) for row in rows]
