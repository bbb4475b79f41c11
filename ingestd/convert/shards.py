"""Writing Zarr v3 shards, and reading them back. The libraries are slower: see docs/performance.md."""

from __future__ import annotations

import os
from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np
from imagecodecs import blosc_decode, blosc_encode
from numpy.typing import NDArray

from ingestd.convert.plan import Box, Level, Size, chunks, sizes

_BLOCK_BYTES = 512 << 10  # half as fast again as blosc's own choice
_LITTLE = {"name": "bytes", "configuration": {"endian": "little"}}


def array_metadata(level: Level, dtype: np.dtype[Any]) -> dict[str, Any]:
    blosc = {
        "cname": "zstd",
        "clevel": 1,
        "shuffle": "shuffle",
        "typesize": dtype.itemsize,
        "blocksize": _BLOCK_BYTES,
    }
    sharding = {
        "chunk_shape": level.chunk,
        "codecs": [_LITTLE, {"name": "blosc", "configuration": blosc}],
        "index_codecs": [_LITTLE, {"name": "crc32c"}],
        "index_location": "end",
    }
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": level.shape,
        "data_type": dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": level.shard}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": 0,
        "codecs": [{"name": "sharding_indexed", "configuration": sharding}],
        "dimension_names": list("tczyx"),
    }


class ShardWriter:
    """One shard, written by one thread. Blank chunks are stored too, so that a lost one can be told."""

    def __init__(self, array: Path, level: Level, index: Size) -> None:
        path = array.joinpath("c", *map(str, index))
        _make_folders(array, path.parent)
        self._chunk, self._file, self._at = level.chunk, path.open("xb"), 0
        self._index = np.full((*level.chunks_in_a_shard, 2), 2**64 - 1, "<u8")

    def add(self, place: Size, block: NDArray[Any]) -> None:
        if block.shape != self._chunk:
            padded = np.zeros(self._chunk, block.dtype)
            padded[tuple(map(slice, block.shape))] = block
            block = padded
        data = blosc_encode(
            block,  # type: ignore[arg-type]
            1,
            compressor="zstd",
            shuffle=1,
            typesize=block.itemsize,
            blocksize=_BLOCK_BYTES,
            numthreads=1,
        )
        self._file.write(data)
        self._index[place] = self._at, len(data)
        self._at += len(data)

    def __enter__(self) -> ShardWriter:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        with self._file as file:
            if failure is None:
                index = self._index.tobytes()
                file.write(index + google_crc32c.value(index).to_bytes(4, "little"))
                file.flush()
                # This starts the write to disk now, so that the sync at the end finds little left to do.
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def read_back(
    array: Path, level: Level, index: Size, size: Size, dtype: np.dtype[Any]
) -> Iterator[tuple[Box, NDArray[Any]]]:
    """Each chunk of a shard, as the file and its own index give it."""
    data = array.joinpath("c", *map(str, index)).read_bytes()
    grid = level.chunks_in_a_shard
    table = data[-4 - 16 * prod(grid) : -4]
    if google_crc32c.value(table).to_bytes(4, "little") != data[-4:]:
        raise ValueError("the checksum of its index is wrong")
    entries = np.frombuffer(table, "<u8").reshape(*grid, 2)
    for place, box in chunks(level, size):
        offset, length = map(int, entries[place])
        block = np.frombuffer(blosc_decode(data[offset : offset + length], numthreads=1), dtype)
        yield box, block.reshape(level.chunk)[tuple(map(slice, sizes(box)))]


def _make_folders(array: Path, folder: Path) -> None:
    """Never above `array`: if that was cleared away, a straggler must fail and not bring it back."""
    if folder != array and not folder.is_dir():
        _make_folders(array, folder.parent)
        folder.mkdir(exist_ok=True)
