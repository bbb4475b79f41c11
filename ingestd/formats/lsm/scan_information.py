"""The tree of device settings: recording, tracks, lasers, channels, timers and markers."""

from __future__ import annotations

from functools import lru_cache
from struct import Struct
from typing import Any

from ingestd.findings import Damage
from ingestd.formats.binary import F64, I32, ByteReader, c_string
from ingestd.formats.lsm.scan_names import ENTRIES, LISTS

MAX_ENTRIES = 200_000
MAX_DEPTH = 16

ENTRY = Struct("<III")  # id, type, bytes of data
SUB_BLOCK, TEXT, INT32, DOUBLE = 0, 2, 4, 5
RECORDING, END = 0x10000000, 0xFFFFFFFF
_WHAT = "the scan information"
_STEP = 8192
_NAMES = ENTRIES | LISTS


def read_scan_information(file: ByteReader, start: int, recording: dict[str, Any]) -> int:
    """Fill `recording`, which keeps what came before any damage, and return where the block ends."""
    if file.unpack(ENTRY, start, _WHAT)[:2] != (RECORDING, SUB_BLOCK):
        raise Damage("lsm_block_invalid", f"{_WHAT} at byte {start:,} does not start with a recording")
    # The block states no length, and is the hottest loop of a first scan: hence the buffer of its own.
    base, data, at, held = start + ENTRY.size, b"", 0, 0
    parents: list[Any] = []
    block: Any = recording
    keep, entry_at, int_at, double_at, name_of = (
        recording.setdefault,
        ENTRY.unpack_from,
        I32.unpack_from,
        F64.unpack_from,
        _NAMES.get,
    )
    value: Any
    for _ in range(MAX_ENTRIES):
        if at + 12 > held:
            data = _refill(file, base := base + at, 12)
            at, held = 0, len(data)
        key, kind, size = entry_at(data, at)
        at += 12
        if at + size > held:
            data = _refill(file, base := base + at, size)
            at, held = 0, len(data)
        if kind == INT32 and size == 4:
            (value,) = int_at(data, at)
        elif kind == DOUBLE and size == 8:
            (value,) = double_at(data, at)
        elif kind == TEXT:
            value = c_string(data[at : at + size])
        elif kind != SUB_BLOCK:
            value = data[at : at + min(size, 256)].hex()
        else:
            if key == 0:
                raise Damage("lsm_block_invalid", f"{_WHAT} is zeroed from byte {base + at - 12:,} on")
            if key == END and not parents:
                return base + at
            block = parents.pop() if key == END else _descend(parents, block, key)
            keep, at = (block if isinstance(block, dict) else {}).setdefault, at + size
            continue
        # The first of a repeated id counts: writers give some ids two meanings.
        keep(name_of(key) or _unlisted(key), value)
        at += size
    raise Damage("limit_exceeded", f"{_WHAT} has more than the limit of {MAX_ENTRIES:,} entries")


@lru_cache(maxsize=4096)
def _unlisted(key: int) -> str:
    return f"0x{key:08x}"


def _descend(parents: list[Any], block: Any, key: int) -> Any:
    child: Any = [] if key in LISTS else {}
    if isinstance(block, dict):
        block.setdefault(_NAMES.get(key) or _unlisted(key), child)
    elif isinstance(child, dict):
        block.append(child)
    parents.append(block)
    if len(parents) > MAX_DEPTH:
        raise Damage("limit_exceeded", f"{_WHAT} nests deeper than the limit of {MAX_DEPTH}")
    return child


def _refill(file: ByteReader, offset: int, needed: int) -> bytes:
    return file.read(offset, max(needed, min(_STEP, file.size - offset)), _WHAT)
