"""The job queue: finding work, and storing what the life cycle makes of each step."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from sqlalchemy import Connection, Select, exists, func, select, update

from ingestd.catalogue import CatalogueError
from ingestd.catalogue.db import bulk
from ingestd.catalogue.db import tables as t
from ingestd.catalogue.db.database import clock, lock
from ingestd.catalogue.store import incidents, outputs
from ingestd.catalogue.store.copies import Copies
from ingestd.catalogue.store.readings import READABLE, SCRUB_JOB
from ingestd.config import Config, Convert
from ingestd.lifecycle.content import checksums
from ingestd.lifecycle.facts import (
    WHOLE,
    Context,
    Copy,
    Experiment,
    Holdup,
    Job,
    JobState,
    Output,
    Root,
    RootState,
)
from ingestd.lifecycle.telling import harms, verdicts
from ingestd.lifecycle.work import jobs
from ingestd.lifecycle.work.outputs import is_fit, is_to_be_replaced
from ingestd.model import OutputContents
from ingestd.system import ownership

j, e, r = t.jobs.c, t.experiments.c, t.roots.c

_SOME = 20
_OTHER = t.jobs.alias("other")
_RUNNABLE = (j.state == JobState.QUEUED) & (r.state == RootState.ONLINE)
_AT_WORK = exists().where(_OTHER.c.state == JobState.RUNNING)
_CAN_CONVERT = (
    e.state.in_(WHOLE)
    & (e.version == j.version)
    & e.gone_at.is_(None)
    & ~_AT_WORK.where(_OTHER.c.content_key == e.content_key)
)
_CAN_SCRUB = READABLE & ~_AT_WORK.where(_OTHER.c.experiment_id == e.id)  # a conversion makes the read itself


class Assignment(NamedTuple):
    id: int
    job: Job
    experiment: Experiment
    root: Root


class Listed(NamedTuple):
    id: int
    experiment_id: int
    root: str
    path: str
    kind: str
    state: JobState
    version: int
    priority: int
    attempts: int
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
    output_path: str | None
    error: str | None
    waiting_for: str | None


class Reservation(NamedTuple):
    content_key: str
    stores: Sequence[str]  # those that other jobs have made of this content
    unproven: Sequence[str]  # those made of this acquisition with no checksum
    twins: Sequence[tuple[str, str]]  # root and path of some, whose stores a rebuilt catalogue has not met
    unfit: Sequence[str]  # those of any of these that are damaged or superseded
    lost: Sequence[Output]  # those that await a successor under their own name


class Scope(NamedTuple):
    """Which jobs a worker takes."""

    root_ids: Collection[int] | None = None
    most_bytes: int | None = None
    but: Collection[int] = ()  # jobs
    scrubs: bool = False  # those, or else the conversions


def _jobs(*columns: Any) -> Select[*tuple[Any, ...]]:
    return select(*columns).select_from(t.jobs.join(t.experiments).join(t.roots))


def _within(scope: Scope, *columns: Any) -> Select[*tuple[Any, ...]]:
    query = _jobs(*columns).where(SCRUB_JOB if scope.scrubs else ~SCRUB_JOB)
    return query if scope.root_ids is None else query.where(e.root_id.in_(scope.root_ids))


def _load(db: Connection, id: int) -> Assignment | None:
    kinds = ((t.jobs, Job), (t.experiments, Experiment), (t.roots, Root))
    rows = [db.execute(_jobs(*bulk.fields_of(*kind)).where(j.id == id)).first() for kind in kinds]
    job, experiment, root = rows
    return (
        Assignment(id, Job(*job), Experiment(*experiment), Root(*root))
        if job and experiment and root
        else None
    )


def _save(db: Connection, found: Assignment, job: Job) -> Assignment:
    updates = bulk.Updates(t.jobs)
    updates.add(found.job, job, id=found.id)
    updates.write(db)
    if job.stuck_on is not found.job.stuck_on:
        incidents.follow_holdups(db, clock(db))
    return found._replace(job=job)


def _change_ours(db: Connection, id: int, rule: Callable[[Job], Job]) -> Assignment | None:
    lock(db)
    found = _load(db, id)
    return _save(db, found, rule(found.job)) if found and found.job.owner == ownership.me() else None


def _runnable(column: Any, scope: Scope) -> Select[*tuple[Any, ...]]:
    query = _within(scope, column).where(_RUNNABLE, _CAN_SCRUB if scope.scrubs else _CAN_CONVERT)
    query = query.where(j.id.not_in(scope.but)) if scope.but else query
    return query if scope.most_bytes is None else query.where(e.size_bytes <= scope.most_bytes)


def _due(scope: Scope, now: datetime) -> Select[*tuple[Any, ...]]:
    # Only a retry waits, and not if its attempt began in the future: that was under a wrong clock.
    ripe = (j.attempts == 0) | (j.not_before <= now) | (j.started_at > now)
    # Among equals the newest goes first, for somebody is waiting for it. Scrubs recur, and so take turns.
    order = j.priority.desc(), *([j.created_at] if scope.scrubs else []), j.id.desc()
    return _runnable(j.id, scope).where(ripe).order_by(*order).limit(1)


def has_work(db: Connection, scope: Scope) -> bool:
    """A look that takes no lock, so that an idle worker costs nothing."""
    return db.scalar(_due(scope, clock(db))) is not None


def claim(db: Connection, scope: Scope, lease_s: float) -> Assignment | None:
    lock(db)
    now = clock(db)
    found = (id := db.scalar(_due(scope, now))) and _load(db, id)
    return _save(db, found, jobs.claimed(found.job, ownership.me(), lease_s, now)) if found else None


def _is_orphan(job: Job, now: datetime) -> bool:
    return jobs.is_orphan(job, job.owner is not None and ownership.is_dead(job.owner), now)


def orphans(db: Connection, scope: Scope) -> list[int]:
    tended = (j.state == JobState.RUNNING) | ((j.state == JobState.CANCELLED) & j.handle.is_not(None))
    rows = db.execute(_within(scope, *bulk.fields_of(t.jobs, Job)).where(tended)).all()
    now = clock(db)
    return [row.id for row in rows if _is_orphan(Job(*row), now)]


def adopt(db: Connection, id: int, lease_s: float) -> Assignment | None:
    lock(db)
    found, now = _load(db, id), clock(db)
    if found is None or not _is_orphan(found.job, now):
        return None
    return _save(db, found, jobs.leased(found.job, ownership.me(), lease_s, now))


def held(db: Connection, ids: Collection[int]) -> set[int]:
    ours = select(j.id).where(j.id.in_(ids), j.state == JobState.RUNNING, j.owner == ownership.me())
    return set(db.scalars(ours))


def renew(db: Connection, ids: Collection[int], lease_s: float) -> None:
    """It waits for no decision, however long."""
    ours = update(t.jobs).where(j.id.in_(ids), j.owner == ownership.me())
    db.execute(ours.values(lease_until=clock(db) + timedelta(seconds=lease_s)))


def reserve(db: Connection, id: int, read: Copy) -> Reservation | None:
    """Take the content that a job has just read. None if the job is put back, or no longer ours."""
    lock(db)
    found, key = _load(db, id), checksums.content_key(read)
    if not (found and key and held(db, [id])):
        return None
    same = select(j.output_path).where(j.content_key == key, j.id != id)
    busy = db.execute(same.where(j.state == JobState.RUNNING).limit(1)).first() is not None
    _save(db, found, jobs.reserved(found.job, key, busy, clock(db)))
    if busy:
        return None
    kin = (e.acquisition_id == read.experiment.acquisition_id) & e.acquisition_id.is_not(None)
    some = select(e.id).where(kin).limit(_SOME)
    unproven = select(j.output_path).where(
        j.experiment_id.in_(some), j.state == JobState.DONE, j.content_key.is_(None)
    )
    stores, others = (
        sorted(set(filter(None, db.scalars(query.where(j.kind == found.job.kind).limit(_SOME)))))
        for query in (same.where(j.state == JobState.DONE), unproven)
    )
    twins = db.execute(select(r.name, e.path).join_from(t.experiments, t.roots).where(kin).limit(_SOME))
    o, of_kin = (
        t.outputs.c,
        select(j.output_id).where(j.experiment_id.in_(some) | (j.experiment_id == read.id)),
    )
    made = {*outputs.where(db, o.content_key == key), *outputs.where(db, o.id.in_(db.scalars(of_kin).all()))}
    ours = (one for one in made if one.id == found.job.output_id or one.content_key == key)
    return Reservation(
        key,
        stores,
        others,
        [(root, path) for root, path in twins],
        list({one.path for one in made} - {one.path for one in made if is_fit(one, found.job)}),
        sorted(one for one in ours if one.format is found.job.makes and is_to_be_replaced(one)),
    )


def set_handle(db: Connection, id: int, handle: str | None) -> None:
    _change_ours(db, id, lambda job: job._replace(handle=handle))


def release(db: Connection, id: int) -> None:
    _change_ours(db, id, lambda job: jobs.released(job, clock(db)))


def hold_up(db: Connection, id: int, holdup: Holdup | None, reason: str, config: Config) -> None:
    """Say what a job of ours waits for, if anything."""
    context = Context(clock(db), config)
    _change_ours(db, id, lambda job: jobs.stuck(jobs.held_up(job, holdup, reason, context.now), context))


def put_back(db: Connection, id: int, holdup: Holdup, reason: str, config: Config) -> None:
    hold_up(db, id, holdup, reason, config)
    _change_ours(db, id, lambda job: jobs.put_back(job, clock(db)))


def holdups(db: Connection) -> list[str]:
    """What the queue waits for: one reason of each kind."""
    reasons = select(func.max(j.waiting_for)).where(j.holdup.is_not(None)).group_by(j.holdup)
    return list(filter(None, db.scalars(reasons)))


def finish(
    db: Connection,
    id: int,
    ending: jobs.Ending,
    log: str,
    settings: Convert,
    contents: OutputContents | None = None,
) -> JobState | None:
    """End an attempt, and return the job's new state. None if it is no longer ours."""
    store = Copies.for_deciding(db, now := clock(db))
    running = bool(held(db, [id]))
    found = _change_ours(db, id, lambda job: jobs.ended(job, ending, settings, now))
    if not (found and running):
        return None
    db.execute(update(t.jobs).where(j.id == id).values(log=log))
    if contents and found.job.state is JobState.DONE:
        output_id = outputs.record(db, found.job, found.experiment, contents, now)
        found = _save(db, found, found.job._replace(output_id=output_id))
    key = found.job.content_key
    failed = (
        select(j.id)
        .where(j.content_key == key, j.state == JobState.FAILED, j.kind == found.job.kind, j.id != id)
        .limit(1)
    )
    (copy,) = store.several([found.experiment.id])
    news = None if key and db.scalar(failed) else harms.job_key(found.job)  # one alert for one content
    store.put(verdicts.with_failed_work(jobs.reported(copy, found.job, now), now, news))
    store.flush()
    return found.job.state


