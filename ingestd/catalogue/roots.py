"""Roots: their rows, their state, and the lease that keeps two daemons off one."""

from __future__ import annotations

import json
from collections.abc import Collection, Sequence
from datetime import UTC, datetime, timedelta
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from sqlalchemy import Connection, insert, select, update

from ingestd.catalogue import CatalogueError, outbox
from ingestd.catalogue import tables as t
from ingestd.catalogue.database import clock
from ingestd.catalogue.types import Record
from ingestd.config import Root
from ingestd.system import ownership
from ingestd.text import storable

LEASE = timedelta(seconds=60)

r = t.roots.c


class Claimed(NamedTuple):
    id: int
    settings: Root  # with the name that the catalogue knows it by


def all_of(db: Connection) -> Sequence[Record]:
    return db.execute(select(t.roots).order_by(r.name)).all()


def match(rows: Sequence[Record], root: Root) -> Record | None:
    """By path, or else by a name that the config gives: so a root can be renamed, or mounted elsewhere."""
    by_path = (row for row in rows if row.path == str(root.path))
    return next(by_path, None) or next((row for row in rows if row.name == root.name), None)


def is_watched(row: Record, now: datetime) -> bool:
    return bool(row.owner) and row.lease_until > now and not ownership.is_dead(row.owner)


def claim(db: Connection, roots: Sequence[Root]) -> list[Claimed]:
    if db.dialect.name == "postgresql":
        db.exec_driver_sql("LOCK TABLE roots IN SHARE ROW EXCLUSIVE MODE")
    now, claimed = clock(db), []
    for root in roots:
        rows = all_of(db)
        row = match(rows, root)
        for other in rows:
            overlaps = root.path.is_relative_to(other.path) or Path(other.path).is_relative_to(root.path)
            if (other is row or overlaps) and other.owner != ownership.me() and is_watched(other, now):
                raise CatalogueError(
                    f"the root {other.name} ({other.path}) is already watched by "
                    f"{ownership.describe(other.owner)}; stop that first, or leave the root to it"
                )
        taken = {other.name for other in rows if other is not row}
        if root.name in taken:
            raise CatalogueError(
                f"roots.name: the catalogue has another root named {root.name}; choose a new name"
            )
        base = root.path.name.lstrip(".") or "root"
        spare = (
            name for number in count(1) if (name := base if number == 1 else f"{base}-{number}") not in taken
        )
        name = root.name or (row.name if row else next(spare))
        values = {"name": name, "path": str(root.path), "storage": root.storage, "timezone": root.timezone}
        values |= {
            "ignore_patterns": json.dumps(root.ignore),
            "owner": ownership.me(),
            "lease_until": now + LEASE,
        }
        if row:
            db.execute(update(t.roots).where(r.id == row.id).values(values))
        else:
            db.execute(insert(t.roots).values(values | {"state": "online", "mounts": "[]"}))
        id = db.execute(select(r.id).where(r.name == name)).scalar_one()
        claimed.append(Claimed(id, root.model_copy(update={"name": name})))
    return claimed


def renew(db: Connection, ids: Collection[int]) -> bool:
    """False if another process has taken one of them over."""
    ours = update(t.roots).where(r.id.in_(ids), r.owner == ownership.me())
    return db.execute(ours.values(lease_until=clock(db) + LEASE)).rowcount == len(ids)


def release(db: Connection, keep: Collection[int] = ()) -> None:
    db.execute(
        update(t.roots)
        .where(r.owner == ownership.me(), r.id.not_in(keep))
        .values(owner=None, lease_until=None)
    )


def mounts_of(db: Connection, id: int) -> list[str]:
    return list(json.loads(db.scalar(select(r.mounts).where(r.id == id)) or "[]"))


def set_state(db: Connection, id: int, problem: str | None) -> bool:
    """Say whether the state changed, which is also when an alert goes out."""
    state = "offline" if problem else "online"
    changed = bool(db.scalar(select(r.state).where(r.id == id)) != state)
    db.execute(update(t.roots).where(r.id == id).values(state=state, reason=problem))
    if changed:
        outbox.post(
            db, [outbox.Alert(id, None, state, {"reason": problem and storable(problem)})], datetime.now(UTC)
        )
    return changed


def describe(
    db: Connection, id: int, mode: str, mounts: Collection[str], blind: Sequence[str], scanned: bool
) -> None:
    now = datetime.now(UTC)
    values: dict[str, Any] = {"mode": mode, "mounts": json.dumps(sorted(mounts))}
    if scanned:
        unreadable = storable("; ".join(blind)) or None
        if unreadable and not db.scalar(select(r.unreadable).where(r.id == id)):
            outbox.post(db, [outbox.Alert(id, None, "unreadable", {"reason": unreadable})], now)
        values |= {"scanned_at": now, "unreadable": unreadable}
    db.execute(update(t.roots).where(r.id == id).values(values))
