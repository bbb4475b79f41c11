"""Finding experiments by their words, and by what they are like."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, date, datetime, time
from typing import Any, NamedTuple

from sqlalchemy import (
    ColumnElement,
    Connection,
    Double,
    Select,
    and_,
    cast,
    column,
    distinct,
    exists,
    false,
    func,
    select,
    table,
    true,
)

from ingestd.catalogue.db import tables as t
from ingestd.catalogue.db.database import Catalogue
from ingestd.catalogue.read.queries import ACKNOWLEDGED, IS_THERE, IS_WIPED, PAGE, SUMMARY, TWINS, Data, plain
from ingestd.catalogue.store import archives, profiles, roots
from ingestd.lifecycle.facts import Excuse
from ingestd.model import State, dimensions

e, p, r = t.experiments.c, t.profiles.c, t.roots.c

_NAMES = {"instrument": e.instrument, "operator": e.operator, "objective": e.objective, "group": e.group_name}
_MOST_VALUES = 5000
_MOST_WORDS = 8
_FEW = 3000  # with more matches, one pass over all rows is quicker than looking each up
_COPIES_SHOWN = 8
_USUAL_COPIES = 8  # few acquisitions have more
_MOST_LEADING = 3000  # rows; to sort out more takes as long as to group them all
_ALL = 2**62

ORDERS: dict[str, ColumnElement[Any]] = {
    "id": e.id,
    "state": e.state,
    "path": e.path,
    "format": e.format,
    "acquired": e.acquired_at,
    "dimensions": cast(p.size_x, Double) * p.size_y * p.size_z * p.size_c * p.size_t * p.size_p,
    "lines": e.wavelengths_nm,
    "size": e.size_bytes,
    **_NAMES,
}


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
    group: str = ""
    z_stack: bool = False
    time_series: bool = False
    tiles: bool = False
    acknowledged: bool = False


class Arrangement(NamedTuple):
    sort: str = "-id"  # a key of `ORDERS`, with a minus for the greatest first
    twins_as_one: bool = False
    page_size: int = PAGE


def _values(db: Connection, of: ColumnElement[str]) -> list[str]:
    # One step through the index for each value, where DISTINCT would read all of it.
    walk = select(func.min(of).label("value")).cte(recursive=True)
    following = select(func.min(of)).where(of > walk.c.value).scalar_subquery()
    walk = walk.union_all(select(following).where(walk.c.value.is_not(None)))
    return [value for value in db.scalars(select(walk.c.value).limit(_MOST_VALUES)) if value is not None]


def choices(db: Connection) -> dict[str, list[str]]:
    wavelengths = {word for words in _values(db, e.wavelengths_nm) for word in words.split()}
    named = {name: _values(db, of) for name, of in _NAMES.items()}
    return named | {
        "root": [row.name for row in roots.all_of(db)],
        "wavelength": sorted(wavelengths, key=float),
    }


def _having_words(db: Connection, typed: str) -> ColumnElement[bool]:
    """Each may be a part of a word. What has no profile yet is known by its path alone."""
    words = profiles.searchable(typed).split()[:_MOST_WORDS]
    is_sqlite = db.dialect.name == "sqlite"
    match = and_(*((func.instr if is_sqlite else func.strpos)(p.words, word) > 0 for word in words))
    # Slower row by row, but the form that PostgreSQL's index serves.
    like = (p.words.contains(word, autoescape=True) for word in words)
    probe = select(p.experiment_id).where(match if is_sqlite else and_(*like))
    threes = dict.fromkeys(
        word[at : at + 3].replace('"', '""') for word in words for at in range(len(word) - 2)
    )
    if threes and profiles.has_word_table(db):
        index = table("profile_words", column("rowid"), column("profile_words"))
        probe = probe.join_from(index, t.profiles, index.c.rowid == p.experiment_id)
        probe = probe.where(index.c.profile_words.match(" ".join(f'"{three}"' for three in threes)))
    in_path = (e.path.icontains(word, autoescape=True) for word in typed.split()[:_MOST_WORDS])
    bare = select(e.id).where(~exists().where(p.experiment_id == e.id), *in_path)
    if len(found := db.scalars(probe.limit(_FEW)).all()) < _FEW:
        return e.id.in_([*found, *db.scalars(bare.limit(_FEW))])
    # Among so many, an earlier release's rows can wait the minutes until they have theirs.
    arriving = db.scalars(bare.where(e.state == State.ARRIVING).limit(_FEW)).all()
    return match | e.id.in_(arriving) if arriving else match


def _conditions(db: Connection, wanted: Filter) -> list[ColumnElement[bool]]:
    named = {"state": e.state, "format": e.format, **_NAMES}
    conditions = [of == value for name, of in named.items() if (value := getattr(wanted, name))]
    flags = {
        "z_stack": p.size_z > 1,
        "time_series": p.size_t > 1,
        "tiles": p.is_tiled,
        "acknowledged": ACKNOWLEDGED,
    }
    conditions += [condition for name, condition in flags.items() if getattr(wanted, name)]
    if wanted.wavelength:
        lists = [words for words in _values(db, e.wavelengths_nm) if wanted.wavelength in words.split()]
        conditions.append(e.wavelengths_nm.in_(lists))
    if wanted.root:
        conditions.append(e.root_id == select(r.id).where(r.name == wanted.root).scalar_subquery())
    if wanted.since:
        conditions.append(e.acquired_at >= datetime.combine(wanted.since, time.min, UTC))
    if wanted.until:
        conditions.append(e.acquired_at <= datetime.combine(wanted.until, time.max, UTC))
    if db.dialect.name == "sqlite" and wanted.state in ("", State.OK):
        # With no statistics it would go by an index, row by row, even for what most rows have.
        conditions = [func.likely(condition) for condition in conditions]
    return [*conditions, _having_words(db, wanted.q)] if profiles.searchable(wanted.q).strip() else conditions


def _among(wanted: ColumnElement[Any], *clauses: ColumnElement[Any]) -> Select[*tuple[Any, ...]]:
    """A query on experiments, with their profiles only if `clauses` need them."""
    needs_profiles = t.profiles in select(*clauses).columns_clause_froms
    return select(wanted).select_from(
        t.experiments.outerjoin(t.profiles) if needs_profiles else t.experiments
    )


def search(catalogue: Catalogue, wanted: Filter, page: int, arrangement: Arrangement) -> Data:
    """The count and the page can each pass over all rows, so they are made side by side."""
    conditions, (_, as_one, size) = catalogue.read(_conditions, wanted), arrangement
    count = _among(func.count(distinct(TWINS)) if as_one else func.count(), *conditions).where(*conditions)
    with ThreadPoolExecutor(1, "count") as beside:
        counting = beside.submit(catalogue.read, lambda db: db.scalar(count) or 0)
        rows, total = catalogue.read(_page, conditions, page, arrangement), counting.result()
    return {"total": total, "page": page, "pages": max(1, -(-total // size)), "experiments": rows}


def _page(
    db: Connection, conditions: Sequence[ColumnElement[bool]], page: int, arrangement: Arrangement
) -> list[Data]:
    sort, as_one, size = arrangement
    keys = _keys(db, conditions, sort, as_one, (page - 1) * size, size)
    return _rows(db, _speakers(db, keys, conditions) if as_one else keys)


def _keys(
    db: Connection, conditions: Sequence[ColumnElement[bool]], sort: str, as_one: bool, skip: int, size: int
) -> Sequence[int]:
    """Of one page. Twins as one stand where the first of them would."""
    by, down, key = ORDERS[sort.removeprefix("-")], sort.startswith("-"), TWINS if as_one else e.id
    matching = _among(key, by, *conditions).where(*conditions)

    def ordered(by: ColumnElement[Any]) -> Select[*tuple[Any, ...]]:
        return matching.order_by((by.desc() if down else by.asc()).nulls_last(), key)

    if not as_one:
        return db.scalars(ordered(by).limit(size).offset(skip)).all()
    # The first pages need not wait for all groups.
    if (enough := _USUAL_COPIES * (skip + size)) <= _MOST_LEADING:
        leading = db.scalars(ordered(by).limit(enough)).all()
        if len(keys := list(dict.fromkeys(leading))) >= skip + size or len(leading) < enough:
            return keys[skip : skip + size]
    if db.dialect.name == "sqlite" and by is e.acquired_at:
        # It goes along its index, keeps the first of each, and stops. The limit keeps the inner order.
        in_order = ordered(by).limit(_ALL).subquery()
        return db.scalars(select(in_order).distinct().limit(size).offset(skip)).all()
    grouped = ordered(func.max(by) if down else func.min(by)).group_by(key)
    return db.scalars(grouped.limit(size).offset(skip)).all()


def _speakers(db: Connection, keys: Sequence[int], conditions: Sequence[ColumnElement[bool]]) -> list[int]:
    """The copy that stands for each acquisition: one that matches, and if possible a whole one.

    If all are gone, it is the one that was missed, since that has a person's note of where the data went.
    """
    matches = func.coalesce(and_(true(), *conditions), false())
    copies = _among(e.acquisition_id, *conditions).add_columns(e.id).where(e.acquisition_id.in_(keys))
    worst_first = copies.order_by(
        matches,
        IS_THERE.element,
        e.state == State.OK,
        e.excuse.is_(None),
        e.excuse.is_not_distinct_from(Excuse.ARCHIVED),
        e.id.desc(),
    )
    best: dict[int, int] = dict(db.execute(worst_first).all())
    return [best.get(key, -key) for key in keys]


def _rows(db: Connection, ids: Sequence[int]) -> list[Data]:
    sizes = p.size_x, p.size_y, p.size_z, p.size_c, p.size_t, p.size_p
    query = SUMMARY.outerjoin(t.profiles).add_columns(
        IS_THERE, p.serial_number, p.duration_s, p.is_tiled, *sizes
    )
    rows = {row["id"]: row for row in plain(db.execute(query.where(e.id.in_(ids))))}
    families = [row["acquisition_id"] for row in rows.values()]
    twins = select(
        e.acquisition_id, e.id, r.name.label("root"), e.path, e.state, IS_WIPED, e.excuse, IS_THERE
    ).join_from(t.experiments, t.roots)
    copies = defaultdict(list)
    for twin in db.execute(
        twins.where(e.acquisition_id.in_(families)).order_by(e.gone_at.is_not(None), e.id)
    ):
        copies[twin.acquisition_id].append(twin)
    archived = archives.of_experiments(db, ids)
    for row in rows.values():
        row["archives"] = archived[row["id"]]
        others = [twin for twin in copies[row["acquisition_id"]] if twin.id != row["id"]]
        row["twins"], row["twin_count"] = plain(others[:_COPIES_SHOWN]), len(others)
        row["copy_count"] = row["exists"] + sum(twin.exists for twin in others)
        row["dimensions"] = row["size_x"] and dimensions(*(row[size.name] for size in sizes), 1)
    return [rows[id] for id in ids if id in rows]
