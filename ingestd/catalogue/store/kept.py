"""Where else an experiment is kept: for advice, and for the question whether it can be deleted."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, func, select

from ingestd.catalogue.db import tables as t
from ingestd.catalogue.store import archives, kin, outputs
from ingestd.catalogue.store.copies import Copies
from ingestd.findings import Rescue
from ingestd.lifecycle.custody import advice
from ingestd.lifecycle.facts import TROUBLED, Copy, Root
from ingestd.text import escape_path, folders_above

e, r = t.experiments.c, t.roots.c


class WithHolders(NamedTuple):
    copy: Copy
    others: list[Copy]


def deletable(db: Connection, root_id: int | None) -> Sequence[int]:
    """The experiments on PCs, and if a storage root is named, its archived ones."""
    query = select(e.id).join_from(t.experiments, t.roots).where(e.gone_at.is_(None)).order_by(e.id)
    if root_id is None:
        return db.scalars(query.where(~r.storage)).all()
    return db.scalars(query.where(r.id == root_id, ~r.storage | archives.IS_ARCHIVED)).all()


def with_holders(
    db: Connection,
    ids: Sequence[int],
    roots: Mapping[int, Root],
    now: datetime,
    twins_will_do: Callable[[Copy, Sequence[Copy]], bool] = lambda copy, twins: False,
) -> list[WithHolders]:
    """Each experiment with all that may hold its files. `roots` replace the stored ones.

    `twins_will_do` can spare the search beyond its twins, which takes two more queries for each.
    """
    store, found = Copies(db, now), []
    store.roots |= roots
    kin.preload(store, copies := store.several(ids))
    for copy in copies:
        twins = kin.twins(store, copy)
        found.append(WithHolders(copy, twins if twins_will_do(copy, twins) else kin.holders(store, copy)))
    return found


def inside(db: Connection, folder: Copy, roots: Mapping[int, Root], now: datetime) -> list[Copy]:
    store, path = Copies(db, now), folder.experiment.path
    store.roots |= roots
    rows = store.rows(e.root_id == folder.root.id, e.gone_at.is_(None), e.id != folder.id, *below(db, path))
    return store.load(rows)


def at_or_below(db: Connection, root_id: int, path: str, *conditions: ColumnElement[bool]) -> list[int]:
    """The ids of the experiments in a folder, or else of the one that `path` is, or lies in."""
    query = select(e.id).where(e.root_id == root_id, *conditions).order_by(e.path)
    around = query.where(e.path.in_([path, *folders_above(path)]))
    return list(dict.fromkeys([*db.scalars(around), *db.scalars(query.where(*below(db, path)))]))


def troubled_at(db: Connection, root_id: int, path: str) -> list[int]:
    return at_or_below(db, root_id, path, e.state.in_(TROUBLED), e.excuse.is_(None))


def below(db: Connection, path: str) -> list[ColumnElement[bool]]:
    if path == ".":
        return []
    # SQLite's LIKE ignores case and the index. It sorts bytes, so a range is exact: "0" follows "/".
    if db.dialect.name == "sqlite":
        return [e.path > f"{path}/", e.path < f"{path}0"]
    return [func.starts_with(e.path, escape_path(f"{path}/"))]


def rescues(db: Connection, ids: Sequence[int], now: datetime) -> dict[int, Rescue]:
    return {copy.id: rescue(db, copy, others) for copy, others in with_holders(db, ids, {}, now)}


def rescue(db: Connection, copy: Copy, others: Sequence[Copy]) -> Rescue:
    found = advice.rescue(copy, others)
    return found if found.path else advice.with_store(found, outputs.showing(db, copy.id), copy)
