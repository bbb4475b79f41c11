"""Each root's daily summary, which goes through the outbox like an alert."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any

from sqlalchemy import ColumnElement, Connection, func, select

from ingestd.catalogue.db import tables as t
from ingestd.catalogue.db.database import lock
from ingestd.catalogue.read import backlog, incidents
from ingestd.catalogue.store import other_files, outbox, roots
from ingestd.lifecycle.facts import Alert, Fate
from ingestd.text import storable

e, a, safe = t.experiments.c, t.alerts.c, t.safe_to_delete.c
KIND = "summary"
_NAMED = 10


def last_at(db: Connection, root_id: int, now: datetime) -> datetime | None:
    query = select(a.created_at).where(a.root_id == root_id, a.kind == KIND, a.created_at <= now)
    last: datetime | None = db.scalar(query.order_by(a.id.desc()).limit(1))
    return last


def post(db: Connection, root_ids: Sequence[int], now: datetime) -> None:
    """All at once, so that they make one message."""
    details = {id: _of(db, id, last_at(db, id, now) or now - timedelta(days=1)) for id in root_ids}
    lock(db)
    for id, facts in details.items():
        lost = other_files.settle_losses(db, id)
        facts["relied_on"] = len(lost), list(map(storable, lost[:3]))
    outbox.post(db, (Alert(id, None, KIND, now, facts) for id, facts in details.items()))


def _of(db: Connection, root_id: int, since: datetime) -> dict[str, Any]:
    def tally(*conditions: ColumnElement[bool]) -> list[int]:
        query = select(func.count(), func.sum(e.size_bytes)).where(e.root_id == root_id, *conditions)
        return [int(number or 0) for number in db.execute(query).one()]

    root, wrong = roots.get(db, root_id), (one for one in incidents.tallies(db) if one.root_id == root_id)
    return {
        "arrived": tally(e.first_seen_at > since),
        "wrong": sum(one.entries for one in wrong),
        "examples": list(map(_line, incidents.newest(db, _NAMED, root_id, quickly=True))),
        "spare_losses": _spare_losses(db, root_id, since),
        "wipeable": tally(e.id.in_(select(safe.experiment_id).where(safe.root == root.name))),
        "backlog": next((f"On this PC: {pc.words}." for pc in backlog.of_pcs(db, root_id)), None),
        "reason": root.reason,
    }


def _line(entry: incidents.ListedIncident) -> str:
    subject, cause = entry.path or entry.root, next(iter(entry.causes), "")
    step = f" What to do: {entry.steps[0]}" if entry.steps else ""
    return storable(f"{entry.kind}: {subject}, since {entry.opened_at:%Y-%m-%d}: {cause}.{step}")


def _spare_losses(db: Connection, root_id: int, since: datetime) -> tuple[int, list[str]]:
    """The derived and other files whose last copy has gone. They raise no alert."""
    d = t.departed_files.c
    lost = select(e.path, d.path).join_from(t.departed_files, t.experiments)
    lost = lost.where(e.root_id == root_id, d.fate == Fate.LOST, d.left_at > since, ~d.is_primary)
    count = db.scalar(lost.with_only_columns(func.count())) or 0
    return count, [storable(f"{folder}/{path}") for folder, path in db.execute(lost.order_by(d.id).limit(3))]
