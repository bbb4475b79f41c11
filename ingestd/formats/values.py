"""JSON as instruments write it, and forgiving access to what it holds."""

from __future__ import annotations

import json
import math
import re
from contextlib import suppress
from datetime import datetime
from typing import Any, NamedTuple

import orjson

from ingestd.findings import Damage, Finding
from ingestd.text import storable

MAX_JSON_BYTES = 16 << 20
MAX_JSON_DEPTH = 64

_COMPACT_TIME = re.compile(r"(\d{4}-\d\d-\d\d)_(\d\d)(\d\d)(\d\d)")
_GBK_PAIRS = re.compile(rb"(?:[\x81-\xfe][\x80-\xfe]){2}|[\xa1-\xbf][\xa1-\xfe]")
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"')


class Document(NamedTuple):
    value: Any
    guessed_encoding: str | None

    def findings(self, path: str) -> list[Finding]:
        if self.guessed_encoding is None:
            return []
        return [Finding.of("text_encoding_guessed", path, f"is not Unicode; read as {self.guessed_encoding}")]


def parse_json(raw: bytes) -> Document:
    if len(raw) > MAX_JSON_BYTES:
        raise Damage("limit_exceeded", f"the JSON is larger than the limit of {MAX_JSON_BYTES:,} bytes")
    try:
        text, guess = _decode(raw)
        _limit_depth(text)
        with suppress(orjson.JSONDecodeError):  # it is quick, and strict
            return Document(orjson.loads(text), guess)
        return Document(json.loads(text.rstrip("\0\x1a \r\n\t"), strict=False), guess)
    except ValueError as error:
        cause = "it is empty or all zeros" if not raw.strip(b"\0") else error
        raise Damage("metadata_invalid", f"is not valid JSON: {cause}") from None


def _decode(raw: bytes) -> tuple[str, str | None]:
    encoding = json.detect_encoding(raw)
    try:
        return raw.decode(encoding), None
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise
    # An accent stands alone between ASCII letters, while Chinese text is a run of high byte pairs.
    if _GBK_PAIRS.search(raw):
        try:
            return raw.decode("gbk"), "GBK"
        except UnicodeDecodeError:
            pass
    return raw.decode("cp1252", "replace"), "cp1252"


def _limit_depth(text: str) -> None:
    raw = text.encode("utf-8", "surrogatepass")
    if _too_deep(raw) and _too_deep(_STRING.sub(b"", raw)):
        raise Damage("limit_exceeded", f"the JSON nests deeper than the limit of {MAX_JSON_DEPTH}")


def _too_deep(raw: bytes) -> bool:
    brackets = raw.translate(bytes.maketrans(b"{}", b"[]"), _NOT_BRACKETS)
    for _ in range(MAX_JSON_DEPTH):
        inner_removed = brackets.replace(b"[]", b"")
        if len(inner_removed) == len(brackets):
            return brackets.count(b"[") > MAX_JSON_DEPTH
        brackets = inner_removed
    return bool(brackets)


def to_json(value: Any) -> str:
    """JSON that both databases accept: no NaN, no NUL and no lone surrogate."""
    with suppress(orjson.JSONEncodeError):
        if b"\\u0000" not in (text := orjson.dumps(value)):
            return text.decode()
    return json.dumps(_cleaned(value), separators=(",", ":"))


def from_json(text: str) -> Any:
    """Of our own writing, which the quick parser takes unless it has a NaN or a lone surrogate."""
    with suppress(orjson.JSONDecodeError):
        return orjson.loads(text)
    return json.loads(text)


def _cleaned(value: Any) -> Any:
    if isinstance(value, dict):
        return {storable(str(key)): _cleaned(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_cleaned(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return storable(value) if isinstance(value, str) else value


def table(value: Any, *keys: str) -> dict[str, Any]:
    """The object at `keys`, or an empty one."""
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return value if isinstance(value, dict) else {}


def items(value: Any) -> list[Any]:
    return value if isinstance(value, list) else []


def tables(value: Any) -> list[dict[str, Any]]:
    """The objects of a list. A single object counts as a list of one."""
    return [value] if isinstance(value, dict) else [item for item in items(value) if isinstance(item, dict)]


def number(value: Any, scale: float = 1.0) -> float | None:
    if value is None or isinstance(value, bool):
        return None
    try:
        result = float(value) * scale
    except (TypeError, ValueError, OverflowError):
        return None
    return result if math.isfinite(result) else None


def positive(value: Any, scale: float = 1.0) -> float | None:
    """A size or wavelength. Writers say "unknown" with 0, -1 or 1e-19."""
    result = number(value, scale)
    return result if result is not None and result > 1e-9 else None


def integer(value: Any) -> int | None:
    result = number(value)
    return int(result) if result is not None and result.is_integer() and abs(result) < 2**53 else None


def label(value: Any) -> str | None:
    if isinstance(value, str):
        return value.strip() or None
    return None if (result := number(value)) is None else f"{result:.15g}"


def flag(value: Any) -> bool | None:
    if isinstance(value, str):
        return value.strip().lower() in ("true", "1", "on", "yes")
    return None if value is None else bool(value)


def moment(value: Any) -> datetime | None:
    """A date and time, with a zone if the text has one."""
    if not isinstance(value, str):
        return None
    text = value.strip()
    if "_" in text:
        text = _COMPACT_TIME.sub(r"\1T\2:\3:\4", text)
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        return None
