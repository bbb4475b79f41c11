"""Deciding whether a root is there, and when people hear that it is not."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import datetime, timedelta

from ingestd.catalogue.db.database import Transaction, lock
from ingestd.catalogue.store import incidents, outbox, presence, roots
from ingestd.lifecycle import roots as rules
from ingestd.lifecycle.facts import Alert, Context, IncidentKind, Root, RootState
from ingestd.lifecycle.telling import harms
from ingestd.model import RootSight

OFFLINE, UNREADABLE = IncidentKind.OFFLINE, IncidentKind.UNREADABLE


def foreseen(db: Transaction, id: int, sight: RootSight, mode: str, now: datetime) -> tuple[Root, Root]:
    """The root as it is stored, and as it is after this glance. It writes nothing, and so takes no lock."""
    root = roots.get(db, id)
    as_ever = sight.volume == root.volume and not sight.empty  # then the answer does not matter
    expects_data = as_ever or presence.expects_data(db, id)
    return root, rules.sighted(root._replace(mode=mode), sight, expects_data, now)


def glanced_at(db: Transaction, id: int, sight: RootSight, mode: str, context: Context) -> Root:
    lock(db)
    return _saved(db, *foreseen(db, id, sight, mode, context.now), context)


def away(db: Transaction, id: int, reason: str, context: Context) -> Root:
    lock(db)
    return _saved(db, root := roots.get(db, id), rules.offline(root, reason, context.now), context)


def _saved(db: Transaction, old: Root, new: Root, context: Context) -> Root:
    roots.save(db, old, new)
    if new.state is RootState.ONLINE:
        if (
            old.state is RootState.OFFLINE
            and incidents.of_root(db, new.id, OFFLINE, [], context.now).good_news
        ):
            outbox.post(db, [Alert(new.id, None, "online", context.now, {"reason": None})])
    elif old.reason != new.reason and incidents.open_of_root(db, new.id, OFFLINE):
        incidents.of_root(db, new.id, OFFLINE, [harms.of_absence(new)], context.now)
    return new


def _sleeps(root: Root, context: Context) -> bool:
    return any(
        one.sleeps for one in context.config.roots if root.path == str(one.path) or root.name == one.name
    )


def is_to_be_told(db: Transaction, id: int, context: Context) -> bool:
    """Whether the root has been offline for too long, and nobody has heard of it. It writes nothing."""
    root = roots.get(db, id)
    if (
        root.state is not RootState.OFFLINE
        or not root.offline_since
        or incidents.open_of_root(db, id, OFFLINE)
    ):
        return False
    may_sleep = _sleeps(root, context) and not presence.was_growing(db, id, root.offline_since)
    delay = timedelta(seconds=0 if context.at_once else context.config.alerts.offline_seconds)
    return rules.is_overdue(root, delay, may_sleep, context.now)


def tell_of_absence(db: Transaction, id: int, context: Context) -> Root | None:
    """Return the root, if this has told of it."""
    lock(db)
    if not is_to_be_told(db, id, context):
        return None
    root = roots.get(db, id)
    may_sleep = not (_sleeps(root, context) or incidents.was_ever_told(db, id, OFFLINE))
    for one in incidents.of_root(db, id, OFFLINE, [harms.of_absence(root)], context.now).news:
        outbox.post(
            db, [Alert(id, None, OFFLINE.value, context.now, {"reason": one.cause, "may_sleep": may_sleep})]
        )
    return root


def scanned(
    db: Transaction, id: int, blind: Sequence[str], now: datetime, free_bytes: int | None = None
) -> Root:
    """A full scan has ended. `blind` are the parts that could not be listed, each with its reason."""
    lock(db)
    old = roots.get(db, id)
    roots.save(db, old, new := rules.scanned(old, blind, now)._replace(free_bytes=free_bytes))
    if old.unreadable or blind:
        wanted = harms.of_blind_parts(blind, incidents.open_of_root(db, id, UNREADABLE))
        if incidents.of_root(db, id, UNREADABLE, wanted, now).news:
            outbox.post(db, [Alert(id, None, UNREADABLE.value, now, {"reason": new.unreadable})])
    return new
