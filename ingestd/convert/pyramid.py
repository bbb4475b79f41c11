"""Streaming one image into all the levels of its pyramid."""

from __future__ import annotations

import threading
import zlib
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple, Protocol, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from ingestd.convert.plan import Box, C, Level, Size, children, chunks, in_order, parent, plan, sizes, within
from ingestd.formats.image import Grain, Image, Region
from ingestd.model import digest

Item = TypeVar("Item")
Pixels = NDArray[Any]

_SAMPLED_CHUNKS, _SAMPLED_VALUES = 128, 1 << 17  # a channel, for its display range
_SUMS = {"uint8": "uint16", "int8": "int16", "uint16": "uint32", "int16": "int32"}


def halve(block: Pixels, axes: tuple[int, ...]) -> Pixels:
    """The mean of each cell, rounded. A last odd row stands for itself."""
    total, exact = block, _SUMS.get(block.dtype.name)
    for axis in axes:
        if total.shape[axis] % 2:
            total = np.concatenate([total, total.take([-1], axis)], axis)
        before = (slice(None),) * axis
        total = np.add(
            total[(*before, slice(0, None, 2))], total[(*before, slice(1, None, 2))], dtype=exact or "float64"
        )
    if exact is None:
        return total / (1 << len(axes))
    total += 1 << len(axes) >> 1
    total >>= len(axes)
    return total


@dataclass
class _Gathering:
    pixels: Pixels
    awaited: int


class Shard(Protocol):
    def add(self, place: Size, block: Pixels) -> None: ...


OpenShard = Callable[
    [int, Level, Size], AbstractContextManager[Shard]
]  # by the level's number, and the index


class Effort(NamedTuple):
    threads: int
    verify: bool = True
    tick: Callable[[int], None] = lambda size: None  # told of each piece of the source that is dealt with

    def each(self, items: Iterable[Item], work: Callable[[Item], int]) -> None:
        """In parallel, but with no thread far ahead, since what it finishes waits in memory for the rest."""
        with ThreadPoolExecutor(self.threads, "convert") as pool:
            running: deque[Future[int]] = deque()
            for item in items:
                running.append(pool.submit(work, item))
                if len(running) > self.threads + 1:
                    self.tick(running.popleft().result())
            for future in running:
                self.tick(future.result())


def checksum(blocks: Iterable[Pixels], before: int = 0) -> int:
    for block in blocks:
        before = zlib.crc32(np.ascontiguousarray(block).data, before)
    return before


class Pyramid:
    """It keeps a checksum of each shard's pixels, so that verifying needs no second read of the source."""

    def __init__(self, image: Image, effort: Effort, flat: bool = False) -> None:
        self.image, self.effort = image, effort
        self.dtype = np.dtype(image.dtype).newbyteorder("<")
        self.levels = plan(image, self.dtype.itemsize, flat)
        self.checksums: dict[tuple[int, Size], int] = {}
        self._by_chunk = image.grain() is Grain.CUBES and not flat
        self._has_ranges = not flat  # a TIFF has no place for them
        self._lock = threading.Lock()
        self._gathering: dict[tuple[int, Size], _Gathering] = {}
        self._samples: list[list[Pixels]] = [[] for _ in range(image.shape[C])]
        full = self.levels[0]
        count = (
            prod(-(-size // step) for size, step in zip(full.shape, full.chunk, strict=True))
            // image.shape[C]
        )
        self._sample_every = -(-count // _SAMPLED_CHUNKS)
        self._sample_size = _SAMPLED_VALUES // min(count, _SAMPLED_CHUNKS) // max(1, image.shape[C] // 32)

    def write(self, open_shard: OpenShard) -> None:
        def from_source(index: Size) -> int:
            self._write(open_shard, 0, index, self._source_of(index))
            return self.bytes_in(index)

        self.effort.each(in_order(self.levels), from_source)

    def bytes_in(self, index: Size) -> int:
        return prod(sizes(self.levels[0].box(index))) * self.dtype.itemsize

    def source_is_as_read(self) -> bool:
        full = self.levels[0]
        return all(
            checksum(map(self._source_of(index), (box for _, box in chunks(full, sizes(full.box(index))))))
            == self.checksums[0, index]
            for index in full.shards()
        )

    def _read(self, box: Box) -> Pixels:
        return self.image.read(cast("Region", box)).astype(self.dtype, copy=False)

    def _source_of(self, index: Size) -> Callable[[Box], Pixels]:
        """Gives the source's pixels for a chunk of this shard."""
        box = self.levels[0].box(index)
        return (
            (lambda inner: self._read(within(box, inner))) if self._by_chunk else self._read(box).__getitem__
        )

    def _write(
        self, open_shard: OpenShard, number: int, index: Size, block_at: Callable[[Box], Pixels]
    ) -> None:
        level, box = self.levels[number], self.levels[number].box(index)
        coarser = self._coarser(number, index) if number + 1 < len(self.levels) else None
        so_far = 0
        with open_shard(number, level, index) as shard:
            for place, inner in chunks(level, sizes(box)):
                block = np.ascontiguousarray(block_at(inner))
                shard.add(place, block)
                if number == 0 and self._has_ranges:
                    self._sample(index, place, block)
                if self.effort.verify:
                    so_far = checksum([block], so_far)
                if coarser is not None:
                    axes = self.levels[number + 1].halved
                    half = (
                        slice(p.start // 2, -(-p.stop // 2)) if a in axes else p for a, p in enumerate(inner)
                    )
                    coarser[tuple(half)] = halve(block, axes)
        self.checksums[number, index] = so_far
        del block_at, block, coarser
        if number + 1 < len(self.levels):
            self._hand_up(open_shard, number + 1, parent(self.levels, number, index))

    def _coarser(self, number: int, index: Size) -> Pixels:
        """The part of the next level's shard that this one becomes."""
        level, above = self.levels[number + 1], parent(self.levels, number, index)
        outer = level.box(above)
        with self._lock:
            if (number + 1, above) not in self._gathering:
                awaited = len(children(self.levels, number + 1, above))
                self._gathering[number + 1, above] = _Gathering(np.empty(sizes(outer), self.dtype), awaited)
            pixels = self._gathering[number + 1, above].pixels
        starts = (
            part.start // 2 if axis in level.halved else part.start
            for axis, part in enumerate(self.levels[number].box(index))
        )
        return pixels[
            tuple(slice(start - part.start, None) for start, part in zip(starts, outer, strict=True))
        ]

    def _hand_up(self, open_shard: OpenShard, number: int, index: Size) -> None:
        """Whoever brings a shard's last part writes it."""
        with self._lock:
            self._gathering[number, index].awaited -= 1
            if self._gathering[number, index].awaited:
                return
            pixels = self._gathering.pop((number, index)).pixels
        self._write(open_shard, number, index, pixels.__getitem__)

    def _sample(self, index: Size, place: Size, block: Pixels) -> None:
        own = self._samples[index[C]]
        if digest((index, place)) % self._sample_every == 0 or not own:
            own.append(block.reshape(-1)[:: block.size // self._sample_size | 1].copy())

    def display_ranges(self) -> list[tuple[float, float]]:
        """Once, after `write`."""
        ranges, samples, self._samples = [], self._samples, []
        for own in samples:
            values = np.concatenate(own).astype("float64")
            values = np.sort(values[np.isfinite(values)])
            low, high = (values[[len(values) // 1000, -1 - len(values) // 1000]]) if len(values) else (0, 1)
            ranges.append((float(low), float(high if high > low else max(low + 1, values.max(initial=low)))))
        return ranges
