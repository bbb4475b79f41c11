"""Zeros in a camera's frames. A sensor's offset keeps its noise above zero, so they were never measured.

Whether there is such a floor is taken from the image itself.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ingestd.findings import some

LEAST_VOXELS = 256
_DIM = 8  # noise that comes this close to zero also reaches it
_ENOUGH = 1 << 20  # voxels, to judge the floor by
_NOISY = 5  # distinct values, of which a mask has fewer


class Floor:
    def __init__(self) -> None:
        self.lit = self._dim = 0
        self._values: set[float] = set()

    def add(self, block: NDArray[Any]) -> None:
        lit = block[block != 0]
        self.lit, self._dim = self.lit + lit.size, self._dim + int(np.count_nonzero(lit <= _DIM))
        if not self.is_noisy:
            self._values.update(lit[:: lit.size // 256 + 1].tolist())

    @property
    def is_noisy(self) -> bool:
        return len(self._values) >= _NOISY

    @property
    def is_clear(self) -> bool:
        return self.is_noisy and self._dim <= self.lit / 1000


class Frames:
    """Counts the zeros of each frame of a stack, from blocks that come in any order."""

    def __init__(self, depth: int, area: int) -> None:
        self._area, self._zeros = area, np.zeros(depth, "int64")
        self._blank_block = False
        self.floor = Floor()

    def add(self, z: int, block: NDArray[Any]) -> None:
        """`block` has the axes z, y, x, and no padding."""
        zeros = 0 if block.min(initial=1) > 0 else block.size - np.count_nonzero(block)  # `min` is faster
        # The odd dead pixel is not worth counting frame by frame.
        counted = zeros >= min(LEAST_VOXELS, block[0].size)
        if counted:
            self._zeros[z : z + len(block)] += [part.size - np.count_nonzero(part) for part in block]
            self._blank_block |= zeros == block.size >= LEAST_VOXELS
        if self.floor.lit < (_ENOUGH if counted else _ENOUGH // 16):
            self.floor.add(block[:, : max(1, _ENOUGH // block[:, 0].size)])

    def loss(self, first: int = 0, written: int | None = None) -> str | None:
        """Words for what is lost, with frames numbered from `first`.

        With `written`, the stack may end anywhere in its last chunk, which holds the frames up to that one.
        """
        zeros, area = self._zeros, self._area
        if written is not None:
            zeros = zeros[: len(np.trim_zeros(zeros[:written] - area, "b")) or written]
        if zeros.sum() < LEAST_VOXELS:
            return None
        blank = zeros == area
        if blank.all():
            return "all its frames are zeros"
        lost = np.zeros_like(blank)
        if self.floor.is_clear:
            # A fault of the sensor is the same in every frame, and small. A lone frame cannot show the first.
            faulty = min(zeros.min(), area // (8 if len(zeros) > 1 else 64))
            in_all = self._blank_block and zeros.min() == zeros.max()
            lost = blank | (zeros - faulty >= LEAST_VOXELS) | in_all
        elif zeros[~blank].max() < (area / 2 if self.floor.is_noisy else 1):  # a mask's frames have both
            lost = blank
        return _words((first + np.flatnonzero(lost)).tolist(), int(zeros[lost].sum())) if lost.any() else None


def _words(frames: Sequence[int], voxels: int) -> str:
    return f"{voxels:,} voxels are zeros, at z = {some(frames[:5], len(frames))}"
