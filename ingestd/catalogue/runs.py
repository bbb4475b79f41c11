"""Runs that are growing: which need a check, and what the page shows of them."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

from sqlalchemy import Connection, select

from ingestd.catalogue import tables as t
from ingestd.catalogue import twins
from ingestd.catalogue.copies import Copies
from ingestd.lifecycle import runs
from ingestd.lifecycle.facts import Context
from ingestd.lifecycle.runs import Signal

e, n, r, c = t.experiments.c, t.runs.c, t.recordings.c, t.channels.c
_SHOWN = 12


def due(db: Connection, root_id: int, now: datetime) -> Sequence[int]:
    ids = select(n.experiment_id).where(n.check_at <= now)
    return db.scalars(select(e.id).where(e.id.in_(db.scalars(ids).all()), e.root_id == root_id)).all()


def check(db: Connection, id: int, context: Context) -> None:
    store = Copies.for_deciding(db, context.now)
    if (copy := store.get(id)) and copy.run:
        measured = signals(db, id) if copy.run.grew_at and context.config.watch.signal else []
        store.put(runs.checked(copy, twins.of(store, copy), measured, context))
        store.flush()


def signals(db: Connection, id: int) -> list[Signal]:
    query = select(r.view, c.name, r.time_point, r.name, c.bright - c.background).join_from(
        t.recordings, t.channels
    )
    query = query.where(r.experiment_id == id, c.bright.is_not(None)).order_by(r.acquired_at, r.id)
    return [
        Signal(
            f"{view}, channel {name}" if view else f"channel {name}",
            f"time point {time}" if time else image,
            contrast,
        )
        for view, name, time, image, contrast in db.execute(query)
    ]


def live(db: Connection, id: int | None = None) -> list[dict[str, Any]]:
    """Those from which more is expected, each with its signal by series."""
    query = select(
        e.id, t.roots.c.name.label("root"), e.path, n.taken, n.planned, n.interval_s, n.last_at, n.images
    )
    query = query.select_from(t.runs.join(t.experiments).join(t.roots))
    query = query.where(n.live_until > datetime.now(UTC), e.gone_at.is_(None))
    found = []
    for row in db.execute(query.where(e.id == id) if id else query.order_by(e.id.desc()).limit(_SHOWN)).all():
        series: dict[str, list[float]] = {}
        for signal in signals(db, row.id):
            series.setdefault(signal.series, []).append(signal.contrast)
        left = row.planned and row.interval_s and row.last_at and (row.planned - row.taken) * row.interval_s
        ends_at = row.last_at + timedelta(seconds=left) if left and left < 1e9 else None
        found.append(row._asdict() | {"ends_at": ends_at, "contrast": series})
    return found
