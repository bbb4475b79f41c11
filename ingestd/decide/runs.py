"""Deciding what is due for a folder whose deadline has come: a run's warnings, or a copy that stays short."""

from __future__ import annotations

from ingestd.catalogue.db.database import Transaction
from ingestd.catalogue.store import kin
from ingestd.catalogue.store import runs as stored
from ingestd.catalogue.store.copies import Copies
from ingestd.decide import verdicts
from ingestd.lifecycle.facts import Context
from ingestd.lifecycle.telling import runs


def check(db: Transaction, id: int, context: Context) -> None:
    store = Copies.for_deciding(db, context.now)
    if not ((copy := store.get(id)) and copy.run):
        return
    measured = stored.signals(db, id) if copy.run.grew_at and context.config.watch.signal else []
    after = runs.checked(copy, kin.twins(store, copy), measured, context)
    if after.is_judged and after.root.storage:
        verdicts.conclude(store, copy, after, context, compare=True)
    else:
        store.put(after)
    store.flush()


def check_copies(db: Transaction, root_id: int, context: Context) -> None:
    """For `ingestd scan`, which follows no run: a copy may have come due since its twin's plan ran out."""
    store, due = Copies.for_deciding(db, context.now), stored.due(db, root_id, context.now)
    ids = [*due.checks, *(row.id for row in store.rows_at(root_id, [known.path for known in due.looks]))]
    for copy in filter(None, map(store.get, ids)):
        if copy.is_judged and copy.root.storage:
            verdicts.conclude(store, copy, copy, context, compare=True)
    store.flush()
