"""Handing large experiments' full reads to the queue. Each has one such job, queued again when due."""

from __future__ import annotations

from sqlalchemy import Connection, exists, func, select

from ingestd.catalogue import bulk
from ingestd.catalogue import tables as t
from ingestd.catalogue.database import clock, lock
from ingestd.catalogue.readings import GIVEN_BACK, READABLE, SCRUB_JOB, Schedule
from ingestd.lifecycle import jobs
from ingestd.lifecycle.facts import Job, JobState

e, j = t.experiments.c, t.jobs.c
_MOST_LIVE = 500  # of a root: an archive's million would slow every look at the queue


def keep_queued(db: Connection, root_id: int, least_bytes: int | None, schedule: Schedule) -> None:
    """With no `least_bytes`, none is wanted."""
    lock(db)
    now, updates, inserts = clock(db), bulk.Updates(t.jobs), bulk.Inserts(t.jobs)
    own = select(*bulk.fields_of(t.jobs, Job)).join(t.experiments).where(SCRUB_JOB, e.root_id == root_id)
    waiting = own.where(j.state == JobState.QUEUED)
    for job in map(Job._make, db.execute(waiting if least_bytes is None else waiting.where(~READABLE)).all()):
        updates.add(job, jobs.withdrawn(job, "it is no longer due", now), id=job.id)
    updates.write(db)
    if least_bytes is None:
        return
    live = db.scalar(own.with_only_columns(func.count()).where(j.state.in_(jobs.LIVE))) or 0
    due = _due(db, root_id, least_bytes, schedule, max(0, _MOST_LIVE - live))
    earlier = own.add_columns(j.experiment_id).where(j.experiment_id.in_(due))
    old = {id: Job(*fields) for *fields, id in db.execute(earlier)}
    for id, version in due.items():
        job = jobs.scrub_job(old.get(id), version, now)
        if id in old:
            updates.add(old[id], job, id=job.id)
        else:
            inserts.add(job, experiment_id=id)
    updates.write(db)
    inserts.write(db)


def _due(db: Connection, root_id: int, least_bytes: int, schedule: Schedule, most: int) -> dict[int, int]:
    """Versions by id. The newest goes last, and so gets the job that runs first."""
    is_live = exists().where(j.experiment_id == e.id, SCRUB_JOB, j.state.in_(jobs.LIVE))
    query = select(e.id, e.version).where(e.root_id == root_id, e.size_bytes >= least_bytes, READABLE)
    query = query.where(~is_live, ~GIVEN_BACK, schedule.never_read() | schedule.stale())
    first = query.order_by(e.scrubbed_at.asc().nulls_first(), e.id.desc()).limit(most)
    return dict(reversed(db.execute(first).all()))


def are_any_waiting(db: Connection) -> bool:
    return db.scalar(select(j.id).where(SCRUB_JOB, j.state == JobState.QUEUED).limit(1)) is not None
