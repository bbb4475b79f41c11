"""Copying a whole catalogue into an empty one, of either kind, and comparing the two.

Values travel as they are stored, past the column types that would tidy them. The copy is one transaction,
which commits only if it then equals the source as that is by then. So a write to the source in between
undoes the copy, and is not lost.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from hashlib import blake2b
from typing import Any, NamedTuple

from sqlalchemy import JSON, Column, Connection, MetaData, Table, Text, cast, exc, func, inspect, select
from sqlalchemy import table as named_table
from sqlalchemy.types import TypeEngine

from ingestd.catalogue import CatalogueError
from ingestd.catalogue.db import bulk
from ingestd.catalogue.db import tables as t
from ingestd.catalogue.db.database import Catalogue, clock
from ingestd.catalogue.db.types import Moment, Record
from ingestd.catalogue.store import profiles, roots
from ingestd.lifecycle.facts import JobState
from ingestd.system import ownership

_AT_ONCE = 500
_PASSES = 3  # over each row: to copy it, and to read it on either side

Advance = Callable[[int], None]


class Copied(NamedTuple):
    rows: dict[str, int]  # by table
    left_behind: list[str]  # tables and columns that somebody else has added


class TableDigest(NamedTuple):
    rows: int
    digest: int  # a sum, since the two databases sort text differently


def copy(source: Catalogue, target: Catalogue, progress: Callable[[int, int], None]) -> Copied:
    source.read(_refuse_if_in_use)
    if source.url == target.url or _is_a_file_of(source, target):
        raise CatalogueError(f"{target} is the catalogue itself; name a new, empty one")
    if not target.file or target.file.exists():
        target.read(_refuse_if_filled, target)  # before an upgrade can change what it holds
    done, total = 0, _PASSES * source.read(_count)

    def advance(rows: int) -> None:
        nonlocal done
        progress(done := done + rows, total)

    def fill(db: Connection) -> dict[str, int]:
        _refuse_if_filled(db, target)
        source.read(_pour, db, advance)
        copied, original = _tallies(db, advance), source.read(_tallies_at_one_time, advance)
        if differing := [name for name in original if copied[name] != original[name]]:
            raise CatalogueError(
                f"the copy differs from {source} in {', '.join(differing)}, so it was undone; "
                "stop all that writes to the catalogue, and try again"
            )
        source.read(_refuse_if_in_use)
        _make_ready(db)
        return {name: tally.rows for name, tally in copied.items()}

    return Copied(target.open().write(fill), source.read(_foreign))


def _is_a_file_of(source: Catalogue, target: Catalogue) -> bool:
    if not (source.file and target.file):
        return False
    own = (f"{source.file.resolve()}{ending}" for ending in ("", "-wal", "-shm", "-journal"))
    return str(target.file.resolve()) in own


def _refuse_if_in_use(db: Connection) -> None:
    now, j = clock(db), t.jobs.c
    working = select(j.owner).where(j.state == JobState.RUNNING, j.lease_until > now, j.owner.is_not(None))
    owners = [str(root.owner) for root in roots.all_of(db) if roots.is_watched(root, now)]
    if owners := owners or [owner for owner in db.scalars(working) if not ownership.is_dead(owner)]:
        raise CatalogueError(
            f"the catalogue is in use by {ownership.describe(owners[0])}, whose further work the copy "
            "would lack; stop that first"
        )


def _table_names(db: Connection) -> list[str]:
    """But for those that hold rows in an empty catalogue."""
    names = sorted(inspect(db).get_table_names())
    return [name for name in names if not name.startswith(("alembic_version", "profile_words"))]


def _refuse_if_filled(db: Connection, target: Catalogue) -> None:
    for name in _table_names(db):
        if db.scalar(select(1).select_from(named_table(name)).limit(1)):
            raise CatalogueError(
                f"{target} already holds data, in the table {name}; name an empty one. Nothing was changed"
            )


def _foreign(db: Connection) -> list[str]:
    found = []
    for name in _table_names(db):
        if (ours := t.metadata.tables.get(name)) is None:
            found.append(name)
        else:
            columns = (column["name"] for column in inspect(db).get_columns(name))
            found += (f"{name}.{column}" for column in columns if column not in ours.c and column != "row_id")
    return found


def _count(db: Connection) -> int:
    return sum(db.scalar(select(func.count()).select_from(table)) or 0 for table in t.metadata.sorted_tables)


def _as_stored(table: Table) -> Table:
    def plain(kind: TypeEngine[Any]) -> TypeEngine[Any]:
        return kind if isinstance(kind, Moment) else getattr(kind, "impl", kind)

    return Table(table.name, MetaData(), *(Column(column.name, plain(column.type)) for column in table.c))


def _batches(db: Connection, table: Table, advance: Advance) -> Iterator[Sequence[Record]]:
    columns = (cast(one, Text) if isinstance(one.type, JSON) else one for one in _as_stored(table).c)
    try:
        with db.execute(select(*columns).execution_options(yield_per=_AT_ONCE)) as rows:
            for batch in rows.partitions():
                yield batch
                advance(len(batch))
    except (TypeError, ValueError) as error:  # SQLite takes whatever was typed into it
        raise CatalogueError(f"{table.name} holds a value of the wrong kind ({error}); correct it") from None


def _freeze(db: Connection) -> None:
    """All that is read from here on is of one moment."""
    is_sqlite = db.dialect.name == "sqlite"
    db.exec_driver_sql("BEGIN" if is_sqlite else "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")


def _pour(source: Connection, target: Connection, advance: Advance) -> None:
    _freeze(source)
    for table in t.metadata.sorted_tables:
        inserts = bulk.Inserts(_as_stored(table))
        for batch in _batches(source, table, advance):
            for row in batch:
                inserts.add(**row._asdict())
            try:
                inserts.write(target)
            except (exc.DBAPIError, target.dialect.loaded_dbapi.Error) as error:
                reason = " ".join(str(getattr(error, "orig", error)).splitlines()[:2])
                raise CatalogueError(
                    f"the target did not take {table.name}, and stays empty: {reason}"
                ) from None


def _tallies_at_one_time(db: Connection, advance: Advance) -> dict[str, TableDigest]:
    _freeze(db)
    return _tallies(db, advance)


def _tallies(db: Connection, advance: Advance) -> dict[str, TableDigest]:
    tallies = {}
    for table in t.metadata.sorted_tables:
        spellings = [_one_json if isinstance(column.type, JSON) else _one_value for column in table.c]
        rows = digest = 0
        for batch in _batches(db, table, advance):
            rows += len(batch)
            for row in batch:
                text = ascii([spelt(value) for spelt, value in zip(spellings, row, strict=True)])
                digest += int.from_bytes(blake2b(text.encode(), digest_size=16).digest())
        tallies[table.name] = TableDigest(rows, digest)
    return tallies


def _one_value(value: Any) -> Any:
    if isinstance(value, float):
        return value + 0.0  # SQLite has no negative zero
    return value.isoformat() if isinstance(value, datetime) else value


def _one_json(text: str) -> str:
    """PostgreSQL keeps neither the order of keys nor the spelling of numbers."""

    def number(digits: str) -> float:
        return float(digits) + 0.0

    return json.dumps(json.loads(text, parse_int=number, parse_float=number), sort_keys=True)


def _make_ready(db: Connection) -> None:
    """What each database keeps beside the rows."""
    if profiles.has_word_table(db):
        db.exec_driver_sql("INSERT INTO profile_words (profile_words) VALUES ('rebuild')")
    if db.dialect.name == "postgresql":
        for table in t.metadata.sorted_tables:
            if "id" in table.c:
                db.execute(select(func.setval(f"{table.name}_id_seq", func.max(table.c.id))))
        db.exec_driver_sql(f"ANALYZE {', '.join(t.metadata.tables)}")
