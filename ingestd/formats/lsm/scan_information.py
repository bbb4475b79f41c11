"""The tree of device settings: recording, tracks, lasers, channels, timers and markers."""

from __future__ import annotations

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


def read_scan_information(file: ByteReader, start: int, recording: dict[str, Any]) -> int:
    """Fill `recording`, which keeps what came before any damage, and return where the block ends."""
    if file.unpack(ENTRY, start, _WHAT)[:2] != (RECORDING, SUB_BLOCK):
        raise Damage("lsm_block_invalid", f"{_WHAT} at byte {start:,} does not start with a recording")
    # The block states no length, and is the hottest loop of a first scan: hence the buffer of its own.
    base, data, at = start + ENTRY.size, b"", 0
    parents: list[Any] = []
    block: Any = recording
    for _ in range(MAX_ENTRIES):
        if at + 12 > len(data):
            base, data, at = base + at, _refill(file, base + at, 12), 0
        key, kind, size = ENTRY.unpack_from(data, at)
        at += 12
        if at + size > len(data):
            base, data, at = base + at, _refill(file, base + at, size), 0
        value: Any
        if kind == DOUBLE and size == 8:
            (value,) = F64.unpack_from(data, at)
        elif kind == INT32 and size == 4:
            (value,) = I32.unpack_from(data, at)
        elif kind == TEXT:
            value = c_string(data[at : at + size])
        elif kind != SUB_BLOCK:
            value = data[at : at + min(size, 256)].hex()
        elif key == END:
            if not parents:
                return base + at
            block, at = parents.pop(), at + size
            continue
        elif key == 0:
            raise Damage("lsm_block_invalid", f"{_WHAT} is zeroed from byte {base + at - 12:,} on")
        else:
            value = [] if key in LISTS else {}
        at += size
        if isinstance(block, dict):
            # The first of a repeated id counts: writers give some ids two meanings.
            block.setdefault(ENTRIES.get(key) or LISTS.get(key) or f"0x{key:08x}", value)
        elif isinstance(value, dict):
            block.append(value)
        if kind == SUB_BLOCK:
            parents.append(block)
            block = value
            if len(parents) > MAX_DEPTH:
                raise Damage("limit_exceeded", f"{_WHAT} nests deeper than the limit of {MAX_DEPTH}")
    raise Damage("limit_exceeded", f"{_WHAT} has more than the limit of {MAX_ENTRIES:,} entries")


def _refill(file: ByteReader, offset: int, needed: int) -> bytes:
    return file.read(offset, max(needed, min(_STEP, file.size - offset)), _WHAT)
