"""Writing many rows quickly. Statement by statement, SQLAlchemy would be most of a first scan."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import chain, count
from typing import Any, NamedTuple, TypeVar

from sqlalchemy import Column, Connection, Table, func, select

from ingestd.catalogue.db.types import Moment, sqlite_moment
from ingestd.model import digest

Item = TypeVar("Item")
Values = Sequence[Any]

_MOST_PARAMETERS = 999  # which every build of SQLite takes
_WELL_KNOWN = 10_000  # rows, from which on the plans no longer change


def slices(items: Sequence[Item], size: int = 500) -> Iterator[Sequence[Item]]:
    """Pieces small enough for an IN list."""
    return (items[start : start + size] for start in range(0, len(items), size))


def fields_of(table: Table, kind: type[NamedTuple]) -> list[Column[Any]]:
    """The columns that make a record of this kind."""
    return [table.c[name] for name in kind._fields]


def path_key(root_id: int, path: str) -> int:
    """Stands for a path in an index, which cannot hold a long one. Two paths can have the same."""
    return digest((root_id, path))


class Ids:
    """Keys for rows that are yet to be inserted."""

    def __init__(self, db: Connection, table: Table, expected: int = 1) -> None:
        self._db, self._table, self.expected = db, table, expected
        self._spare: Iterator[int] = iter(())

    def take(self) -> int:
        if (id := next(self._spare, None)) is not None:
            return id
        if self._db.dialect.name == "sqlite":  # we hold its only write lock
            self._spare = count((self._db.scalar(select(func.max(self._table.c.id))) or 0) + 1)
        else:
            numbers = select(func.nextval(f"{self._table.name}_id_seq"))
            series = func.generate_series(1, max(self.expected, 1))
            self._spare, self.expected = iter(self._db.scalars(numbers.select_from(series)).all()), 1
        return next(self._spare)


def keep_statistics(db: Connection, *tables: Table) -> None:
    """A first scan outruns autovacuum, and plans made for empty tables then read all rows for each batch."""
    if db.dialect.name == "postgresql":
        known = db.exec_driver_sql(
            f"SELECT reltuples FROM pg_class WHERE oid = '{tables[0].name}'::regclass"
        ).scalar_one()
        if known < _WELL_KNOWN and db.scalar(select(tables[0].c.id).offset(int(2 * known) + 300).limit(1)):
            db.exec_driver_sql(f"ANALYZE (SKIP_LOCKED) {', '.join(table.name for table in tables)}")


class Inserts:
    """New rows for one table: records of one kind, each with the same further columns."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._names: tuple[str, ...] = ()
        self._rows: list[Values] = []

    def add(self, record: NamedTuple | None = None, /, **columns: Any) -> None:
        """A field that the table has no column for is left out, and so is one that `columns` replaces."""
        if not self._rows:
            self._names = (*(record._fields if record else ()), *columns)
        self._rows.append((*(record or ()), *columns.values()))

    def write(self, db: Connection) -> None:
        if not self._rows:
            return
        table, rows, self._rows = self._table, self._rows, []
        given = dict(zip(self._names, zip(*rows, strict=True), strict=True))
        columns = {name: values for name, values in given.items() if name in table.c}
        if "id" in columns and columns["id"][0] is None:  # the database numbers these
            del columns["id"]
        listed, values = ", ".join(f'"{name}"' for name in columns), _converted(db, table, columns)
        if db.dialect.name == "sqlite":
            _insert_in_groups(db, f"INSERT INTO {table.name} ({listed}) VALUES ", values)
            return
        driver: Any = db.connection.driver_connection
        with driver.cursor() as cursor, cursor.copy(f"COPY {table.name} ({listed}) FROM STDIN") as copy:
            for row in values:
                copy.write_row(row)


def _insert_in_groups(db: Connection, start: str, rows: list[tuple[Any, ...]]) -> None:
    """SQLite's driver lets go of the GIL for each statement, and the readers' threads then keep it."""
    marks, size = f"({', '.join('?' * len(rows[0]))})", _MOST_PARAMETERS // len(rows[0])
    whole = len(rows) - len(rows) % size
    if groups := [tuple(chain.from_iterable(group)) for group in slices(rows[:whole], size)]:
        db.exec_driver_sql(start + ", ".join([marks] * size), groups)
    if rest := rows[whole:]:
        db.exec_driver_sql(start + marks, rest)


class Updates:
    """Changed rows of one table. Only the columns that differ are written, which spares the indexes."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._groups: dict[tuple[tuple[str, ...], tuple[str, ...]], list[Values]] = {}

    def add(self, old: NamedTuple, new: NamedTuple, **key: Any) -> None:
        if changed := {name: b for name, a, b in zip(new._fields, old, new, strict=True) if a != b}:
            self.set(changed, **key)

    def set(self, values: Mapping[str, Any], **key: Any) -> None:
        self._groups.setdefault((tuple(values), tuple(key)), []).append((*values.values(), *key.values()))

    def write(self, db: Connection) -> None:
        is_sqlite = db.dialect.name == "sqlite"
        mark = "?" if is_sqlite else "%s"
        for (names, key), rows in self._groups.items():
            settings, where = (
                join.join(f'"{name}" = {mark}' for name in part)
                for join, part in ((", ", names), (" AND ", key))
            )
            if not is_sqlite:  # as its keys have it
                where = where.replace('"path" = %s', 'md5("path") = md5(%s)')
            values = _converted(
                db, self._table, dict(zip((*names, *key), zip(*rows, strict=True), strict=True))
            )
            db.exec_driver_sql(f"UPDATE {self._table.name} SET {settings} WHERE {where}", values)
        self._groups = {}


def _converted(db: Connection, table: Table, given: Mapping[str, Values]) -> list[tuple[Any, ...]]:
    columns = list(given.values())
    for index, name in enumerate(given):
        kind = table.c[name].type
        convert: Callable[[Any], Any] | None = getattr(kind, "convert", None)
        if isinstance(kind, Moment) and db.dialect.name == "sqlite":
            convert = sqlite_moment
        if convert:
            # Most columns repeat a few values.
            known = {value: None if value is None else convert(value) for value in set(columns[index])}
            columns[index] = list(map(known.__getitem__, columns[index]))
    return list(zip(*columns, strict=True))
