"""Runs that are growing: which need a check, and their signal so far."""

from __future__ import annotations

from datetime import datetime
from typing import NamedTuple

from sqlalchemy import Connection, func, select

from ingestd.catalogue.db import bulk
from ingestd.catalogue.db import tables as t
from ingestd.catalogue.store.presence import Undecided
from ingestd.catalogue.store.recordings import CHANNEL_NAME, VIEW_NAME
from ingestd.lifecycle.telling.runs import Signal

e, n, r, c = t.experiments.c, t.runs.c, t.recordings.c, t.channels.c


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
