"""Opening the catalogue, and running transactions that outlast an outage."""

from __future__ import annotations

import copy
import json
import re
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

import structlog
from sqlalchemy import URL, Connection, Engine, create_engine, event, exc, func, make_url, select

from ingestd.catalogue import CatalogueError
from ingestd.catalogue.db import schema
from ingestd.system import logs, mounts
from ingestd.system.service import pause

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Transaction = Connection  # the name by which code that speaks no SQL hands one on

log = structlog.get_logger()
_DECISION_LOCK = 0x1A6E57E
_TURNED_AWAY = re.compile("authentication|password|does not exist|pg_hba")  # a wrong URL, not an outage


class Rejected(CatalogueError):
    """The database is well, and will not take these rows."""


class Outage(NamedTuple):
    seconds: float
    reason: str


class Catalogue:
    def __init__(self, url: str) -> None:
        self.url = _parsed(url)
        self.file = Path(self.url.database or "") if self.url.get_backend_name() == "sqlite" else None
        self.engine = _sqlite(self.url) if self.file else _postgresql(self.url)
        self.patience_s: float = 0  # how long to wait out an outage
        self.waited_at = 0.0  # when a thread last did so, on the monotonic clock
        self._waiting: dict[int, tuple[float, str]] = {}  # by thread: since when, and why
        self._writer = threading.Lock()
        self._reached = self._written = False

    def __str__(self) -> str:
        return str(self.file or self.url.set(query={}).render_as_string(hide_password=True))

    def open(self, create: bool = True) -> Catalogue:
        """Make sure that the schema is this release's."""
        if self.file:
            self.check_place()
            if not create and not self.file.exists():
                raise CatalogueError(
                    f"there is no catalogue at {self}; run `ingestd scan DIR`, or name one with --db"
                )
            try:
                self.file.parent.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise CatalogueError(
                    f"catalogue.url: cannot create {self.file.parent}: {error.strerror}"
                ) from None
        try:
            if self.read(schema.revision) != schema.HEAD:
                if self.file:
                    self.read(lambda db: db.connection.driver_connection.execute("PRAGMA journal_mode = WAL"))  # type: ignore[union-attr]
                self.write(schema.upgrade, self.file)
        except BaseException:
            self.close()
            raise
        return self

    def check_place(self) -> None:
        if self.file and (mount := mounts.serving(mounts.resolve(self.file)[0])[0]).is_share:
            raise CatalogueError(
                f"catalogue.url: {self.file} is on a {mount.kind} share, where SQLite corrupts; "
                "put it on a local disk, or use PostgreSQL"
            )

    def impatient(self) -> Catalogue:
        """The same catalogue, but an outage is an error at once."""
        other = copy.copy(self)
        other.patience_s = 0
        return other

    def outage(self) -> Outage | None:
        """The longest wait that is going on. A full disk can still take small writes, and answers reads."""
        longest = min(self._waiting.copy().values(), default=None)
        return Outage(time.monotonic() - longest[0], longest[1]) if longest else None

    def close(self) -> None:
        self.engine.dispose()

    def read(
        self,
        work: Callable[Concatenate[Connection, Arguments], Result],
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> Result:
        return self._run(False, lambda db: work(db, *args, **kwargs))

    def write(
        self,
        work: Callable[Concatenate[Connection, Arguments], Result],
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> Result:
        """Run `work` in one transaction. It may be run again, so it must change nothing else."""
        return self._run(True, lambda db: work(db, *args, **kwargs))

    @contextmanager
    def _transaction(self, writing: bool) -> Iterator[Connection]:
        if not (self.file and writing):
            with self.engine.begin() as db:
                yield db
            return
        # Our own threads queue here, since SQLite's lock has them poll, and lets one starve.
        with self._writer, self.engine.begin() as db:
            db.exec_driver_sql("BEGIN IMMEDIATE")
            yield db

    def _run(self, writing: bool, work: Callable[[Connection], Result]) -> Result:
        try:
            return self._outlast(writing, work)
        finally:
            self._waiting.pop(threading.get_ident(), None)

    def _outlast(self, writing: bool, work: Callable[[Connection], Result]) -> Result:
        began, delay, clashes = time.monotonic(), 0.1, 0
        while True:
            try:
                with self._transaction(writing) as db:
                    result = work(db)
            except (exc.DBAPIError, exc.TimeoutError, self.engine.dialect.loaded_dbapi.Error) as error:
                cause = getattr(error, "orig", error)
                reason = logs.scrubbed(str(cause).strip().partition("\n")[0])
                if str(getattr(cause, "sqlstate", "")).startswith("40") and clashes < 10:  # a deadlock
                    clashes += 1
                    continue
                if not (_is_outage(cause) or (self._written and _has_broken(cause))):
                    raise Rejected(f"the catalogue {self} answered: {reason}") from error
                turned_away = not self._reached and _TURNED_AWAY.search(reason)
                if turned_away or time.monotonic() - began >= self.patience_s:
                    raise CatalogueError(f"the catalogue {self} is not available: {reason}") from error
                if time.monotonic() - self.waited_at > 30:
                    log.warning("waiting for the catalogue", reason=reason)
                self.waited_at, self._waiting[threading.get_ident()] = time.monotonic(), (began, reason)
                pause(delay)
                delay = min(2 * delay, 3)
            else:
                self._reached, self._written = True, self._written or writing
                return result


def _is_outage(cause: BaseException) -> bool:
    if isinstance(cause, sqlite3.Error):
        name = getattr(cause, "sqlite_errorname", "")
        return name.startswith(
            ("SQLITE_BUSY", "SQLITE_LOCKED", "SQLITE_FULL", "SQLITE_IOERR", "SQLITE_PROTOCOL")
        )
    state = getattr(cause, "sqlstate", None)
    if state is None:  # the server never answered
        return type(cause).__name__ in (
            "OperationalError",
            "InterfaceError",
            "ConnectionTimeout",
            "TimeoutError",
        )
    # Connection, resources, locks, shutdown, system, and a read-only standby.
    return str(state).startswith(("08", "53", "55P03", "57", "58", "25006"))


def _has_broken(cause: BaseException) -> bool:
    """Damage, or lost rights. At the start that is a mistake to be told; later, no row is to blame."""
    name, state = (str(getattr(cause, key, "")) for key in ("sqlite_errorname", "sqlstate"))
    broken = ("SQLITE_CORRUPT", "SQLITE_NOTADB", "SQLITE_READONLY", "SQLITE_CANTOPEN")
    return name.startswith(broken) or state in ("XX001", "XX002", "42501")


def _parsed(url: str) -> URL:
    try:
        parsed = make_url(url)
    except (exc.ArgumentError, ValueError):
        parsed = None
    if parsed is None or parsed.drivername not in ("sqlite", "postgresql+psycopg") or not parsed.database:
        raise CatalogueError(
            "catalogue.url: must be sqlite:////path/catalogue.db or postgresql://user@host/database"
        )
    if parsed.drivername == "sqlite":
        return URL.create("sqlite", database=url.removeprefix("sqlite:///"))  # a ? or % is part of the name
    logs.hide([parsed.password or "", *parsed.normalized_query.get("password", ())])
    return parsed


def _as_text(value: Any) -> str:
    """Readers hand over JSON as text already."""
    return value if isinstance(value, str) else json.dumps(value)


def _sqlite(url: URL) -> Engine:
    # Transactions are begun by hand, so that a writer takes its lock first and never has to upgrade one.
    arguments = {"isolation_level": None, "timeout": 20}
    engine = create_engine(
        url, connect_args=arguments, json_serializer=_as_text, max_overflow=-1, pool_use_lifo=True
    )

    @event.listens_for(engine, "connect")
    def prepare(connection: sqlite3.Connection, _record: Any) -> None:
        connection.execute("PRAGMA foreign_keys = ON")
        connection.execute("PRAGMA journal_size_limit = 67108864")

    return engine


def _postgresql(url: URL) -> Engine:
    # A server that vanishes without a word must end in an error, not in a wait for good.
    defaults = {
        "connect_timeout": 5,
        "keepalives_idle": 20,
        "tcp_user_timeout": 60_000,
        "application_name": "ingestd",
    }
    arguments = {key: value for key, value in defaults.items() if key not in url.query}
    try:
        engine = create_engine(
            url,
            connect_args=arguments | {"client_encoding": "utf8"},
            json_serializer=_as_text,
            pool_pre_ping=True,
            max_overflow=20,
            pool_use_lifo=True,
        )
    except ImportError:
        raise CatalogueError(
            "catalogue.url: PostgreSQL needs ingestd's `postgres` extra; install it"
        ) from None

    @event.listens_for(engine, "connect")
    def prepare(connection: Any, _record: Any) -> None:
        connection.execute("SET TIME ZONE 'UTC'; SET jit = off", prepare=False)
        connection.commit()

    return engine


def lock(db: Connection) -> None:
    """One decision at a time, since each looks at twins in other roots. SQLite has one writer anyway."""
    if db.dialect.name == "postgresql":
        db.exec_driver_sql(f"SELECT pg_advisory_xact_lock({_DECISION_LOCK})")


def clock(db: Connection) -> datetime:
    """The time by which leases run: the server's, since the hosts that share it may disagree."""
    if db.dialect.name == "sqlite":
        return datetime.now(UTC)
    now: datetime = db.execute(select(func.clock_timestamp())).scalar_one()
    return now.astimezone(UTC)
