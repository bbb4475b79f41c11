"""Streaming one image into all the levels of its pyramid, and reading it back."""

from __future__ import annotations

import threading
import zlib
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from ingestd.convert import ConvertError
from ingestd.convert.plan import Box, C, Size, children, in_order, parent, plan, sizes
from ingestd.convert.shards import ShardWriter, chunks, read_back
from ingestd.formats.base import Image, Region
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


class Pyramid:
    def __init__(self, image: Image, folder: Path, threads: int, tick: Callable[[int], None]) -> None:
        """`tick` is told of each piece of the source that has been dealt with, in bytes."""
        self.dtype = np.dtype(image.dtype).newbyteorder("<")
        self.levels = plan(image, self.dtype.itemsize)
        self._image, self._folder, self._threads, self._tick = image, folder, threads, tick
        self._lock = threading.Lock()
        self._gathering: dict[tuple[int, Size], _Gathering] = {}
        self._checksums: dict[tuple[int, Size], int] = {}
        self._samples: list[list[Pixels]] = [[] for _ in range(image.shape[C])]
        full = self.levels[0]
        count = (
            prod(-(-size // step) for size, step in zip(full.shape, full.chunk, strict=True))
            // image.shape[C]
        )
        self._sample_every = -(-count // _SAMPLED_CHUNKS)
        self._sample_size = _SAMPLED_VALUES // min(count, _SAMPLED_CHUNKS) // max(1, image.shape[C] // 32)

    def write(self) -> None:
        self._each(in_order(self.levels), self._write_from_source)

    def _each(self, items: Iterable[Item], work: Callable[[Item], int]) -> None:
        """In parallel, but with no thread far ahead, since what it finishes waits in memory for the rest."""
        with ThreadPoolExecutor(self._threads, "convert") as pool:
            running: deque[Future[int]] = deque()
            for item in items:
                running.append(pool.submit(work, item))
                if len(running) > self._threads + 1:
                    self._tick(running.popleft().result())
            for future in running:
                self._tick(future.result())

    def _read(self, box: Box) -> Pixels:
        return self._image.read(cast("Region", box)).astype(self.dtype, copy=False)

    def _source_of(self, box: Box) -> Callable[[Box], Pixels]:
        """Gives the source's pixels for a chunk of this shard."""
        if self._image.by_chunk:
            return lambda inner: self._read(_within(box, inner))
        return self._read(box).__getitem__

    def _write_from_source(self, index: Size) -> int:
        box = self.levels[0].box(index)
        self._write(0, index, self._source_of(box))
        return prod(sizes(box)) * self.dtype.itemsize

    def _write(self, number: int, index: Size, block_at: Callable[[Box], Pixels]) -> None:
        level, box = self.levels[number], self.levels[number].box(index)
        coarser = self._coarser(number, index) if number + 1 < len(self.levels) else None
        with ShardWriter(self._folder / str(number), level, index) as shard:
            for place, inner in chunks(level, sizes(box)):
                block = np.ascontiguousarray(block_at(inner))
                shard.add(place, block)
                if number == 0:
                    self._sample(index, place, block)
                else:
                    self._checksums[number, index] = zlib.crc32(
                        block.data, self._checksums.get((number, index), 0)
                    )
                if coarser is not None:
                    axes = self.levels[number + 1].halved
                    half = (
                        slice(p.start // 2, -(-p.stop // 2)) if a in axes else p for a, p in enumerate(inner)
                    )
                    coarser[tuple(half)] = halve(block, axes)
        del block_at, coarser
        if number + 1 < len(self.levels):
            self._hand_up(number + 1, parent(self.levels, number, index))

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

    def _hand_up(self, number: int, index: Size) -> None:
        """Whoever brings a shard's last part writes it."""
        with self._lock:
            self._gathering[number, index].awaited -= 1
            if self._gathering[number, index].awaited:
                return
            pixels = self._gathering.pop((number, index)).pixels
        self._write(number, index, pixels.__getitem__)

    def _sample(self, index: Size, place: Size, block: Pixels) -> None:
        own = self._samples[index[C]]
        if digest((index, place)) % self._sample_every == 0 or not own:
            own.append(block.reshape(-1)[:: block.size // self._sample_size | 1].copy())

    def display_ranges(self) -> list[tuple[float, float]]:
        ranges = []
        for own in self._samples:
            values = np.concatenate(own).astype("float64")
            values = np.sort(values[np.isfinite(values)])
            low, high = (values[[len(values) // 1000, -1 - len(values) // 1000]]) if len(values) else (0, 1)
            ranges.append((float(low), float(high if high > low else max(low + 1, values.max(initial=low)))))
        return ranges

    def verify(self) -> None:
        """Read it all back: the finest level against the source, and the others against their checksums."""
        shards = ((number, index) for number, level in enumerate(self.levels) for index in level.shards())
        self._each(shards, self._verify_shard)

    def _verify_shard(self, shard: tuple[int, Size]) -> int:
        number, index = shard
        level, folder = self.levels[number], self._folder / str(number)
        box, checksum, same = level.box(index), 0, True
        source_at = None if number else self._source_of(box)
        try:
            for inner, block in read_back(folder, level, index, sizes(box), self.dtype):
                if source_at:
                    same = same and _identical(block, source_at(inner))
                else:
                    checksum = zlib.crc32(block.tobytes(), checksum)
            if index == tuple(count - 1 for count in level.grid):
                # Our own reader would share our misreadings of the format, so zarr reads each level's corner.
                import zarr

                same = same and _identical(
                    block, np.asarray(zarr.open_array(folder, mode="r")[_within(box, inner)])
                )
        except (FileNotFoundError, ValueError, RuntimeError) as error:
            raise ConvertError(f"{self._image.name}: shard {shard} does not read back: {error}") from None
        if not same or checksum != self._checksums.get(shard, 0):
            raise ConvertError(
                f"{self._image.name}: shard {shard} reads back with other pixels than the source's"
            )
        return 0 if number else prod(sizes(box)) * self.dtype.itemsize


def _within(outer: Box, inner: Box) -> Box:
    return tuple(slice(o.start + i.start, o.start + i.stop) for o, i in zip(outer, inner, strict=True))


def _identical(one: Pixels, other: Pixels) -> bool:
    bits = f"u{one.itemsize}"  # so that NaN equals itself
    return np.array_equal(one.view(bits), other.view(bits))
