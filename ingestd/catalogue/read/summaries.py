"""Each root's daily summary, which goes through the outbox like an alert."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any

from sqlalchemy import ColumnElement, Connection, case, func, select

from ingestd.catalogue.db import tables as t
from ingestd.catalogue.db.database import lock
from ingestd.catalogue.store import outbox, roots
from ingestd.lifecycle.facts import TROUBLED, Alert
from ingestd.model import State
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
    outbox.post(db, (Alert(id, None, KIND, now, facts) for id, facts in details.items()))


def _of(db: Connection, root_id: int, since: datetime) -> dict[str, Any]:
    def tally(*conditions: ColumnElement[bool]) -> list[int]:
        query = select(func.count(), func.sum(e.size_bytes)).where(e.root_id == root_id, *conditions)
        return [int(number or 0) for number in db.execute(query).one()]

    # What goes on growing is as wrong as people were told.
    state = case((e.state == State.ARRIVING, e.told), else_=e.state)
    root, wrong = roots.get(db, root_id), (state.in_(TROUBLED), e.acknowledged_at.is_(None))
    newest = select(state, e.path).where(e.root_id == root_id, *wrong).order_by(e.told_at.desc().nulls_last())
    return {
        "arrived": tally(e.first_seen_at > since),
        "wrong": tally(*wrong)[0],
        "examples": [f"{state}: {storable(path)}" for state, path in db.execute(newest.limit(_NAMED))],
        "wipeable": tally(e.id.in_(select(safe.experiment_id).where(safe.root == root.name))),
        "reason": root.reason,
    }
