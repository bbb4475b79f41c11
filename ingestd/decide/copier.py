"""Deciding what people hear of the copier's work."""

from __future__ import annotations

from collections.abc import Mapping
from datetime import datetime

from ingestd.catalogue.db.database import Transaction, clock, lock
from ingestd.catalogue.store import incidents, outbox, roots, turns
from ingestd.findings import some
from ingestd.lifecycle.facts import Alert, IncidentKind, Root
from ingestd.lifecycle.telling.incidents import Harm
from ingestd.text import is_within, storable

STOPPED, FAILED = IncidentKind.COPY_STOPPED, IncidentKind.COPY_FAILED
NAME_TAKEN = "name_taken"  # a notice, and no incident: nothing is lost, and nothing waits


def tell_of_detours(db: Transaction, root_id: int, storage: Root, now: datetime) -> list[str]:
    """One notice for all that has been kept aside since the last. Return its lines."""
    lock(db)
    untold = turns.take_untold(db, root_id, now)
    if lines := [f"{path}: {why}, so it is kept at {storage.path}/{target}" for path, target, why in untold]:
        outbox.post(db, [Alert(root_id, None, NAME_TAKEN, now, {"reason": storable(some(lines, shown=10))})])
    return lines


def stopped(
    db: Transaction, root_id: int, storage: Root, reason: str | None, is_away: bool, now: datetime
) -> None:
    """With no `reason`, storage takes files again. If it `is_away`, a daemon that watches it tells."""
    lock(db)
    if is_away and roots.is_watched(roots.get(db, storage.id), clock(db)):
        return
    cause = storable(f"the root {storage.name} ({storage.path}) {reason}")
    for one in incidents.of_root(
        db, root_id, STOPPED, [Harm(STOPPED, STOPPED, cause)] * bool(reason), now
    ).news:
        outbox.post(db, [Alert(root_id, None, STOPPED, now, {"reason": one.cause})])


def failed(db: Transaction, root_id: int, scope: str, reasons: Mapping[str, str], now: datetime) -> None:
    """These are all the files at or below `scope` that cannot be copied, each with its reason."""
    lock(db)
    wanted = [
        Harm(FAILED, storable(path), storable(f"{path}: {why}"), storable(path))
        for path, why in reasons.items()
    ]
    keys = [
        one.key for one in incidents.open_of_root(db, root_id, FAILED) if is_within(one.key, storable(scope))
    ]
    if news := incidents.of_keys(db, root_id, FAILED, keys, wanted, now):
        outbox.post(db, [Alert(root_id, None, FAILED, now, {"reason": some([one.cause for one in news])})])
