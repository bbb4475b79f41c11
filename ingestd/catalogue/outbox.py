"""Alerts wait here until every recipient has them."""

from __future__ import annotations

import json
from collections.abc import Collection, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple

from sqlalchemy import Connection, insert, select, update

from ingestd.catalogue import bulk
from ingestd.catalogue import tables as t
from ingestd.catalogue.types import Record
from ingestd.text import storable

a = t.alerts.c
WAITING = a.delivered_at.is_(None) & a.silenced_at.is_(None)


class Alert(NamedTuple):
    root_id: int
    experiment_id: int | None
    kind: str
    details: dict[str, Any]


def about(path: str, instrument: str | None, operator: str | None) -> dict[str, Any]:
    return {"path": storable(path), "instrument": instrument, "operator": operator}


def post(db: Connection, alerts: Sequence[Alert], now: datetime) -> None:
    rows = [(*alert[:3], json.dumps(alert.details), now, 0, "") for alert in alerts]
    bulk.insert(db, t.alerts, (*Alert._fields, "created_at", "attempts", "reached"), rows)


def told_missing(db: Connection, experiment_id: int) -> bool:
    last = db.scalar(select(a.kind).where(a.experiment_id == experiment_id).order_by(a.id.desc()).limit(1))
    return bool(last == "missing")


def waiting(db: Connection, root_ids: Collection[int], recipient: str, limit: int) -> Sequence[Record]:
    """What has not reached this recipient yet, oldest first."""
    query = select(t.alerts, t.roots.c.name.label("root"), t.roots.c.path.label("root_path")).join_from(
        t.alerts, t.roots
    )
    query = query.where(WAITING, a.root_id.in_(root_ids), ~a.reached.contains(recipient))
    return db.execute(query.order_by(a.id).limit(limit)).all()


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


def acknowledge(db: Connection, experiment_id: int, remark: str | None) -> None:
    now, e = datetime.now(UTC), t.experiments.c
    db.execute(
        update(t.experiments).where(e.id == experiment_id).values(acknowledged_at=now, acknowledgement=remark)
    )
    db.execute(update(t.alerts).where(a.experiment_id == experiment_id, WAITING).values(silenced_at=now))
    db.execute(
        insert(t.history).values(
            experiment_id=experiment_id, happened_at=now, kind="acknowledged", detail=remark
        )
    )