def next_due_in(db: Connection, scope: Scope) -> float | None:
    """Seconds until a waiting job may run; None if there is none."""
    soonest = db.scalar(_runnable(func.min(j.not_before), scope))
    if has_work(db, scope):
        return 0
    return None if soonest is None else (soonest - clock(db)).total_seconds()


def listing(db: Connection, states: Sequence[str], limit: int | None) -> list[Listed]:
    others = {"root": r.name, "path": e.path}
    query = _jobs(*(others[name] if name in others else j[name] for name in Listed._fields))
    query = query.where(j.state.in_(states)) if states else query
    return list(map(Listed._make, db.execute(query.order_by(j.id.desc()).limit(limit))))


def said(db: Connection, id: int) -> list[str] | None:
    """The lines of its last attempt. None if there is no such job."""
    row = db.execute(select(j.log, j.error, j.waiting_for).where(j.id == id)).first()
    return (
        None
        if row is None
        else list(filter(None, [*(row.log or "").splitlines(), row.error, row.waiting_for]))
    )


def _named(db: Connection, id: int) -> Assignment:
    lock(db)
    if not 0 < id < 2**63 or (found := _load(db, id)) is None:
        raise CatalogueError(f"there is no job {id}; `ingestd jobs list` shows them")
    return found


def retry(db: Connection, id: int, priority: int | None = None) -> None:
    found, now = _named(db, id), clock(db)
    (copy,) = Copies(db, now).several([found.experiment.id])
    _save(db, found, jobs.retried(found.job, copy, priority, now))
    store = Copies(db, now)
    store.put(*(verdicts.with_failed_work(copy, now) for copy in store.several([found.experiment.id])))
    store.flush()


def failed_and_current(db: Connection) -> Sequence[int]:
    return db.scalars(
        _within(Scope(), j.id).where(j.state == JobState.FAILED, e.version == j.version, e.verdict.in_(WHOLE))
    ).all()


def cancel(db: Connection, id: int) -> None:
    found = _named(db, id)
    _save(db, found, jobs.cancelled(found.job, clock(db)))
