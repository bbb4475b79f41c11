"""What the page and `status` show of runs that are growing."""

from __future__ import annotations

from datetime import datetime, timedelta
from typing import Any

from sqlalchemy import Connection, select

from ingestd.catalogue.db import tables as t
from ingestd.catalogue.store.runs import signals
from ingestd.findings import ERROR, WARNING
from ingestd.lifecycle.facts import IncidentKind
from ingestd.lifecycle.telling.incidents import RUN_WARNINGS

e, n, i = t.experiments.c, t.runs.c, t.incidents.c
_SHOWN = 12
_LATELY = timedelta(days=1)
_SEVERITIES = {IncidentKind.BROKEN: ERROR, IncidentKind.SUSPECT: WARNING}


def live(db: Connection, now: datetime, id: int | None = None) -> list[dict[str, Any]]:
    """Those from which more is expected, or was until lately, each with its signal by series."""
    query = select(
        *(e.id, t.roots.c.name.label("root"), e.path, e.format),
        *(n.taken, n.planned, n.interval_s, n.last_at, n.images, n.grew_at),
    )
    query = query.select_from(t.runs.join(t.experiments).join(t.roots))
    has_stalled = n.on_pace & (n.taken < n.planned)
    query = query.where(n.live_until > now - _LATELY, (n.live_until > now) | has_stalled, e.gone_at.is_(None))
    found = []
    for row in db.execute(
        query.where(e.id == id) if id else query.order_by(n.experiment_id.desc()).limit(_SHOWN)
    ).all():
        series: dict[str, list[float]] = {}
        for signal in signals(db, row.id):
            series.setdefault(signal.series, []).append(signal.contrast)
        warnings = _warnings(db, row.id)
        left = row.planned and row.interval_s and row.last_at and (row.planned - row.taken) * row.interval_s
        goes_on = left and left < 1e9 and all(one["kind"] != "stalled" for one in warnings)
        ends_at = row.last_at + timedelta(seconds=left) if goes_on else None
        found.append(row._asdict() | {"ends_at": ends_at, "contrast": series, "warnings": warnings})
    return found


def _warnings(db: Connection, id: int) -> list[dict[str, Any]]:
    """The first of its damages that are not acknowledged, and then the newest of its warnings."""
    own = (
        select(i.kind, i.cause, i.acknowledged_at).where(i.experiment_id == id, i.ended_at.is_(None)).limit(3)
    )
    damage = db.execute(own.where(i.kind.in_(_SEVERITIES), i.acknowledged_at.is_(None)).order_by(i.id))
    warnings = db.execute(own.where(i.kind.in_(RUN_WARNINGS)).order_by(i.id.desc())).all()
    return [
        *({"kind": _SEVERITIES[kind], "words": words} for kind, words, _ in damage),
        *({"kind": kind, "words": words, "needs_ack": at is None} for kind, words, at in warnings),
    ]
