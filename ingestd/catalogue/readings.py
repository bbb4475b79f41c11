"""Which experiments are due for a full read, and storing what the life cycle makes of one."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, Select, exists, func, select, text

from ingestd.catalogue import contents, twins
from ingestd.catalogue import tables as t
from ingestd.catalogue.copies import Copies
from ingestd.lifecycle import checksums, evidence, runs, verdicts
from ingestd.lifecycle.facts import WHOLE, Context, Copy
from ingestd.model import Reading, State

e = t.experiments.c

_AT_ONCE = 50
_READABLE = e.gone_at.is_(None) & (
    e.state.in_(WHOLE) | ((e.state == State.BROKEN) & exists().where(t.checksums.c.experiment_id == e.id))
)


class Lane(NamedTuple):
    """The part of a root that one reader scrubs. Parts go by id, so readers need not agree on anything."""

    root_id: int
    number: int = 0
    out_of: int = 1

    def ids(self) -> Select[int]:
        query = select(e.id).where(e.root_id == self.root_id).limit(_AT_ONCE)
        return query.where(e.id % self.out_of == self.number) if self.out_of > 1 else query


def _stale(before: datetime, now: datetime) -> list[ColumnElement[bool]]:
    """A time that lies in the future was stored under a wrong clock, and delays nothing."""
    return [e.scrubbed_at < before, e.scrubbed_at > now]


def due(
    db: Connection,
    lane: Lane,
    quiet_since: datetime,
    before: datetime,
    now: datetime,
    skip: Collection[int],
) -> Sequence[int]:
    """The next few: those that were touched, then those never read, then those last read before `before`."""
    query = lane.ids().where(_READABLE, e.id.not_in(skip))
    never = query.where(e.scrubbed_at.is_(None), (e.changed_at <= quiet_since) | (e.changed_at > now))
    again = (query.where(stale).order_by(e.scrubbed_at) for stale in _stale(before, now))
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


def bytes_due(db: Connection, root_id: int, before: datetime, now: datetime) -> int:
    query = select(func.sum(e.size_bytes)).where(e.root_id == root_id, _READABLE)
    early, late = _stale(before, now)
    return int(db.scalar(query.where(e.scrubbed_at.is_(None) | early | late)) or 0)


def load(db: Connection, id: int, now: datetime) -> Copy | None:
    return Copies(db, now).get(id)


def record(db: Connection, id: int, readings: Sequence[Reading], last: bool, context: Context) -> Copy | None:
    """Store some files of a full read; `last` says that it has reached its end."""
    store, now = Copies.for_deciding(db, context.now), context.now
    if (copy := store.get(id)) is None:
        return None
    early = [file.path for file in evidence.read_early(copy)] if copy.is_judged else []
    described = contents.descriptions(
        db, id, list({*early, *(item.stat.path for item in readings if item.sha256)})
    )
    others = twins.of(store, copy) if checksums.is_news(copy, readings) else None
    after = checksums.read(copy, readings, described, others or (), now)
    after = runs.read(after, now)
    if last:
        after = _with_acquisition(db, checksums.finished(after, now), now)
    if others is not None or verdicts.concerns_twins(copy, after) or (last and twins.has_rival(store, after)):
        others = twins.of(store, after)
    store.put(*(group := verdicts.conclude(copy, after, others or (), context, looked=False)))
    store.flush()
    return group[0]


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
