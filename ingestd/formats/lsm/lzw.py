"""Decoding LZW a table at a time, so that a strip of any size takes little memory.

The library's decoder trusts each code, and one past its table can crash it. So the codes are walked first,
which also finds the clear codes, at which decoding can start anew.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from imagecodecs import lzw_decode

_CLEAR, _END = 256, 257

# After a clear code each code adds one entry to the table, so every code's width and place is known.
_HIGHEST = 257 + np.arange(4096)
_WIDTHS = np.searchsorted([511, 1023, 2047], _HIGHEST, "right") + 9
_ENDS = np.cumsum(_WIDTHS)
_STARTS, _MASKS = _ENDS - _WIDTHS, (1 << _WIDTHS) - 1
_BYTES, _SKIPPED = np.divmod(_STARTS + np.arange(8)[:, None], 8)  # for each bit that a table can start at
_SHIFTS = 32 - _SKIPPED - _WIDTHS
_RUN_BYTES = int(_ENDS[-1]) // 8 + 4


class Restart(NamedTuple):
    """A place just after a clear code."""

    decoded: int = 0
    bit: int = 9


def pieces(
    read: Callable[[int, int], bytes], length: int, mark: Restart, size: int
) -> Iterator[tuple[Restart, bytes]]:
    """What a strip of `length` bytes decodes to from `mark` on, up to `size` or its first impossible code."""
    if length < 2 or (not mark.decoded and int.from_bytes(read(0, 2)) >> 7 != _CLEAR):
        return
    # Writers clear a table when it is full, so a strip of many short runs is no writer's.
    for _ in range(length // 64 + 16):
        start, skip = divmod(mark.bit, 8)
        if mark.decoded >= size or start >= length:
            return
        stored = read(start, min(_RUN_BYTES, length - start))
        count, is_cleared = _walk(stored, skip)
        bits, width = int(_STARTS[count]), int(_WIDTHS[count])
        codes = int.from_bytes(stored) >> (8 * len(stored) - skip - bits) & ((1 << bits) - 1)
        # Without an end code after it, the library gets the last code wrong.
        alone = _packed((_CLEAR << bits | codes) << width | _END, 9 + bits + width) + bytes(4)
        most = count * (count + 1) // 2  # each code is at most a byte longer than the one before
        data = bytes(lzw_decode(alone, out=min(size - mark.decoded, most))) if count else b""
        yield mark, data
        if not is_cleared:
            return
        mark = Restart(mark.decoded + len(data), mark.bit + bits + width)


def _packed(codes: int, bits: int) -> bytes:
    return (codes << -bits % 8).to_bytes((bits + 7) // 8)


def _walk(stored: bytes, skip: int) -> tuple[int, bool]:
    """How many sound codes follow the first `skip` bits, and whether a clear code follows those."""
    count = int(np.searchsorted(_ENDS[:-1], 8 * len(stored) - skip, "right"))
    words = np.ndarray(len(stored), ">u4", stored + bytes(3), strides=(1,))  # one at each byte
    codes = words.take(_BYTES[skip, :count]) >> _SHIFTS[skip, :count] & _MASKS[:count]
    stops = np.flatnonzero((codes == _CLEAR) | (codes == _END) | (codes > _HIGHEST[:count]))
    return (int(stops[0]), codes[stops[0]] == _CLEAR) if len(stops) else (count, False)
