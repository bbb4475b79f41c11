"""Which experiments are due for a full read, and storing what the life cycle makes of one."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, Select, exists, func, literal_column, or_, select, text

from ingestd.catalogue.db import tables as t
from ingestd.catalogue.store import contents, twins
from ingestd.catalogue.store.copies import Copies
from ingestd.lifecycle.content import checksums, evidence
from ingestd.lifecycle.facts import SCRUB, WHOLE, Context, Copy, JobState
from ingestd.lifecycle.telling import runs, verdicts
from ingestd.lifecycle.work.jobs import US
from ingestd.model import Reading, State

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


def load(db: Connection, id: int, now: datetime) -> Copy | None:
    return Copies(db, now).get(id)


def record(
    db: Connection,
    id: int,
    readings: Sequence[Reading],
    last: bool,
    context: Context,
    began: datetime | None = None,
) -> Copy | None:
    """Store some files of a full read; `last` says that it has reached its end.

    A job's readings may have waited, and so count as of when it `began`.
    """
    store = Copies.for_deciding(db, context.now)
    copy = store.get(id)
    return copy and _record(store, copy, readings, last, context, began)


def _record(
    store: Copies,
    copy: Copy,
    readings: Sequence[Reading],
    last: bool,
    context: Context,
    began: datetime | None,
) -> Copy:
    db, now = store.db, context.now
    readings = checksums.not_overtaken(copy, readings, began, now) if began else readings
    early = [file.path for file in evidence.read_early(copy)] if copy.is_judged else []
    described = contents.descriptions(
        db, copy.id, list({*early, *(item.stat.path for item in readings if item.sha256)})
    )
    others = twins.of(store, copy) if checksums.is_news(copy, readings) else None
    after = checksums.read(copy, readings, described, others or (), began or now)
    after = runs.read(after, now)
    if last:
        after = _with_acquisition(db, checksums.finished(after, now), now)
    if others is not None or verdicts.concerns_twins(copy, after) or (last and twins.has_rival(store, after)):
        others = twins.of(store, after)
    store.put(*(group := verdicts.conclude(copy, after, others or (), context, looked=False)))
    store.flush()
    return group[0]


def complete(db: Connection, id: int, before: datetime | None, context: Context) -> Copy | None:
    """End a job's full read. None if some file is still to be read."""
    store = Copies.for_deciding(db, context.now)
    if (copy := store.get(id)) and copy.is_judged and not checksums.to_read(copy, before, context.now):
        return _record(store, copy, (), True, context, None)
    return None


def _with_acquisition(db: Connection, copy: Copy, now: datetime) -> Copy:
    if not (own := checksums.marks_by_content(copy)):
        return copy
    marks = twins.Marks(db, own, now)
    copy = copy.with_(acquisition_id=marks.enrol(None, own))
    marks.flush()
    return copy


def change(db: Connection, id: int, rule: Callable[[Copy], Copy], now: datetime) -> Copy | None:
    store = Copies.for_deciding(db, now)
    if copy := store.get(id):
        store.put(copy := rule(copy))
        store.flush()
    return copy


def with_finding(db: Connection, code: str) -> set[int]:
    f = t.findings.c
    return set(db.scalars(select(f.experiment_id).where(f.code == code, f.resolved_at.is_(None))))
