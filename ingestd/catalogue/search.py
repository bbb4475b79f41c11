"""Finding experiments: by what they are like, and by what a person calls them."""

from __future__ import annotations

import os
from datetime import UTC, date, datetime, time
from pathlib import Path
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Connection, func, select

from ingestd.catalogue import CatalogueError, bulk, roots
from ingestd.catalogue import tables as t
from ingestd.catalogue.queries import PAGE, SUMMARY, Data, plain
from ingestd.lifecycle.facts import Experiment
from ingestd.text import folders_above

e, r = t.experiments.c, t.roots.c

_NAMES = ("instrument", "operator", "objective")
_MOST_VALUES = 5000


class Filter(NamedTuple):
    q: str = ""
    root: str = ""
    state: str = ""
    format: str = ""
    instrument: str = ""
    operator: str = ""
    objective: str = ""
    wavelength: str = ""
    since: date | None = None
    until: date | None = None


def _values(db: Connection, name: str) -> list[str]:
    # One step through the index for each value, where DISTINCT would read all of it.
    walk = select(func.min(e[name]).label("value")).cte(recursive=True)
    following = select(func.min(e[name])).where(e[name] > walk.c.value).scalar_subquery()
    walk = walk.union_all(select(following).where(walk.c.value.is_not(None)))
    return [value for value in db.scalars(select(walk.c.value).limit(_MOST_VALUES)) if value is not None]


def choices(db: Connection) -> dict[str, list[str]]:
    wavelengths = {word for words in _values(db, "wavelengths_nm") for word in words.split()}
    named = {name: _values(db, name) for name in _NAMES}
    return named | {
        "root": [row.name for row in roots.all_of(db)],
        "wavelength": sorted(wavelengths, key=float),
    }


def _conditions(db: Connection, wanted: Filter) -> list[ColumnElement[bool]]:
    conditions = [
        e[name] == value for name in ("state", "format", *_NAMES) if (value := getattr(wanted, name))
    ]
    # These columns have few values, so matching those is far cheaper than matching every row.
    values = {name: _values(db, name) for name in _NAMES} if wanted.q else {}
    for word in wanted.q.split()[:8]:
        contains: Any = (
            e.path.contains if db.dialect.name == "sqlite" else e.path.icontains
        )  # its LIKE ignores case
        condition = contains(word, autoescape=True)
        for name, held in values.items():
            if matches := [value for value in held if word.casefold() in value.casefold()]:
                condition |= e[name].in_(matches)
        conditions.append(condition)
    if wanted.wavelength:
        lists = [words for words in _values(db, "wavelengths_nm") if wanted.wavelength in words.split()]
        conditions.append(e.wavelengths_nm.in_(lists))
    if wanted.root:
        conditions.append(e.root_id == select(r.id).where(r.name == wanted.root).scalar_subquery())
    if wanted.since:
        conditions.append(e.acquired_at >= datetime.combine(wanted.since, time.min, UTC))
    if wanted.until:
        conditions.append(e.acquired_at <= datetime.combine(wanted.until, time.max, UTC))
    return conditions


def search(db: Connection, wanted: Filter, page: int) -> Data:
    conditions = _conditions(db, wanted)
    ids = db.scalars(
        select(e.id).where(*conditions).order_by(e.id.desc()).limit(PAGE).offset((page - 1) * PAGE)
    ).all()
    total = len(ids)
    if page > 1 or total == PAGE:
        total = db.scalar(select(func.count()).select_from(t.experiments).where(*conditions)) or 0
    rows = db.execute(SUMMARY.where(e.id.in_(ids)).order_by(e.id.desc()))
    return {"total": total, "page": page, "pages": max(1, -(-total // PAGE)), "experiments": plain(rows)}


class Named(NamedTuple):
    experiment: Experiment
    inside: str | None  # the path within it, if that is what was named


def resolve(db: Connection, name: str) -> Named:
    """What a person means by a path, by root/path, by the end of one, or by an id."""
    real, tail = Path(os.path.realpath(name)), name.rstrip("/")
    attempts: list[tuple[ColumnElement[bool], str | None]] = []
    for root in roots.all_of(db):
        paths = [str(real.relative_to(root.path))] if real.is_relative_to(root.path) else []
        paths += [tail.removeprefix(f"{root.name}/")] if tail.startswith(f"{root.name}/") else []
        for path in paths:
            for folder in (path, *folders_above(path)):
                inside = None if folder == path else path.removeprefix(f"{folder}/")
                attempts.append(((e.root_id == root.id) & (e.path == folder), inside))
    attempts += [(e.path == tail, None), (e.path.endswith(f"/{tail}", autoescape=True), None)]
    attempts += [(e.id == int(name), None)] if name.isdecimal() and len(name) < 18 else []
    for condition, inside in attempts:
        rows = db.execute(select(*bulk.fields_of(t.experiments, Experiment)).where(condition).limit(2)).all()
        if len(rows) > 1:
            raise CatalogueError(f"more than one experiment is called {name}; give its full path")
        if rows:
            return Named(Experiment(*rows[0]), inside)
    raise CatalogueError(f"{name} is not in the catalogue; `ingestd check` judges a path without it")


def find(db: Connection, name: str) -> Experiment:
    return resolve(db, name).experiment
