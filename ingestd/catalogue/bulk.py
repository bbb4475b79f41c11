"""Writing many rows quickly. Statement by statement, SQLAlchemy would be most of a first scan."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import count
from typing import Any, TypeVar

from sqlalchemy import Connection, Table, func, select

from ingestd.catalogue.types import Moment, sqlite_moment

Item = TypeVar("Item")
Values = Sequence[Any]

_WELL_KNOWN = 10_000  # rows, from which on the plans no longer change


def slices(items: Sequence[Item], size: int = 500) -> Iterator[Sequence[Item]]:
    """Pieces small enough for an IN list."""
    return (items[start : start + size] for start in range(0, len(items), size))


def new_ids(db: Connection, table: Table, wanted: int) -> Iterator[int]:
    if not wanted:
        return iter(())
    if db.dialect.name == "sqlite":  # we hold its only write lock
        return count((db.scalar(select(func.max(table.c.id))) or 0) + 1)
    numbers = select(func.nextval(f"{table.name}_id_seq")).select_from(func.generate_series(1, wanted))
    return iter(db.scalars(numbers).all())


def keep_statistics(db: Connection, *tables: Table) -> None:
    """A first scan outruns autovacuum, and plans made for empty tables then read all rows for each batch."""
    if db.dialect.name == "postgresql":
        known = db.exec_driver_sql(
            f"SELECT reltuples FROM pg_class WHERE oid = '{tables[0].name}'::regclass"
        ).scalar_one()
        if known < _WELL_KNOWN and db.scalar(select(tables[0].c.id).offset(int(2 * known) + 300).limit(1)):
            db.exec_driver_sql(f"ANALYZE (SKIP_LOCKED) {', '.join(table.name for table in tables)}")


def insert(db: Connection, table: Table, names: Sequence[str], rows: Sequence[Values]) -> None:
    if not rows:
        return
    listed = ", ".join(f'"{name}"' for name in names)
    values = _converted(db, table, names, rows)
    if db.dialect.name == "sqlite":
        db.exec_driver_sql(
            f"INSERT INTO {table.name} ({listed}) VALUES ({', '.join('?' * len(names))})", values
        )
        return
    driver: Any = db.connection.driver_connection
    with driver.cursor() as cursor, cursor.copy(f"COPY {table.name} ({listed}) FROM STDIN") as copy:
        for row in values:
            copy.write_row(row)


def update(db: Connection, table: Table, names: Sequence[str], rows: Sequence[Values]) -> None:
    """Each row holds the values of `names`, and then its id."""
    if rows:
        mark = "?" if db.dialect.name == "sqlite" else "%s"
        settings = ", ".join(f'"{name}" = {mark}' for name in names)
        values = _converted(db, table, [*names, "id"], rows)
        db.exec_driver_sql(f"UPDATE {table.name} SET {settings} WHERE id = {mark}", values)


def _converted(
    db: Connection, table: Table, names: Sequence[str], rows: Sequence[Values]
) -> list[tuple[Any, ...]]:
    columns: list[Sequence[Any]] = list(zip(*rows, strict=True))
    for index, name in enumerate(names):
        kind = table.c[name].type
        convert: Callable[[Any], Any] | None = getattr(kind, "convert", None)
        if isinstance(kind, Moment) and db.dialect.name == "sqlite":
            convert = sqlite_moment
        if convert:
            # Most columns repeat a few values.
            known = {value: None if value is None else convert(value) for value in set(columns[index])}
            columns[index] = list(map(known.__getitem__, columns[index]))
    return list(zip(*columns, strict=True))
