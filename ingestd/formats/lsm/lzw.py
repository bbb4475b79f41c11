"""Decoding LZW a piece at a time, so that a strip of any size takes little memory.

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
_RUN_BYTES = int(_ENDS[-1]) // 8 + 4
_PIECE_BYTES = 32 << 10  # six tables
_MOST_DECODED = 64 << 20  # by a piece: a full table gives up to 4096² / 2 bytes


class Mark(NamedTuple):
    """A place just after a clear code."""

    decoded: int = 0
    bit: int = 9


def pieces(
    read: Callable[[int, int], bytes], length: int, mark: Mark, size: int
) -> Iterator[tuple[Mark, bytes]]:
    """What a strip of `length` bytes decodes to from `mark` on, up to `size` or its first impossible code."""
    if length < 2 or (not mark.decoded and int.from_bytes(read(0, 2)) >> 7 != _CLEAR):
        return
    while mark.decoded < size and (count := min(_PIECE_BYTES, length - mark.bit // 8)) > 0:
        bits = 8 * count - mark.bit % 8
        codes = _CLEAR << bits | int.from_bytes(read(mark.bit // 8, count)) & ((1 << bits) - 1)
        sound = _walk(_packed(codes, bits + 9), bits + 9, is_last=mark.bit // 8 + count == length)
        # Without an end code after it, the library gets the last code wrong.
        ended = codes >> (bits + 9 - sound.bits) << sound.next_width | _END
        stored = _packed(ended, sound.bits + sound.next_width) + bytes(4)
        data = bytes(lzw_decode(stored, out=min(size - mark.decoded, _MOST_DECODED)))
        yield mark, data
        if not sound.goes_on:
            return
        mark = Mark(mark.decoded + len(data), mark.bit + sound.bits - 9)


def _packed(codes: int, bits: int) -> bytes:
    return (codes << -bits % 8).to_bytes((bits + 7) // 8)


class _Sound(NamedTuple):
    bits: int
    next_width: int = 9
    goes_on: bool = False  # it ends in a clear code, and the next piece starts there


def _walk(stored: bytes, bits: int, is_last: bool) -> _Sound:
    at = 9
    # Writers clear a table when it is full, so a strip of many short runs is no writer's.
    for _ in range(len(stored) // 64 + 16):
        window = np.frombuffer(
            stored[at // 8 : at // 8 + _RUN_BYTES].ljust(_RUN_BYTES, b"\0"), "uint8"
        ).astype("int64")
        count = int(np.searchsorted(_ENDS[:-1], bits - at, "right"))
        byte, skip = np.divmod(_STARTS[:count] + at % 8, 8)
        words = window[byte] << 16 | window[byte + 1] << 8 | window[byte + 2]
        codes = words >> (24 - skip - _WIDTHS[:count]) & _MASKS[:count]
        stops = np.flatnonzero((codes == _CLEAR) | (codes == _END) | (codes > _HIGHEST[:count]))
        if not len(stops) and count < len(_ENDS) - 1 and not is_last:
            return _Sound(at, goes_on=True)
        stop = stops[0] if len(stops) else count
        if stop == count or codes[stop] != _CLEAR:
            return _Sound(at + int(_STARTS[stop]), int(_WIDTHS[stop]))
        at += int(_ENDS[stop])
    return _Sound(at)
