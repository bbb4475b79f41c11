"""Which experiments are due for a full read."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, Select, exists, func, literal_column, or_, select, text

from ingestd.catalogue.db import tables as t
from ingestd.lifecycle.facts import SCRUB, WHOLE, JobState
from ingestd.lifecycle.work.jobs import US
from ingestd.model import State

e, j = t.experiments.c, t.jobs.c

_AT_ONCE = 50
READABLE = e.gone_at.is_(None) & (
    e.state.in_(WHOLE) | ((e.state == State.BROKEN) & exists().where(t.checksums.c.experiment_id == e.id))
)
SCRUB_JOB = j.kind == literal_column(f"'{SCRUB}'")  # spelt out, so that a planner sees its index


class Lane(NamedTuple):
    """The part of a root that one reader scrubs. Parts go by id, so readers need not agree on anything."""

    root_id: int
    number: int = 0
    out_of: int = 1
    jobs_from: int | None = None  # the size from which an experiment's scheduled read is left to a job

    def ids(self) -> Select[int]:
        query = select(e.id).where(e.root_id == self.root_id).limit(_AT_ONCE)
        return query.where(e.id % self.out_of == self.number) if self.out_of > 1 else query


class Schedule(NamedTuple):
    """A time that lies in the future was stored under a wrong clock, and delays nothing."""

    quiet_since: datetime  # what has changed since is not read for the first time yet
    before: datetime  # what was last read earlier is read again
    now: datetime

    def never_read(self) -> ColumnElement[bool]:
        return e.scrubbed_at.is_(None) & ((e.changed_at <= self.quiet_since) | (e.changed_at > self.now))

    def ranges(self) -> list[ColumnElement[bool]]:
        return [e.scrubbed_at < self.before, e.scrubbed_at > self.now]

    def stale(self) -> ColumnElement[bool]:
        return or_(*self.ranges())

    def given_back(self) -> ColumnElement[bool]:
        """Its job has failed, or a person has cancelled that, and the read is still to be made."""
        return exists().where(
            j.experiment_id == e.id,
            SCRUB_JOB,
            j.state.in_((JobState.FAILED, JobState.CANCELLED)),
            j.cancelled_by.is_distinct_from(US),
            e.scrubbed_at.is_(None) | ~e.scrubbed_at.between(j.created_at, self.now),
        )


def due(db: Connection, lane: Lane, schedule: Schedule, skip: Collection[int]) -> Sequence[int]:
    """The next few: those that were touched, then those never read, then those read longest ago."""
    query = lane.ids().where(READABLE, e.id.not_in(skip))
    if lane.jobs_from is not None:
        query = query.where((e.size_bytes < lane.jobs_from) | schedule.given_back())
    never = query.where(schedule.never_read())
    again = (query.where(stale).order_by(e.scrubbed_at) for stale in schedule.ranges())
    return urgent(db, lane, skip) or next(filter(None, (db.scalars(q).all() for q in (never, *again))), [])


def _flagged(db: Connection, lane: Lane, flag: str, *conditions: ColumnElement[bool]) -> Sequence[int]:
    return db.scalars(lane.ids().where(text(flag), e.gone_at.is_(None), *conditions)).all()


def in_question(db: Connection, lane: Lane, skip: Collection[int]) -> Sequence[int]:
    """Those whose verdict waits for a full read, with or without a scrub."""
    return _flagged(db, lane, "read_soon", e.state == e.verdict, e.id.not_in(skip))


def urgent(db: Connection, lane: Lane, skip: Collection[int]) -> Sequence[int]:
    return in_question(db, lane, skip) or _flagged(
        db, lane, "rehash", e.state == e.verdict, e.id.not_in(skip)
    )


def growing(db: Connection, lane: Lane) -> Sequence[int]:
    return _flagged(db, lane, "read_soon", e.state == State.ARRIVING)


def bytes_due(db: Connection, root_id: int, schedule: Schedule) -> int:
    query = select(func.sum(e.size_bytes)).where(e.root_id == root_id, READABLE)
    return int(db.scalar(query.where(schedule.never_read() | schedule.stale())) or 0)


def with_finding(db: Connection, code: str) -> set[int]:
    f = t.findings.c
    return set(db.scalars(select(f.experiment_id).where(f.code == code, f.resolved_at.is_(None))))
