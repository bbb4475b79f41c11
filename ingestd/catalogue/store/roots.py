"""Roots: their rows, and the lease that keeps two daemons off one."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, select, update

from ingestd import config
from ingestd.catalogue import CatalogueError
from ingestd.catalogue.db import bulk
from ingestd.catalogue.db import tables as t
from ingestd.catalogue.db.database import clock, lock
from ingestd.catalogue.store import incidents
from ingestd.lifecycle import roots as rules
from ingestd.lifecycle.facts import IncidentKind, Root
from ingestd.system import ownership

r = t.roots.c

_ROOTS = select(*bulk.fields_of(t.roots, Root)).order_by(r.name)
_ONE = _ROOTS.where(r.id == bindparam("id"))
_OF_A_WATCHED_ROOT = (
    *(IncidentKind.OFFLINE, IncidentKind.UNREADABLE, IncidentKind.FILE_DAMAGED),
    *(IncidentKind.UNCOPIED, IncidentKind.COPY_STOPPED, IncidentKind.COPY_FAILED),
)


class Claimed(NamedTuple):
    id: int
    settings: config.RootSettings  # with the name that the catalogue knows it by


def all_of(db: Connection) -> list[Root]:
    return list(map(Root._make, db.execute(_ROOTS)))


def get(db: Connection, id: int) -> Root:
    return Root._make(db.execute(_ONE, {"id": id}).one())


def save(db: Connection, old: Root | None, new: Root) -> None:
    rows: bulk.Inserts | bulk.Updates
    if old is None:
        (rows := bulk.Inserts(t.roots)).add(new)
    else:
        (rows := bulk.Updates(t.roots)).add(old, new, id=old.id)
    rows.write(db)
    if old and old.state is not new.state and rules.has_left(new):  # nothing will ever see these end
        for kind in _OF_A_WATCHED_ROOT:
            incidents.of_root(db, new.id, kind, [], clock(db))


def is_watched(root: Root, now: datetime) -> bool:
    return bool(root.owner and rules.is_leased(root, now) and not ownership.is_dead(root.owner))


def claim(db: Connection, wanted: Sequence[config.RootSettings], origin: str | None = None) -> list[Claimed]:
    """`origin` names the config that lists exactly these."""
    lock(db)
    now, claimed = clock(db), []
    busy = {root.id for root in all_of(db) if root.owner != ownership.me() and is_watched(root, now)}
    for settings in wanted:
        known = all_of(db)
        if other := rules.rival(known, settings, busy):
            raise CatalogueError(
                f"the root {other.name} ({other.path}) is already watched by "
                f"{ownership.describe(str(other.owner))}; stop that first, or leave the root to it"
            )
        old = rules.match(known, settings)
        root = rules.claimed(known, settings, old.id if old else bulk.Ids(db, t.roots).take(), origin)
        save(db, old, rules.leased(root, ownership.me(), now))
        claimed.append(Claimed(root.id, settings.model_copy(update={"name": root.name})))
    for root in all_of(db):
        if root.id not in {*busy, *(id for id, _ in claimed)}:
            save(db, root, rules.unlisted(root, origin))
    return claimed


def enrol(db: Connection, wanted: config.RootSettings, origin: str | None) -> Root:
    """The root's row, for a command that does not watch it. A daemon can claim it at any time."""
    lock(db)
    if (root := rules.match(known := all_of(db), wanted)) is None:
        save(db, None, root := rules.claimed(known, wanted, bulk.Ids(db, t.roots).take(), origin))
    return root


def renew(db: Connection, ids: Collection[int]) -> bool:
    """False if another process has taken one of them over. It waits for no decision, however long."""
    ours = update(t.roots).where(r.id.in_(ids), r.owner == ownership.me())
    return db.execute(ours.values(lease_until=clock(db) + rules.LEASE)).rowcount == len(ids)


def release(db: Connection) -> None:
    db.execute(update(t.roots).where(r.owner == ownership.me()).values(owner=None, lease_until=None))
