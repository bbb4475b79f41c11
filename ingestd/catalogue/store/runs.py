"""Runs that are growing: which need a check, and what the page shows of them."""

from __future__ import annotations

from datetime import datetime, timedelta
from typing import Any, NamedTuple

from sqlalchemy import Connection, func, select

from ingestd.catalogue.db import bulk
from ingestd.catalogue.db import tables as t
from ingestd.catalogue.read.queries import CHANNEL_NAME, VIEW_NAME
from ingestd.catalogue.store import twins
from ingestd.catalogue.store.copies import Copies
from ingestd.catalogue.store.presence import Undecided
from ingestd.findings import NOTE
from ingestd.lifecycle.facts import Context
from ingestd.lifecycle.telling import runs
from ingestd.lifecycle.telling.runs import Signal
from ingestd.lifecycle.telling.verdicts import ACKNOWLEDGED, UNDONE
from ingestd.text import placed

e, n, r, c = t.experiments.c, t.runs.c, t.recordings.c, t.channels.c
f, h = t.findings.c, t.history.c
_SHOWN = 12
_LATELY = timedelta(days=1)


class Due(NamedTuple):
    checks: list[int]
    looks: list[Undecided]  # a deadline has passed since the last look at each


def due(db: Connection, root_id: int, now: datetime) -> Due:
    # This is asked every second. With the root in SQL, a planner would go through all its experiments.
    ids = db.scalars(select(n.experiment_id).where(n.check_at <= now)).all()
    is_stale = e.gone_at.is_(None) & (e.checked_at < n.check_at)
    query = select(e.id, e.root_id, is_stale, *bulk.fields_of(t.experiments, Undecided))
    found = Due([], [])
    for part in bulk.slices(ids):
        for id, its_root, stale, *fields in db.execute(
            query.join_from(t.experiments, t.runs).where(e.id.in_(part))
        ):
            if its_root == root_id and stale:
                found.looks.append(Undecided(*fields))
            elif its_root == root_id:
                found.checks.append(id)
    return found


def check(db: Connection, id: int, context: Context) -> None:
    store = Copies.for_deciding(db, context.now)
    if (copy := store.get(id)) and copy.run:
        measured = signals(db, id) if copy.run.grew_at and context.config.watch.signal else []
        store.put(runs.checked(copy, twins.of(store, copy), measured, context))
        store.flush()


def signals(db: Connection, id: int) -> list[Signal]:
    # A slice has no view, and compares only with others at its magnification.
    query = select(
        func.coalesce(VIEW_NAME, r.objective), CHANNEL_NAME, r.time_point, r.name, c.bright - c.background
    )
    query = query.join_from(t.recordings, t.channels)
    query = query.where(r.experiment_id == id, c.bright.is_not(None)).order_by(r.acquired_at, r.id)
    return [
        Signal(
            f"{view}, channel {name}" if view else f"channel {name}",
            f"time point {time}" if time else image,
            contrast,
        )
        for view, name, time, image, contrast in db.execute(query)
    ]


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
        warnings = _warnings(db, row.id, row.grew_at or now, now)
        left = row.planned and row.interval_s and row.last_at and (row.planned - row.taken) * row.interval_s
        goes_on = left and left < 1e9 and all(one["kind"] != "stalled" for one in warnings)
        ends_at = row.last_at + timedelta(seconds=left) if goes_on else None
        found.append(row._asdict() | {"ends_at": ends_at, "contrast": series, "warnings": warnings})
    return found


def _warnings(db: Connection, id: int, grew_at: datetime, now: datetime) -> list[dict[str, Any]]:
    problems = select(f.severity, f.path, f.message).join_from(t.findings, t.experiments)
    problems = problems.where(e.id == id, f.resolved_at.is_(None), f.severity != NOTE, e.told.is_not(None))
    answers = select(h.id, h.kind).where(h.experiment_id == id, h.kind.in_([ACKNOWLEDGED, UNDONE]))
    last = db.execute(answers.order_by(h.id.desc()).limit(1)).first()
    told = select(h.kind, h.detail, h.id > (last.id if last and last.kind == ACKNOWLEDGED else 0)).where(
        h.experiment_id == id,
        (h.kind.in_(["dark", "disk"]) & (h.happened_at > now - _LATELY))
        | ((h.kind == "stalled") & (h.happened_at > grew_at)),
    )
    damage = db.execute(problems.where(e.acknowledged_at.is_(None)).order_by(f.id).limit(3))
    warnings = [{"kind": kind, "words": placed(path, message)} for kind, path, message in damage]
    mishaps = db.execute(told.order_by(h.id.desc()).limit(3))
    return warnings + [{"kind": kind, "words": words, "needs_ack": bool(new)} for kind, words, new in mishaps]
