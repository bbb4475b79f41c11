"""The deep check of one shard: every chunk decodes, and none has zeros where it should not."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ingestd.findings import ERROR, Damage, Finding
from ingestd.formats import holes
from ingestd.formats.camera import Frames
from ingestd.formats.sweep import Sweep
from ingestd.formats.visor import shards
from ingestd.formats.visor.arrays import Array, Place

Decoder = Callable[[memoryview], NDArray[Any]]


class _Stacks:
    """The frames of each stack and channel in a shard. Chunks that are absent are the quick check's."""

    def __init__(self, array: Array, place: Place) -> None:
        self._extent, self._first = (1, *array.extent(place)), (0, *place)[-3] * (0, *array.file_shape)[-3]
        self._frames: dict[Place, Frames] = {}
        self._depths: dict[Place, int] = {}

    def add(self, at: Place, chunk: NDArray[Any]) -> None:
        at, (depth, height, width) = (0, *at), self._extent[-3:]
        block = chunk[None][
            tuple(slice(max(0, size - start)) for size, start in zip(self._extent, at, strict=True))
        ]
        for inner in np.ndindex(block.shape[:-3]) if block.size else ():
            stack = tuple(map(int.__add__, at, inner))
            if stack not in self._frames:
                self._frames[stack] = Frames(depth, height * width)
            self._frames[stack].add(at[-3], block[inner])
            self._depths[stack] = max(self._depths.get(stack, 0), at[-3] + block.shape[-3])

    def loss(self, goes_on: bool) -> str | None:
        losses = (
            frames.loss(self._first, None if goes_on else self._depths[stack])
            for stack, frames in self._frames.items()
        )
        return next(filter(None, losses), None)


def examine(
    file: Sweep, array: Array, place: Place, path: str, decode: Decoder | None, camera: bool, goes_on: bool
) -> Iterator[Finding]:
    """With no `decode`, the codec is not installed. A stack that `goes_on` cannot end in this file."""
    chunks, stacks = shards.chunks(file, array), _Stacks(array, place)
    failures = []
    for span, at in chunks if decode and (camera or array.codecs) else ():
        assert decode
        try:
            chunk = decode(file.take(span.start, span.end - span.start))
        except Damage as damage:
            failures.append(f"at byte {span.start:,}, {damage}")
        else:
            if camera:
                stacks.add(at, chunk)
    spans = [span for span, _ in chunks]
    if failures:
        yield Finding.of(
            "pixels_undecodable",
            path,
            failures[0] + f"; nor do {len(failures) - 1:,} more" * (len(failures) > 1),
        )
    elif loss := stacks.loss(goes_on):
        yield Finding.of("zero_filled", path, f"{loss}, which no camera gives", ERROR)
    else:
        yield from holes.check(file, file.runs(), spans, path, opaque=decode is None)
