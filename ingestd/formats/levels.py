"""A few figures for a channel, from a sample of its pixels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

SHARE = 0.005  # of a large image, which keeps the quick check under 1%
LEAST_DECODED = 256 << 10  # bytes of a small one: a single chunk can lie beside the specimen
_MOST_VALUES = 1 << 18


class Levels(NamedTuple):
    background: float
    bright: float
    saturated_share: float | None


def of(blocks: Sequence[NDArray[Any]], bits: int | None = None) -> Levels | None:
    values = np.concatenate([block.ravel() for block in blocks]) if blocks else np.empty(0)
    values = values[:: values.size // _MOST_VALUES * 2 + 1]  # an odd step, which no row's length divides
    if not values.size or values.dtype.kind != "u":
        return None
    values.sort(kind="stable")  # a radix sort, for 16 bits
    top = 2 ** min(bits or 64, 8 * values.itemsize) - 1
    saturated = 1 - int(np.searchsorted(values, values.dtype.type(top))) / values.size
    return Levels(float(values[values.size // 4]), float(values[values.size * 995 // 1000]), saturated)


def merged(parts: Sequence[Levels]) -> Levels:
    backgrounds, brights, shares = zip(*parts, strict=True)
    return Levels(float(np.median(backgrounds)), max(brights), float(np.mean(shares)))
