"""Whose turn it is to copy from a PC or to repair on storage, and where data goes whose name was taken."""

from __future__ import annotations

from collections.abc import Collection
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import Connection, insert, select, update

from ingestd.catalogue.db import bulk
from ingestd.catalogue.db import tables as t
from ingestd.catalogue.db.database import clock, lock
from ingestd.lifecycle.ledger import Detour
from ingestd.lifecycle.roots import LEASE
from ingestd.system import ownership

n, d = t.turns.c, t.detours.c
_DETOURS = select(*bulk.fields_of(t.detours, Detour)).order_by(d.id)


class TurnRow(NamedTuple):
    owner: str | None
    lease_until: datetime | None
    # What its owner leaves on storage if it dies, so that the next one can clear that away.
    folders: tuple[str, ...]  # these may hold unfinished files
    unfinished: tuple[str, ...]  # these are marked as still being filled


def take(db: Connection, root_id: int) -> TurnRow:
    """The row as it is then. Its owner is another process if that one is still at work."""
    lock(db)
    now, own = clock(db), n.root_id == root_id
    if (found := db.execute(select(*bulk.fields_of(t.turns, TurnRow)).where(own)).first()) is None:
        db.execute(insert(t.turns).values(root_id=root_id))
    row = TurnRow._make(found) if found else TurnRow(None, None, (), ())
    is_leased = row.lease_until is not None and now < row.lease_until <= now + 2 * LEASE
    if row.owner not in (None, ownership.me()) and is_leased and not ownership.is_dead(row.owner or ""):
        return row
    db.execute(update(t.turns).where(own).values(owner=ownership.me(), lease_until=now + LEASE))
    return row._replace(owner=ownership.me())


def _ours(db: Connection, root_id: int, **values: object) -> bool:
    ours = update(t.turns).where(n.root_id == root_id, n.owner == ownership.me())
    return db.execute(ours.values(values)).rowcount == 1


def renew(db: Connection, root_id: int) -> None:
    _ours(db, root_id, lease_until=clock(db) + LEASE)


def note(db: Connection, root_id: int, folders: Collection[str], unfinished: Collection[str]) -> bool:
    """False if the turn has passed to another process."""
    return _ours(db, root_id, folders=tuple(folders), unfinished=tuple(unfinished))


def release(db: Connection, root_id: int) -> None:
    _ours(db, root_id, owner=None, lease_until=None)


def detours(db: Connection, root_id: int) -> list[Detour]:
    """The oldest first."""
    return list(map(Detour._make, db.execute(_DETOURS.where(d.root_id == root_id))))


def add_detours(db: Connection, root_id: int, new: Collection[Detour], now: datetime) -> None:
    rows = bulk.Inserts(t.detours)
    for detour in new:
        rows.add(detour, root_id=root_id, made_at=now)
    rows.write(db)


def take_untold(db: Connection, root_id: int, now: datetime) -> list[Detour]:
    untold = d.root_id == root_id, d.told_at.is_(None)
    if found := list(map(Detour._make, db.execute(_DETOURS.where(*untold)))):
        db.execute(update(t.detours).where(*untold).values(told_at=now))
    return found
