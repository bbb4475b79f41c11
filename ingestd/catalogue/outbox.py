"""Alerts wait here until every recipient has them."""

from __future__ import annotations

import json
from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple

from sqlalchemy import Connection, select, update

from ingestd.catalogue import bulk
from ingestd.catalogue import tables as t
from ingestd.lifecycle.facts import Alert

a = t.alerts.c
WAITING = a.delivered_at.is_(None) & a.silenced_at.is_(None)


class Waiting(NamedTuple):
    id: int
    experiment_id: int | None
    kind: str
    details: Mapping[str, Any]
    root: str
    root_path: str


def post(db: Connection, alerts: Iterable[Alert]) -> None:
    rows = bulk.Inserts(t.alerts)
    for alert in alerts:
        rows.add(alert, details=json.dumps(alert.details), attempts=0, reached="")
    rows.write(db)


def waiting(db: Connection, root_ids: Collection[int], recipient: str, limit: int) -> list[Waiting]:
    """What has not reached this recipient yet, oldest first."""
    query = select(a.id, a.experiment_id, a.kind, a.details, t.roots.c.name, t.roots.c.path)
    query = query.join_from(t.alerts, t.roots).where(
        WAITING, a.root_id.in_(root_ids), ~a.reached.contains(recipient)
    )
    return list(map(Waiting._make, db.execute(query.order_by(a.id).limit(limit))))


def attempted(
    db: Connection,
    ids: Sequence[int],
    recipient: str,
    error: str | None,
    everyone: Mapping[int, Collection[str]],
) -> None:
    """`everyone` gives each root's recipients."""
    outcome = {"error": error} if error else {"reached": a.reached + f"{recipient} "}
    for part in bulk.slices(ids):
        db.execute(update(t.alerts).where(a.id.in_(part)).values(attempts=a.attempts + 1, **outcome))
    for root_id, recipients in everyone.items():
        settle(db, root_id, recipients)


def settle(db: Connection, root_id: int, recipients: Collection[str]) -> None:
    """Mark as delivered what all of the root's recipients have."""
    complete = update(t.alerts).where(WAITING, a.root_id == root_id, *map(a.reached.contains, recipients))
    db.execute(complete.values(delivered_at=datetime.now(UTC), error=None))


def silence(db: Connection, experiment_ids: Collection[int], now: datetime) -> None:
    db.execute(update(t.alerts).where(a.experiment_id.in_(experiment_ids), WAITING).values(silenced_at=now))


def has_told(db: Connection, root_id: int, kind: str) -> bool:
    return db.scalar(select(a.id).where(a.root_id == root_id, a.kind == kind).limit(1)) is not None
