"""Handing large experiments' full reads to the queue. Each has one such job, queued again when due."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from sqlalchemy import Connection, Select, exists, func, select

from ingestd.catalogue.db import bulk
from ingestd.catalogue.db import tables as t
from ingestd.catalogue.db.database import clock, lock
from ingestd.catalogue.store import incidents
from ingestd.catalogue.store.readings import READABLE, SCRUB_JOB, Schedule
from ingestd.lifecycle.facts import Experiment, Job, JobState
from ingestd.lifecycle.work import jobs

e, j = t.experiments.c, t.jobs.c
_MOST_LIVE = 500  # of a root: an archive's million would slow every look at the queue


def _own(root_id: int) -> Select[*tuple[Any, ...]]:
    return select(*bulk.fields_of(t.jobs, Job)).join(t.experiments).where(SCRUB_JOB, e.root_id == root_id)


def _change(db: Connection, chosen: Select[*tuple[Any, ...]], rule: Callable[[Job], Job]) -> None:
    updates, found = bulk.Updates(t.jobs), list(map(Job._make, db.execute(chosen)))
    for job in found:
        updates.add(job, rule(job), id=job.id)
    updates.write(db)
    if any(job.stuck_on for job in found):
        incidents.follow_holdups(db, clock(db))


def withdraw_all(db: Connection, root_id: int) -> None:
    lock(db)
    live, now = _own(root_id).where(j.state.in_(jobs.LIVE)), clock(db)
    _change(db, live, lambda job: jobs.withdrawn(job, "full reads are no longer left to jobs", now))


def keep_queued(db: Connection, root_id: int, least_bytes: int, schedule: Schedule) -> None:
    lock(db)
    own, now = _own(root_id), clock(db)
    waiting = own.where(j.state == JobState.QUEUED)
    _change(db, waiting.where(~READABLE), lambda job: jobs.withdrawn(job, "it is no longer due", now))
    _change(db, own.where(j.state == JobState.RUNNING), lambda job: jobs.unattended(job, now))
    done_lately = (j.state == JobState.DONE) & (j.finished_at > now - jobs.SCRUB_PATIENCE)
    if not any(db.scalar(own.where(sign).limit(1)) for sign in (j.state == JobState.RUNNING, done_lately)):
        _change(db, waiting, lambda job: jobs.unattended(job, now))

    live = db.scalar(own.with_only_columns(func.count()).where(j.state.in_(jobs.LIVE))) or 0
    due = _due(db, root_id, least_bytes, schedule, max(0, _MOST_LIVE - live))
    earlier = own.add_columns(j.experiment_id).where(j.experiment_id.in_([one.id for one in due]))
    old = {id: Job(*fields) for *fields, id in db.execute(earlier)}
    updates, inserts = bulk.Updates(t.jobs), bulk.Inserts(t.jobs)
    for known in reversed(due):  # among those queued together, the last runs first
        job = jobs.scrub_job(old.get(known.id), known, now)
        if job.id:
            updates.add(old[known.id], job, id=job.id)
        else:
            inserts.add(job, experiment_id=known.id)
    updates.write(db)
    inserts.write(db)


def _due(db: Connection, root_id: int, least_bytes: int, schedule: Schedule, most: int) -> list[Experiment]:
    is_live = exists().where(j.experiment_id == e.id, SCRUB_JOB, j.state.in_(jobs.LIVE))
    query = select(*bulk.fields_of(t.experiments, Experiment))
    query = query.where(e.root_id == root_id, e.size_bytes >= least_bytes, READABLE, ~is_live)
    query = query.where(~schedule.given_back(), schedule.never_read() | schedule.stale())
    first = query.order_by(e.scrubbed_at.asc().nulls_first(), e.id.desc()).limit(most)
    return list(map(Experiment._make, db.execute(first)))
