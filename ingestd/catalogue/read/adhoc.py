"""A person's own query, on a connection that cannot write."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any

from ingestd.catalogue import CatalogueError
from ingestd.catalogue.db.database import Catalogue

Answer = tuple[list[str], Iterator[Sequence[Any]]]

_READING = {sqlite3.SQLITE_SELECT, sqlite3.SQLITE_READ, sqlite3.SQLITE_FUNCTION, sqlite3.SQLITE_RECURSIVE}
_PRAGMAS = {
    "table_info",
    "table_xinfo",
    "table_list",
    "index_list",
    "index_info",
    "integrity_check",
    "quick_check",
}


@contextmanager
def run(catalogue: Catalogue, query: str) -> Iterator[Answer]:
    """The names of the columns, and the rows as they come."""
    try:
        with (_sqlite if catalogue.file else _postgresql)(catalogue) as cursor:
            cursor.execute(query)
            yield [column[0] for column in cursor.description or ()], iter(cursor)
    except (catalogue.engine.dialect.loaded_dbapi.Error, UnicodeError) as error:
        reason = str(error).strip().partition("\n")[0]
        hint = "" if query.lstrip().lower().startswith("select") else "; `sql` runs one query, and only reads"
        raise CatalogueError(f"the query failed: {reason}{hint}") from None


def _authorise(action: int, name: str | None, *_: Any) -> int:
    # Read-only mode alone would still let ATTACH and VACUUM INTO create files.
    allowed = action in _READING or (action == sqlite3.SQLITE_PRAGMA and name in _PRAGMAS)
    # Table-valued functions such as json_each announce themselves as an update of the schema.
    return (
        sqlite3.SQLITE_OK
        if allowed or (action, name) == (sqlite3.SQLITE_UPDATE, "sqlite_master")
        else sqlite3.SQLITE_DENY
    )


@contextmanager
def _sqlite(catalogue: Catalogue) -> Iterator[Any]:
    assert catalogue.file
    with closing(
        sqlite3.connect(f"{catalogue.file.as_uri()}?mode=ro", uri=True, isolation_level=None)
    ) as connection:
        connection.set_authorizer(_authorise)
        yield connection.cursor()


@contextmanager
def _postgresql(catalogue: Catalogue) -> Iterator[Any]:
    with catalogue.engine.connect() as db:
        db.exec_driver_sql("SET TRANSACTION READ ONLY")
        driver: Any = db.connection.driver_connection
        # A named cursor takes a single query, so none can end the transaction and start another.
        with driver.cursor(name="query") as cursor:
            cursor.itersize = 2000
            yield cursor
