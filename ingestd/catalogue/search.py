"""Finding experiments: by what they are like, and by what a person calls them."""

from __future__ import annotations

import os
from datetime import UTC, date, datetime, time
from pathlib import Path
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Connection, func, select

from ingestd.catalogue import CatalogueError, roots
from ingestd.catalogue import tables as t
from ingestd.catalogue.queries import PAGE, SUMMARY, Data, plain
from ingestd.catalogue.types import Record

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


def find(db: Connection, name: str) -> Record:
    """The experiment that a person means by a path, by root/path, by the end of one, or by its id."""
    real = Path(os.path.realpath(name))
    places = []
    for root in roots.all_of(db):
        if real.is_relative_to(root.path):
            inside = real.relative_to(root.path)
            places += [(root.id, str(path)) for path in (inside, *inside.parents)]
        if name.startswith(f"{root.name}/"):
            places.append((root.id, name.removeprefix(f"{root.name}/").rstrip("/")))
    everything, tail = select(t.experiments), name.rstrip("/")
    attempts = [(e.root_id == root_id) & (e.path == path) for root_id, path in places]
    attempts += [e.path == tail, e.path.endswith(f"/{tail}", autoescape=True)]
    attempts += [e.id == int(name)] if name.isdecimal() and len(name) < 18 else []
    for condition in attempts:
        rows = db.execute(everything.where(condition).limit(2)).all()
        if len(rows) > 1:
            raise CatalogueError(f"more than one experiment is called {name}; give its full path")
        if rows:
            return rows[0]
    raise CatalogueError(f"{name} is not in the catalogue; `ingestd check` judges a path without it")
