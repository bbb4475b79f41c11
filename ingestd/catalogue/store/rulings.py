"""Storing what follows from a person's word on an experiment."""

from __future__ import annotations

from datetime import datetime

from sqlalchemy import Connection

from ingestd.catalogue.store import outbox, twins
from ingestd.catalogue.store.copies import Copies
from ingestd.lifecycle.content import accepting
from ingestd.lifecycle.facts import Context, Copy, File
from ingestd.lifecycle.telling import verdicts


def acknowledge(db: Connection, id: int, remark: str | None, now: datetime) -> list[Copy]:
    """Return it, and the twins that have the same trouble."""
    store = Copies.for_deciding(db, now)
    (copy,) = store.several([id])
    store.put(*(group := verdicts.acknowledged(copy, twins.of(store, copy), remark, now)))
    store.flush()
    answered = [one.id for one in group if one.experiment.acknowledged_at]  # not if it had only warnings
    outbox.silence(db, answered, verdicts.ACKNOWLEDGED_ALERTS, now)
    return group


def undo_acknowledgement(db: Connection, id: int, now: datetime) -> list[Copy]:
    store = Copies.for_deciding(db, now)
    (copy,) = store.several([id])
    store.put(*(group := verdicts.unacknowledged(copy, twins.of(store, copy), now)))
    store.flush()
    return group


def accept(db: Connection, id: int, inside: str | None, context: Context) -> list[File]:
    """Return the files that were accepted: all that were in question, or those at or below `inside`."""
    store = Copies.for_deciding(db, context.now)
    (copy,) = store.several([id])
    paths = accepting.chosen(copy, inside)
    after = accepting.accepted(copy, paths, context.now)
    store.put(*verdicts.conclude(copy, after, others := twins.of(store, copy), context, looked=False))
    for twin in filter(None, map(store.get, [other.id for other in others])):
        if same := accepting.same_questions(twin, after, paths):
            also = accepting.accepted(twin, same, context.now)
            store.put(*verdicts.conclude(twin, also, twins.of(store, twin), context, looked=False))
    store.flush()
    return [file for file in after.files if file.path in paths]
