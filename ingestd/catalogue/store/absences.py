"""What the decisions on absent experiments and departed files need to look up."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from datetime import datetime

from sqlalchemy import Connection, bindparam, delete, func, literal_column, select

from ingestd.catalogue.db import bulk
from ingestd.catalogue.db import tables as t
from ingestd.catalogue.store.copies import Copies
from ingestd.lifecycle.custody.departures import ONE_EVENT, Census
from ingestd.lifecycle.facts import Experiment, Fate
from ingestd.model import State

e, d = t.experiments.c, t.departed_files.c

_PENDING = d.fate == literal_column(f"'{Fate.PENDING}'")  # spelt out, so that a planner sees its index
_DEBTORS = (
    select(d.experiment_id).where(_PENDING, d.holder_id.in_(bindparam("ids", expanding=True))).distinct()
)


def debtors(store: Copies, holder_ids: Sequence[int]) -> list[int]:
    """The experiments with a departed file that one of these is only presumed to keep."""
    store.flush()
    return sorted(
        {id for part in bulk.slices(holder_ids) for id in store.db.scalars(_DEBTORS, {"ids": part})}
    )


def seeking(db: Connection, root_id: int) -> Sequence[int]:
    """The root's experiments with a departed file that has not been found yet, and is not lost yet either."""
    sought = select(d.experiment_id).where(_PENDING, d.holder_id.is_(None))
    return db.scalars(select(e.id).where(e.id.in_(sought), e.root_id + 0 == root_id).order_by(e.id)).all()


def arriving(store: Copies, sizes: Collection[int]) -> list[Experiment]:
    """A sample of the experiments that await their verdicts, since a backlog can hold a million.

    It has some of each root and format, and some of each of these `sizes`.
    """
    store.flush()
    awaited = select(func.min(e.id), func.max(e.id)).where(e.state == State.ARRIVING, e.gone_at.is_(None))
    kinds = awaited.group_by(e.root_id, e.format, e.is_folder)
    queries = (kinds, awaited.where(e.size_bytes.in_(sizes)).group_by(e.size_bytes))
    return store.rows(e.id.in_({id for query in queries for pair in store.db.execute(query) for id in pair}))


def census(db: Connection, root_id: int, now: datetime) -> Census:
    counted = select(func.count()).where(e.root_id == root_id, e.state != State.MISSING)
    lately = counted.where(e.gone_at.is_not(None), e.held_at.between(now - ONE_EVENT, now))
    return Census(db.scalar(counted.where(e.held_at.is_(None))) or 0, bool(db.scalar(lately)))


def not_missing(store: Copies, root_id: int) -> list[Experiment]:
    return store.rows(e.root_id == root_id, e.state != State.MISSING)


def forget_passed_over(db: Connection, root_id: int, paths: Sequence[str]) -> None:
    db.execute(
        delete(t.passed_over).where(t.passed_over.c.root_id == root_id, t.passed_over.c.path.in_(paths))
    )
