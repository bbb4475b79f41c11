"""Column types that take whatever a file can hold, and mean the same on SQLite and PostgreSQL."""

from __future__ import annotations

import json
import math
from collections.abc import Callable
from datetime import UTC, datetime
from enum import StrEnum
from typing import Any

from sqlalchemy import BigInteger, DateTime, Dialect, Double, Integer, Row, Text, TypeDecorator

from ingestd.findings import Finding
from ingestd.lifecycle.facts import Trouble
from ingestd.model import Volume
from ingestd.text import escape_path, storable, unescape_path

Record = Row[*tuple[Any, ...]]
Id = BigInteger().with_variant(Integer, "sqlite")  # only INTEGER makes a key SQLite's row id


class _Converting(TypeDecorator[Any]):
    cache_ok = True
    convert: Callable[[Any], Any]

    def process_bind_param(self, value: Any, dialect: Dialect) -> Any:
        return None if value is None else self.convert(value)


class Prose(_Converting):
    impl = Text
    cache_ok = True
    convert = staticmethod(storable)


class Label(_Converting):
    """Short enough for an index. The whole text stays in `metadata`."""

    impl = Text
    cache_ok = True
    convert = staticmethod(lambda text: storable(text[:300]))


class FilePath(_Converting):
    impl = Text
    cache_ok = True
    convert = staticmethod(escape_path)

    def process_result_value(self, value: Any, dialect: Dialect) -> Any:
        return None if value is None else unescape_path(value)


class Real(_Converting):
    impl = Double
    cache_ok = True
    convert = staticmethod(lambda number: number if math.isfinite(number) else None)


class Big(_Converting):
    """A number from a file, which may not fit even 64 bits."""

    impl = BigInteger
    cache_ok = True
    convert = staticmethod(lambda number: max(-(2**63), min(number, 2**63 - 1)))


class Choice(_Converting):
    """An enum, stored as its word."""

    impl = Text
    cache_ok = True
    convert = staticmethod(str)

    def __init__(self, kind: type[StrEnum]) -> None:
        super().__init__()
        self.kind = kind
        self._members = {member.value: member for member in kind}

    def process_result_value(self, value: Any, dialect: Dialect) -> Any:
        return self._members.get(value)


class Texts(_Converting):
    """A few texts as a JSON list, and NULL for none."""

    impl = Text
    cache_ok = True
    convert = staticmethod(lambda texts: json.dumps(texts) if texts else None)

    def process_result_value(self, value: Any, dialect: Dialect) -> Any:
        return tuple(json.loads(value or "[]"))


class Findings(_Converting):
    impl = Text
    cache_ok = True
    convert = staticmethod(json.dumps)

    def process_result_value(self, value: Any, dialect: Dialect) -> Any:
        return value and tuple(Finding.from_json(fields) for fields in json.loads(value))


class Troubles(_Converting):
    impl = Text
    cache_ok = True
    convert = staticmethod(lambda troubles: json.dumps(troubles, default=datetime.isoformat))

    def process_result_value(self, value: Any, dialect: Dialect) -> Any:
        return tuple(
            Trouble(path, stamp, datetime.fromisoformat(since), tuple(map(Finding.from_json, findings)))
            for path, stamp, since, findings in json.loads(value)
        )


class VolumeText(_Converting):
    impl = Text
    cache_ok = True
    convert = staticmethod(lambda volume: json.dumps(volume._asdict()))

    def process_result_value(self, value: Any, dialect: Dialect) -> Any:
        return value and Volume(**json.loads(value))


class Moment(TypeDecorator[datetime]):
    impl = DateTime(timezone=True)
    cache_ok = True

    def process_bind_param(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        return value and value.astimezone(UTC)

    def process_result_value(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        if value is None or value.tzinfo:
            return value and value.astimezone(UTC)
        return datetime.combine(value, value.time(), UTC)  # several times as quick as `replace`


def sqlite_moment(value: datetime) -> str:
    """What `Moment` stores in SQLite, for writes that go past SQLAlchemy."""
    return value.isoformat(" ", "microseconds")[:26]
