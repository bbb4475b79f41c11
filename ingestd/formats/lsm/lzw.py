"""How much of an LZW strip is sound. The decoder trusts each code, and one past its table can crash it."""

from __future__ import annotations

import numpy as np

_CLEAR, _END = 256, 257

# After a clear code each code adds one entry to the table, so every code's width and place is known.
_HIGHEST = 257 + np.arange(4096)
_WIDTHS = np.searchsorted([511, 1023, 2047], _HIGHEST, "right") + 9
_ENDS = np.cumsum(_WIDTHS)
_STARTS, _MASKS = _ENDS - _WIDTHS, (1 << _WIDTHS) - 1
_RUN_BYTES = int(_ENDS[-1]) // 8 + 4


def sound_length(stored: bytes) -> int:
    """The number of bytes before the first impossible code."""
    if len(stored) < 2 or int.from_bytes(stored[:2]) >> 7 != _CLEAR:
        return 0
    at, bits = 9, 8 * len(stored)
    # Writers clear a table when it is full, so a strip of many short runs is no writer's.
    for _ in range(len(stored) // 64 + 16):
        window = np.frombuffer(
            stored[at // 8 : at // 8 + _RUN_BYTES].ljust(_RUN_BYTES, b"\0"), "uint8"
        ).astype("int64")
        count = int(np.searchsorted(_ENDS, bits - at, "right"))
        byte, skip = np.divmod(_STARTS[:count] + at % 8, 8)
        words = window[byte] << 16 | window[byte + 1] << 8 | window[byte + 2]
        codes = words >> (24 - skip - _WIDTHS[:count]) & _MASKS[:count]
        stops = np.flatnonzero((codes == _CLEAR) | (codes == _END) | (codes > _HIGHEST[:count]))
        if not len(stops):
            return len(stored) if count < len(_ENDS) else (at + int(_ENDS[-1])) // 8
        stop = stops[0]
        if codes[stop] == _END:
            return (at + int(_ENDS[stop]) + 7) // 8
        if codes[stop] != _CLEAR:
            return (at + int(_STARTS[stop]) + 7) // 8
        at += int(_ENDS[stop])
    return at // 8
