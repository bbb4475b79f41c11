"""The incidents that belong to no one experiment's verdict: those of roots, of the queue and of outputs."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from datetime import datetime

from sqlalchemy import ColumnElement, Connection, exists, func, select

from ingestd.catalogue.db import bulk
from ingestd.catalogue.db import tables as t
from ingestd.catalogue.store import outbox
from ingestd.lifecycle.facts import Alert, Incident, IncidentKind, Job
from ingestd.lifecycle.telling import harms, incidents
from ingestd.lifecycle.telling.incidents import Harm, Reckoning
from ingestd.lifecycle.work.jobs import NEED_A_PERSON
from ingestd.text import is_within, storable

i, j, e = t.incidents.c, t.jobs.c, t.experiments.c


def _open(
    db: Connection, kinds: Collection[IncidentKind], *conditions: ColumnElement[bool]
) -> list[Incident]:
    query = select(*bulk.fields_of(t.incidents, Incident)).where(i.kind.in_(kinds), i.ended_at.is_(None))
    return list(map(Incident._make, db.execute(query.where(*conditions))))


def _reconcile(
    db: Connection,
    wanted: Iterable[Harm],
    kinds: Collection[IncidentKind],
    which: Iterable[ColumnElement[bool]],
    now: datetime,
    **owner: int | None,
) -> Reckoning:
    known = {one.id: one for one in _open(db, kinds, *which)}
    reckoning = incidents.reconcile(wanted, list(known.values()), kinds, now)
    updates, inserts = bulk.Updates(t.incidents), bulk.Inserts(t.incidents)
    for one in reckoning.incidents:
        if one.id is None:
            inserts.add(one, **owner)
        else:
            updates.add(known[one.id], one, id=one.id)
    updates.write(db)
    inserts.write(db)
    return reckoning


def open_of_root(db: Connection, root_id: int, kind: IncidentKind) -> list[Incident]:
    return _open(db, [kind], i.root_id == root_id)


def of_root(
    db: Connection, root_id: int, kind: IncidentKind, wanted: Iterable[Harm], now: datetime
) -> Reckoning:
    """Store that these are all the root's harms of this kind. The caller posts the alerts."""
    return _reconcile(db, wanted, [kind], [i.root_id == root_id], now, root_id=root_id)


def of_keys(
    db: Connection,
    root_id: int,
    kind: IncidentKind,
    keys: Sequence[str],
    wanted: Iterable[Harm],
    now: datetime,
) -> list[Incident]:
    """As `of_root`, but it leaves the incidents with other `keys` alone. Return those that are news."""
    harms = {harm.key: harm for harm in wanted}
    concerned = {one.key for one in open_of_root(db, root_id, kind)}.intersection(keys).union(harms)
    news: list[Incident] = []
    for part in bulk.slices(sorted(concerned)):
        own, which = [harms[key] for key in part if key in harms], [i.root_id == root_id, i.key.in_(part)]
        news += _reconcile(db, own, [kind], which, now, root_id=root_id).news
    return news


def acknowledge_files(
    db: Connection, root_id: int, path: str, at: datetime | None, remark: str | None
) -> list[str]:
    """Acknowledge the root's incidents about files at or below `path`, and return those files.

    With None for the time, that is taken back.
    """
    found = [
        one
        for one in _open(db, (IncidentKind.FILE_DAMAGED, IncidentKind.COPY_FAILED), i.root_id == root_id)
        if is_within(one.path or "", storable(path)) and bool(one.acknowledged_at) != bool(at)
    ]
    updates = bulk.Updates(t.incidents)
    for old, new in zip(found, incidents.acknowledged(found, lambda one: True, at, remark), strict=True):
        updates.add(old, new, id=old.id)
    updates.write(db)
    return [one.path or "" for one in found]


def of_output(db: Connection, output_id: int, root_id: int, harm: Harm | None, now: datetime) -> Reckoning:
    """Store whether the output is lost for good.

    The incident belongs to the experiment that the output shows, so that `ingestd ack` can answer it.
    """
    shown = harm and db.scalar(select(func.min(j.experiment_id)).where(j.output_id == output_id))
    owner = {"experiment_id": shown or None, "root_id": None if shown else root_id}
    which = [i.key == harms.output_key(output_id)]
    return _reconcile(db, filter(None, [harm]), [IncidentKind.OUTPUT_LOST], which, now, **owner)


def follow_holdups(db: Connection, now: datetime) -> None:
    """Keep one incident open for each kind of holdup that some job is stuck on, and tell of a new one."""
    firsts = select(func.min(j.id)).where(j.stuck_on.is_not(None)).group_by(j.stuck_on)
    stuck = select(e.root_id, *bulk.fields_of(t.jobs, Job)).join_from(t.jobs, t.experiments)
    jobs = {job.stuck_on: (job.root_id, Job(*job[1:])) for job in db.execute(stuck.where(j.id.in_(firsts)))}
    for holdup, kind in NEED_A_PERSON.items():
        root_id, job = jobs.get(holdup, (0, None))
        for one in _reconcile(
            db, [harms.of_holdup(job)] if job else [], [kind], [], now, root_id=root_id
        ).news:
            outbox.post(db, [Alert(root_id, None, kind.value, now, {"job": one.job_id, "reason": one.cause})])


def follow_holds(db: Connection, now: datetime) -> None:
    """End a root's hold once all that vanished has come back, or has been confirmed."""
    is_held = exists().where(e.root_id == i.root_id, e.gone_at.is_not(None), e.held_at.is_not(None))
    _reconcile(db, [], [IncidentKind.HELD], [~is_held], now)


def was_ever_told(db: Connection, root_id: int, kind: IncidentKind) -> bool:
    return bool(
        db.scalar(select(i.id).where(i.root_id == root_id, i.kind == kind, i.told_at.is_not(None)).limit(1))
    )
