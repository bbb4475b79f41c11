"""Loading what is known of experiments, and storing what the life cycle has made of it.

Nothing else writes `experiments`, `files`, `checksums`, `departed_files`, `runs`, `findings` or `history`.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from functools import cached_property
from typing import Any, TypeVar

from sqlalchemy import Column, ColumnElement, Connection, Table, bindparam, delete, exists, select, update

from ingestd.catalogue.db import bulk
from ingestd.catalogue.db import tables as t
from ingestd.catalogue.db.database import lock
from ingestd.catalogue.store import archives, incidents, outbox, profiles, roots
from ingestd.findings import Finding
from ingestd.lifecycle.facts import (
    SCRUB,
    Alert,
    Checksum,
    Copy,
    Departed,
    Experiment,
    File,
    Growth,
    Incident,
    Job,
)
from ingestd.model import ImageFacts
from ingestd.text import other_spelling

e = t.experiments.c
Part = TypeVar("Part", File, ImageFacts, Checksum, Job, Growth, Departed, Incident)


def _among(column: Column[Any]) -> ColumnElement[bool]:
    return column.in_(bindparam("ids", expanding=True))


# Built once: building a statement takes longer than running it.
_EXPERIMENTS = select(*bulk.fields_of(t.experiments, Experiment))
_BY_ID = _EXPERIMENTS.where(_among(e.id))
_PARTS = {
    kind: select(table.c.experiment_id, *bulk.fields_of(table, kind)).where(_among(table.c.experiment_id))
    for table, kind in (
        (t.files, File),
        (t.recordings, ImageFacts),
        (t.checksums, Checksum),
        (t.jobs, Job),
        (t.runs, Growth),
        (t.departed_files, Departed),
        (t.incidents, Incident),
    )
}
_PARTS[Job] = _PARTS[Job].where(t.jobs.c.kind != SCRUB)
_PARTS[Incident] = _PARTS[Incident].where(t.incidents.c.closed_at.is_(None))
_OPEN_FINDINGS = select(
    t.findings.c.id, t.findings.c.experiment_id, *bulk.fields_of(t.findings, Finding)
).where(_among(t.findings.c.experiment_id), t.findings.c.resolved_at.is_(None))
# Most experiments have none of these, and one query spares them three.
_WITH_TROUBLE = select(e.id).where(
    _among(e.id),
    exists().where(t.findings.c.experiment_id == e.id, t.findings.c.resolved_at.is_(None))
    | exists().where(t.incidents.c.experiment_id == e.id, t.incidents.c.closed_at.is_(None))
    | exists().where(t.departed_files.c.experiment_id == e.id),
)


class Copies:
    """The experiments that one transaction works on. Queries see what was `put` before them."""

    def __init__(self, db: Connection, now: datetime) -> None:
        self.db, self.now = db, now
        self.roots = {root.id: root for root in roots.all_of(db)}
        self.ids = bulk.Ids(db, t.experiments)
        self._stored: dict[int, Copy] = {}
        self._pending: dict[int, Copy | None] = {}
        self._finding_ids: dict[tuple[int, Finding], int] = {}

    @classmethod
    def for_deciding(cls, db: Connection, now: datetime) -> Copies:
        lock(db)
        return cls(db, now)

    @cached_property
    def has_archives(self) -> bool:
        return archives.any_at_all(self.db)

    def rows(self, *conditions: ColumnElement[bool], limit: int | None = None) -> list[Experiment]:
        self.flush()
        return list(map(Experiment._make, self.db.execute(_EXPERIMENTS.where(*conditions).limit(limit))))

    def rows_at(self, root_id: int, paths: Sequence[str]) -> Iterator[Experiment]:
        for part in bulk.slices(paths):
            yield from self.rows(e.root_id == root_id, e.path.in_(part))

    def get(self, id: int) -> Copy | None:
        return next(iter(self.several([id])), None)

    def several(self, ids: Sequence[int]) -> list[Copy]:
        if not self._stored.keys() >= set(ids) or not self._pending.keys().isdisjoint(ids):
            self.flush()
            for part in bulk.slices([id for id in ids if id not in self._stored]):
                self.load(map(Experiment._make, self.db.execute(_BY_ID, {"ids": part})))
        return [self._stored[id] for id in ids if id in self._stored]

    def load(self, rows: Iterable[Experiment]) -> list[Copy]:
        """These rows, fresh from `rows`, with all that hangs on them."""
        rows = list(rows)
        new = [row for row in rows if row.id not in self._stored]
        # Nothing hangs on a lone file's row before its first look, and a first scan is full of those.
        ids = [row.id for row in new if row.checked_at or row.is_folder]
        files, images = self._parts(File, ids), self._parts(ImageFacts, ids)
        checksums, jobs = self._parts(Checksum, ids), self._parts(Job, ids)
        odd = [id for part in bulk.slices(ids) for id in self.db.scalars(_WITH_TROUBLE, {"ids": part})]
        findings, departed, cases = (
            self._findings(odd),
            self._parts(Departed, odd),
            self._parts(Incident, odd),
        )
        runs = self._parts(Growth, [row.id for row in new if row.is_folder])
        for row in new:
            parts = (
                tuple(of.get(row.id, ()))
                for of in (files, images, checksums, findings, jobs, departed, cases)
            )
            self._stored[row.id] = Copy(self.roots[row.root_id], row, *parts, *runs.get(row.id, ()))  # type: ignore[arg-type]
        return [self._stored[row.id] for row in rows]

    def _parts(self, kind: type[Part], ids: Sequence[int]) -> dict[int, list[Part]]:
        found = defaultdict(list)
        for part in bulk.slices(ids):
            for owner, *fields in self.db.execute(_PARTS[kind], {"ids": part}).all():
                found[owner].append(kind._make(fields))
        for own in found.values():
            own.sort(key=lambda item: item[0] or 0)  # by id, or by path
        return found

    def _findings(self, ids: Sequence[int]) -> dict[int, list[Finding]]:
        found = defaultdict(list)
        for part in bulk.slices(ids):
            for id, owner, *fields in sorted(self.db.execute(_OPEN_FINDINGS, {"ids": part})):
                found[owner].append(Finding(*fields))
                self._finding_ids[owner, found[owner][-1]] = id
        return found

    def put(self, *copies: Copy) -> None:
        self._pending |= {copy.id: copy for copy in copies if not copy.is_a_stand_in}

    def put_rows(self, changes: Iterable[tuple[Experiment | None, Experiment]]) -> None:
        """For a decision that concerns the row alone: each as it was, if at all, and as it is now."""
        self.flush()
        writer = _Writer(self.db, self.now, self._finding_ids)
        for old, new in changes:
            writer.experiment(old, new)
            self._stored.pop(new.id, None)
        writer.write()

    def at(self, root_id: int, paths: Sequence[str]) -> list[Copy]:
        return self.load(self.rows_at(root_id, paths))

    def drop(self, copy: Copy) -> None:
        self._pending[copy.id] = None

    def flush(self) -> None:
        if not self._pending:
            return
        pending, self._pending = self._pending, {}
        for ids in bulk.slices([id for id, copy in pending.items() if copy is None]):
            self.db.execute(delete(t.experiments).where(e.id.in_(ids)))
        writer = _Writer(self.db, self.now, self._finding_ids)
        for id, copy in pending.items():
            if copy is None or copy != self._stored.get(id):
                old = self._stored.pop(id, None)  # its new rows get their ids when it is loaded again
                if copy:
                    writer.copy(old, copy)
        writer.write()


class _Writer:
    """Writes the differences between what was loaded and what was decided."""

    def __init__(self, db: Connection, now: datetime, finding_ids: dict[tuple[int, Finding], int]) -> None:
        self._db, self._now, self._finding_ids = db, now, finding_ids
        tables = [t.experiments, t.files, t.checksums, t.jobs, t.runs, t.findings, t.history]
        tables += [t.departed_files, t.incidents, t.former_places]
        self._updates = {table: bulk.Updates(table) for table in tables}
        self._inserts = {table: bulk.Inserts(table) for table in tables}
        self._resolved: list[int] = []
        self._alerts: list[Alert] = []
        self._frees_a_job = self._ends_a_hold = False

    def experiment(self, old: Experiment | None, new: Experiment) -> None:
        if old is None:
            self._inserts[t.experiments].add(new)
        else:
            self._updates[t.experiments].add(old, new, id=new.id)
            self._ends_a_hold |= old.held_at is not None and new.held_at is None
            if old.path != new.path:
                profiles.moved(self._db, new)

    def copy(self, old: Copy | None, new: Copy) -> None:
        self.experiment(old.experiment if old else None, new.experiment)
        old = old or Copy(new.root, new.experiment)
        self._files(old, new)
        self._numbered(t.checksums, new.id, old.checksums, new.checksums)
        self._numbered(t.jobs, new.id, old.jobs, new.jobs)
        if old.incidents is not new.incidents:
            self._numbered(t.incidents, new.id, old.incidents, new.incidents)
        if old.departed != new.departed:
            self._departed(old, new)
        self._frees_a_job |= any(job.stuck_on and job not in new.jobs for job in old.jobs)
        for place in new.former_places:
            self._inserts[t.former_places].add(place, experiment_id=new.id)
        if new.run and old.run:
            self._updates[t.runs].add(old.run, new.run, experiment_id=new.id)
        elif new.run:
            self._inserts[t.runs].add(new.run, experiment_id=new.id)
        if old.findings != new.findings:
            before, after = set(old.findings), dict.fromkeys(new.findings)
            self._resolved += [self._finding_ids[new.id, item] for item in before.difference(after)]
            for item in (item for item in after if item not in before):
                self._inserts[t.findings].add(item, experiment_id=new.id, first_seen_at=self._now)
        for entry in new.history:
            self._inserts[t.history].add(entry, experiment_id=new.id)
        self._alerts += new.alerts

    def _files(self, old: Copy, new: Copy) -> None:
        before, f = {file.path: file for file in old.files}, t.files.c
        for file in new.files:
            if (was := before.pop(file.path, None)) is None:
                self._inserts[t.files].add(
                    file, experiment_id=new.id, other_spelling=other_spelling(file.path), seen_at=self._now
                )
            elif was is not file:
                self._updates[t.files].add(was, file, experiment_id=new.id, path=file.path)
                if was.stat[:3] != file.stat[:3]:
                    self._updates[t.files].set({"seen_at": self._now}, experiment_id=new.id, path=file.path)
        for paths in bulk.slices(list(before)):
            self._db.execute(delete(t.files).where(f.experiment_id == new.id, f.path.in_(paths)))

    def _departed(self, old: Copy, new: Copy) -> None:
        before, after, d = set(old.departed), set(new.departed), t.departed_files.c
        for paths in bulk.slices([row.path for row in before - after]):
            self._db.execute(delete(t.departed_files).where(d.experiment_id == new.id, d.path.in_(paths)))
        for row in (row for row in new.departed if row not in before):
            self._inserts[t.departed_files].add(row, experiment_id=new.id)

    def _numbered(
        self, table: Table, owner: int, old: Sequence[Any], new: Sequence[Checksum | Job | Incident]
    ) -> None:
        """These are added and changed, and never taken away."""
        before = {item.id: item for item in old}
        for item in new:
            if item.id is None:
                self._inserts[table].add(item, experiment_id=owner)
            elif before[item.id] is not item:
                self._updates[table].add(before[item.id], item, id=item.id)

    def write(self) -> None:
        for ids in bulk.slices(self._resolved):
            self._db.execute(update(t.findings).where(t.findings.c.id.in_(ids)).values(resolved_at=self._now))
        for table, updates in self._updates.items():
            updates.write(self._db)  # first, since they free the paths and the places of live jobs
            self._inserts[table].write(self._db)
        outbox.post(self._db, self._alerts)
        if self._frees_a_job:
            incidents.follow_holdups(self._db, self._now)
        if self._ends_a_hold:
            incidents.follow_holds(self._db, self._now)
