"""Deciding what follows from a full read."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from datetime import datetime

from ingestd.catalogue.db.database import Transaction
from ingestd.catalogue.store import contents, kin, receipts
from ingestd.catalogue.store.copies import Copies
from ingestd.decide import verdicts as judging
from ingestd.decide.custody import Custody
from ingestd.lifecycle.content import checksums
from ingestd.lifecycle.facts import Context, Copy
from ingestd.lifecycle.telling import harms, runs, verdicts
from ingestd.model import Reading


def load(db: Transaction, id: int, now: datetime) -> Copy | None:
    return Copies(db, now).get(id)


def record(
    db: Transaction,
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
    return copy and record_in(store, copy, readings, last, context, began)


def complete(db: Transaction, id: int, before: datetime | None, context: Context) -> Copy | None:
    """End a job's full read. None if some file is still to be read."""
    store = Copies.for_deciding(db, context.now)
    if (copy := store.get(id)) and copy.is_judged and not checksums.to_read(copy, before, context.now):
        return record_in(store, copy, (), True, context, None)
    return None


def record_in(
    store: Copies,
    copy: Copy,
    readings: Sequence[Reading],
    last: bool,
    context: Context,
    began: datetime | None,
) -> Copy:
    db, now = store.db, context.now
    readings = checksums.not_overtaken(copy, readings, began, now) if began else readings
    described = contents.descriptions(db, copy.id, [item.stat.path for item in readings if item.sha256])
    has_new_bytes = checksums.is_news(copy, readings)
    twins = kin.twins(store, copy) if has_new_bytes else []
    paths = [copy.below_root(item.stat.path) for item in readings] if has_new_bytes else []
    delivered = receipts.written(db, copy.root.id, paths)
    after = runs.read(checksums.read(copy, readings, described, twins, began or now, delivered), now)
    if last:
        after = _with_acquisition(db, checksums.finished(after, now), now)
    compare = has_new_bytes or (last and (after.experiment.is_folder or kin.has_rival(store, after)))
    after = judging.conclude(store, copy, after, context, compare=compare)
    custody = Custody(store, context)
    if last or not copy.is_judged:  # a growing run's read has no end
        custody.has_changed(copy.id)
    custody.close()
    return after


def _with_acquisition(db: Transaction, copy: Copy, now: datetime) -> Copy:
    if not (own := checksums.marks_by_content(copy)):
        return copy
    marks = kin.Marks(db, own, now)
    copy = copy.with_(acquisition_id=marks.enrol(None, own))
    marks.flush()
    return copy


def failed(db: Transaction, id: int, path: str, reason: str, context: Context) -> None:
    """The disk would not give the bytes of the file at `path`."""
    store, now = Copies.for_deciding(db, context.now), context.now
    for copy in store.several([id]):
        store.put(verdicts.with_failed_work(checksums.failed(copy, path, reason), now, harms.UNREADABLE_KEY))
    custody = Custody(store, context)
    custody.has_changed(id)
    custody.close()


def change(db: Transaction, id: int, rule: Callable[[Copy], Copy], now: datetime) -> Copy | None:
    """For a rule that changes only what is still to be read."""
    store = Copies.for_deciding(db, now)
    if copy := store.get(id):
        store.put(copy := rule(copy))
        store.flush()
    return copy
