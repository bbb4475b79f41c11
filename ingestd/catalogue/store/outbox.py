"""Alerts wait here until every recipient has them."""

from __future__ import annotations

import json
from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Connection, false, or_, select, update

from ingestd.catalogue.db import bulk
from ingestd.catalogue.db import tables as t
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


class Audience(NamedTuple):
    """Who hears of some of a root's alerts."""

    root_id: int
    group: str | None  # None for all that are not of `other_groups`
    other_groups: Collection[str]
    recipients: Collection[str]

    @property
    def alerts(self) -> ColumnElement[bool]:
        rest = a.group_name.is_(None) | a.group_name.not_in(self.other_groups)
        return (a.root_id == self.root_id) & (rest if self.group is None else a.group_name == self.group)


def waiting(db: Connection, audiences: Sequence[Audience], recipient: str, limit: int) -> list[Waiting]:
    """What has not reached this recipient yet, oldest first."""
    query = select(a.id, a.experiment_id, a.kind, a.details, t.roots.c.name, t.roots.c.path)
    query = query.join_from(t.alerts, t.roots).where(
        WAITING, or_(false(), *(audience.alerts for audience in audiences)), ~a.reached.contains(recipient)
    )
    return list(map(Waiting._make, db.execute(query.order_by(a.id).limit(limit))))


def attempted(
    db: Connection, ids: Sequence[int], recipient: str, error: str | None, audiences: Sequence[Audience]
) -> None:
    outcome = {"error": error} if error else {"reached": a.reached + f"{recipient} "}
    for part in bulk.slices(ids):
        db.execute(update(t.alerts).where(a.id.in_(part)).values(attempts=a.attempts + 1, **outcome))
    settle(db, audiences)


def settle(db: Connection, audiences: Sequence[Audience]) -> None:
    """Mark as delivered what its whole audience has."""
    for audience in audiences:
        complete = update(t.alerts).where(
            WAITING, audience.alerts, *map(a.reached.contains, audience.recipients)
        )
        db.execute(complete.values(delivered_at=datetime.now(UTC), error=None))


def leave_to_the_summary(db: Connection, ids: Sequence[int]) -> None:
    for part in bulk.slices(ids):
        db.execute(update(t.alerts).where(a.id.in_(part)).values(silenced_at=datetime.now(UTC)))


def silence(db: Connection, experiment_ids: Collection[int], kinds: Collection[str], now: datetime) -> None:
    theirs = update(t.alerts).where(a.experiment_id.in_(experiment_ids), a.kind.in_(kinds), WAITING)
    db.execute(theirs.values(silenced_at=now))
