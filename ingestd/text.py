"""Names and metadata come from outside. These make them safe to store and to show."""

from __future__ import annotations

import math
import os
import re
import unicodedata
from collections.abc import Iterable, Mapping
from datetime import date
from decimal import Decimal
from typing import Any

_NEEDS_ESCAPE = re.compile(r"[\udc80-\udcff]|\\(?=x(?:[89a-f][0-9a-f]|5c))")
_ESCAPE = re.compile(r"\\x([89a-f][0-9a-f]|5c)")
_SURROGATE = re.compile(r"[\ud800-\udfff]")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
_DIGITS = re.compile(r"([0-9]{1,18})")


def escape_path(path: str) -> str:
    r"""Spell bytes that are not UTF-8 as ``\xNN``, in a way that `unescape_path` undoes."""
    if path.isascii() and "\\" not in path:
        return path
    return _NEEDS_ESCAPE.sub(lambda match: f"\\x{ord(match[0]) & 0xFF:02x}", path)


def unescape_path(text: str) -> str:
    if "\\" not in text:
        return text
    return _ESCAPE.sub(lambda match: "\\" if match[1] == "5c" else chr(0xDC00 + int(match[1], 16)), text)


def storable(text: str) -> str:
    """Text that is valid UTF-8 and has no NUL, which PostgreSQL refuses."""
    if not text.isascii():
        text = _SURROGATE.sub(lambda match: f"\\x{ord(match[0]) & 0xFF:02x}", text)
    return text.replace("\0", "")


def one_line(value: object) -> str:
    """Text that cannot move a terminal's cursor or start a new line in a message."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], storable(str(value)))


def jsonable(value: Any) -> Any:
    """Plain data that any JSON parser takes."""
    if isinstance(value, str):
        return storable(value)
    if isinstance(value, float | Decimal):
        return (
            None
            if not math.isfinite(value)
            else float(value)
            if isinstance(value, float) or value % 1
            else int(value)
        )
    if isinstance(value, int | None):
        return value
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, bytes):
        return value.hex()
    if isinstance(value, Mapping) or hasattr(value, "_asdict"):
        fields = value if isinstance(value, Mapping) else value._asdict()
        return {storable(str(key)): jsonable(item) for key, item in fields.items()}
    return [jsonable(item) for item in value] if isinstance(value, Iterable) else storable(str(value))


def natural(text: str) -> list[tuple[int, int, str]]:
    """A sort key that puts ``tp-2`` before ``tp-10``."""
    parts = _DIGITS.split(text)
    return [(0, int(part), "") if index % 2 else (1, 0, part) for index, part in enumerate(parts)]


def human_size(size: float | None) -> str:
    size = float(size or 0)
    for unit in ("B", "KiB", "MiB", "GiB", "TiB"):
        if size < 1024:
            return f"{size:.0f} B" if unit == "B" else f"{size:.1f} {unit}"
        size /= 1024
    return f"{size:.1f} PiB"


def human_duration(seconds: float) -> str:
    units = ((2 * 3600, 3600, "h"), (120, 60, "min"), (1, 1, "s"), (-math.inf, 0.001, "ms"))
    size, unit = next((size, unit) for least, size, unit in units if seconds >= least)
    return f"{rounded(seconds / size)} {unit}"


def rounded(value: float) -> str:
    """To three digits, and 1000 is not "1e+03"."""
    return f"{float(f'{value:.3g}'):g}"


def placed(path: str, message: str) -> str:
    """A finding about the whole experiment has no path worth printing."""
    return message if path == "." else f"{path}: {message}"


def parent(path: str) -> str:
    """Of a path below a root. The root itself is "."."""
    return path.rpartition("/")[0] or "."


def last_name(path: str) -> str:
    return path.rpartition("/")[2]


def joined(folder: str, path: str) -> str:
    return path if folder == "." else folder if path == "." else f"{folder}/{path}"


def is_within(path: str, folder: str) -> bool:
    """Whether `path` is `folder`, or lies below it."""
    return folder in (".", path) or path.startswith(f"{folder}/")


def within(path: str, folder: str) -> str:
    """The rest of a path that `is_within` the folder."""
    return "." if path == folder else path if folder == "." else path[len(folder) + 1 :]


def folders_above(path: str) -> list[str]:
    """Of a path below a root, the nearest first. The last is ".", the root itself."""
    parts = [] if path == "." else path.split("/")
    return ["/".join(parts[:count]) or "." for count in reversed(range(len(parts)))]


def folders_holding(paths: Iterable[str]) -> set[str]:
    """All that lie above any of these paths."""
    parents = {path.rpartition("/")[0] or "." for path in paths}
    return parents.union(*map(folders_above, parents))


def composed(path: str) -> str:
    """The name as all but a Mac spell it: a copy made by one has its accents decomposed."""
    return path if path.isascii() else unicodedata.normalize("NFC", path)


def folded(name: str) -> str:
    """As Windows and a Mac compare names."""
    return composed(name).casefold()


def other_spelling(path: str) -> str | None:
    """The same name with its accents in the other form, if it has any."""
    if path.isascii():
        return None
    spellings = (unicodedata.normalize(form, path) for form in ("NFC", "NFD"))
    return next((spelling for spelling in spellings if spelling != path), None)


def manifest_line(sha256: str, path: str) -> bytes:
    """As `sha256sum` writes and reads it."""
    name = os.fsencode(path)
    escaped = name.replace(b"\\", b"\\\\").replace(b"\n", b"\\n").replace(b"\r", b"\\r")
    return b"\\" * (escaped != name) + sha256.encode() + b"  " + escaped + b"\n"


def dated(prefix: str, day: date, number: int) -> str:
    """A folder's name, such as `ingestd-aside-2025-01-31`, with `-2` after it for the second of that day."""
    return f"{prefix}{day:%Y-%m-%d}" + f"-{number}" * (number > 1)


def counted(number: int, noun: str) -> str:
    """Such as "1 file" and "2,000 files"."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


def shown_history(experiment: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """Its history, the newest first, in which the wipe is not called "missing" either."""
    entries = list(experiment["history"])
    last = next((at for at, entry in enumerate(entries) if entry["kind"] == "missing"), None)
    if last is not None and experiment["state"] == "missing":
        entries[last] = {**entries[last], "kind": shown_state(experiment)}
    return entries


def shown_state(experiment: Mapping[str, Any]) -> str:
    """Its state as people read it. What was rightly wiped from a PC is stored as missing or broken."""
    if experiment["wiped"]:
        return "archived" if experiment["excuse"] == "archived" else "wiped"
    return str(experiment["state"])


def archived_words(archive: Mapping[str, Any]) -> str:
    return f"archived at {archive['label']} on {archive['recorded_at']:%Y-%m-%d}"
