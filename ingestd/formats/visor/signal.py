"""The levels of a raw image's channels, from a few chunks. Each shard's are remembered with its findings."""

from __future__ import annotations

import os
from contextlib import suppress
from math import prod

import numpy as np

from ingestd.findings import Damage
from ingestd.formats import levels
from ingestd.formats.base import Source
from ingestd.formats.binary import ByteReader
from ingestd.formats.visor import shards
from ingestd.formats.visor.arrays import Array, Place
from ingestd.formats.visor.sample import ZarrImage
from ingestd.model import Recording

_MOST_CHUNKS = 16  # of a shard


def measured(source: Source, image: ZarrImage, recording: Recording) -> Recording:
    array, axis = image.levels[0], image.axes.find("c")
    if axis < 0 or array.file_shape[axis] != 1 or prod(array.grid) > 2 * len(source.files):
        return recording
    channel_bytes = prod(array.shape) // max(array.shape[axis], 1) * np.dtype(array.dtype).itemsize
    share = max(levels.SHARE, levels.LEAST_DECODED / max(channel_bytes, 1))
    wanted = share * prod(array.file_shape) / prod(array.chunk_shape)  # chunks of each file
    files: dict[int, list[tuple[Place, str]]] = {}
    for place, path in array.files():
        files.setdefault(place[axis], []).append((place, path))
    channels, step = list(recording.channels), max(1, round(1 / wanted))
    for index, channel in enumerate(channels):
        own = [file for file in files.get(index, []) if file[1] in source.files]
        chosen = own[min(step, len(own)) // 2 :: step]
        found = [
            _of_file(source, array, *file, min(_MOST_CHUNKS, int(wanted) or 1), channel.bits)
            for file in chosen
        ]
        if parts := list(filter(None, found)):
            channels[index] = channel._replace(**levels.merged(parts)._asdict())
    return recording._replace(channels=channels)


def _of_file(
    source: Source, array: Array, place: Place, path: str, count: int, bits: int | None
) -> levels.Levels | None:
    if (facts := source.recall(path, array.documents)) is None:
        return None  # it could not be read
    if "levels" not in facts:
        facts["levels"] = None
        with suppress(Damage, OSError):
            facts["levels"] = _sample(source, array, place, path, count, bits)
        source.remember(path, facts, array.documents)
    return levels.Levels(*facts["levels"]) if facts["levels"] else None


def _sample(
    source: Source, array: Array, place: Place, path: str, count: int, bits: int | None
) -> levels.Levels | None:
    from ingestd.formats.visor import pixels

    decode, descriptor = pixels.decoder(array), source.open(path)
    try:
        file = ByteReader(descriptor)
        chunks = sorted(shards.chunks(file, array), key=lambda chunk: chunk[1])
        blocks = []
        for step in range(min(count, len(chunks))):
            span, at = chunks[int((0.5 + step * 0.618034) % 1 * len(chunks))]
            block = decode(memoryview(file.read(span.start, span.end - span.start, "a chunk")))
            block = block[
                tuple(
                    slice(max(0, size - start)) for size, start in zip(array.extent(place), at, strict=True)
                )
            ]
            blocks.append(block[np.nonzero(block)])  # a short stack is padded
        return levels.of(blocks, bits)
    finally:
        os.close(descriptor)
