"""A VISoR image's pixels, and the codecs that they need."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import Any

import numcodecs.blosc
import numcodecs.registry
import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.abc.buffer import Buffer
from zarr.abc.store import Store
from zarr.buffer import default_buffer_prototype
from zarr.registry import get_codec_class
from zarr.storage import MemoryStore, StorePath

from ingestd.findings import Damage
from ingestd.formats.base import Source
from ingestd.formats.binary import ByteReader
from ingestd.formats.image import Grain, Image, Region
from ingestd.formats.values import table, tables
from ingestd.formats.visor.arrays import Array, Place
from ingestd.formats.visor.outline import outlines
from ingestd.formats.visor.recording import describe
from ingestd.formats.visor.sample import ZarrImage
from ingestd.formats.visor.shards import BLOSC_HEADER, read_index, written


def unavailable_codecs(array: Array) -> list[str]:
    def available(name: str) -> bool:
        if array.metadata["zarr_format"] == 2:
            # The pickle codec would run whatever the file says.
            return name != "pickle" and name in {
                *numcodecs.registry.codec_registry,
                *numcodecs.registry.entries,
            }
        try:
            get_codec_class(name)
        except (KeyError, ValueError):  # by zarr's release
            return False
        return True

    return [name for name in array.codecs if not available(name)]


def _open(store: Store, array: Array) -> zarr.Array[Any]:
    """From the metadata as we parsed it, since zarr accepts only plain UTF-8."""
    if absent := unavailable_codecs(array):
        raise Damage("codec_unavailable", f"{array.folder} needs the codec {', '.join(absent)}")
    try:
        return zarr.Array.from_dict(StorePath(store), array.metadata)
    except Exception as error:
        raise Damage("metadata_invalid", f"zarr cannot open {array.folder}: {error!r:.200}") from None


def _decoded(read: Callable[[], Any]) -> NDArray[Any]:
    try:
        return np.asarray(read())
    except Exception as error:  # each codec has its own
        if isinstance(error, OSError) and error.errno:
            raise
        raise Damage("pixels_undecodable", f"a chunk does not decode: {error!r:.200}") from None


def decoder(array: Array) -> Callable[[memoryview], NDArray[Any]]:
    """From a chunk's bytes to its pixels, padding included."""
    shape, metadata = list(array.chunk_shape), dict(array.metadata)
    if metadata["zarr_format"] == 3:
        codecs = tables((array.sharding or metadata).get("codecs"))
        metadata |= {
            "codecs": codecs,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": shape}},
        }
        big = any(table(codec, "configuration").get("endian") == "big" for codec in codecs)
        dtype = np.dtype(array.dtype).newbyteorder(">" if big else "<")
        # The usual cases go past zarr, which takes longer over a chunk than its codec does.
        if not array.codecs:
            return lambda data: _decoded(lambda: np.frombuffer(data, dtype).reshape(shape))
        if array.codecs == ["blosc"]:
            return lambda data: _decoded(
                lambda: np.frombuffer(_unblosc(data, array.chunk_bytes), dtype).reshape(shape)
            )
    held: dict[str, Buffer] = {}
    opened = _open(MemoryStore(held), array._replace(metadata=metadata | {"shape": shape}))
    key = array.key_prefix + array.separator.join("0" * len(shape))

    def decode(data: memoryview) -> NDArray[Any]:
        held[key] = default_buffer_prototype().buffer.from_bytes(bytes(data))
        return _decoded(lambda: opened[...])

    return decode


def _unblosc(data: memoryview, size: int) -> bytes:
    """The library trusts the sizes in the header."""
    _, decoded, stored = BLOSC_HEADER.unpack_from(data)
    if decoded != size or stored > len(data):
        raise ValueError("its header is wrong")
    return bytes(numcodecs.blosc.decompress(data))


class _Reader:
    """Regions of an array, a chunk at a time. zarr would hold several copies of all that a shard gives."""

    def __init__(self, source: Source, array: Array) -> None:
        self._source, self._array, self._lock = source, array, threading.Lock()
        self._fill = _open(MemoryStore(), array).fill_value or 0

    def read(self, box: Sequence[slice]) -> NDArray[Any]:
        array, decode = self._array, decoder(self._array)
        out = np.full([part.stop - part.start for part in box], self._fill, array.dtype)
        for place, inside, part_of_out in _cells(box, array.file_shape):
            if (path := array.path(place)) not in self._source.files:
                continue
            with self._lock:
                descriptor = self._source.open(path)
            try:
                file = ByteReader(descriptor)
                index = read_index(file, array) if array.sharding else None
                for chunk, wanted, target in _cells(inside, array.chunk_shape):
                    if index is None or written(index[chunk]):
                        offset, length = (0, file.size) if index is None else map(int, index[chunk])
                        out[part_of_out][target] = decode(memoryview(file.pread(offset, length)))[wanted]
            finally:
                os.close(descriptor)
        return out


def _cells(
    box: Sequence[slice], steps: Place
) -> Iterator[tuple[Place, tuple[slice, ...], tuple[slice, ...]]]:
    """Each cell of a grid that `box` meets, and what they share: within the cell, and within the box."""

    def along(part: slice, step: int) -> Iterator[tuple[int, slice, slice]]:
        for cell in range(part.start // step, -(-part.stop // step)):
            start, stop = max(part.start, cell * step), min(part.stop, (cell + 1) * step)
            yield (
                cell,
                slice(start - cell * step, stop - cell * step),
                slice(start - part.start, stop - part.start),
            )

    for axes in product(*map(along, box, steps)):
        cell, inside, outside = zip(*axes, strict=True)
        yield cell, inside, outside


def stacks(source: Source, image: ZarrImage) -> Iterator[Image]:
    reader, chunk = (
        _Reader(source, image.levels[0]),
        dict(zip(image.axes, image.levels[0].chunk_shape, strict=True)),
    )
    order = [image.axes.index(axis) for axis in "stczyx" if axis in image.axes]
    grain = Grain.PLANES if chunk.get("z", 1) == 1 else Grain.BLOCKS

    def read(stack: int, region: Region) -> NDArray[Any]:
        box = dict(zip("stczyx", (slice(stack, stack + 1), *region), strict=True))
        block = reader.read([box[axis] for axis in image.axes])
        return block.transpose(order).reshape([part.stop - part.start for part in region])

    for stack, outline in enumerate(outlines(describe(source, image, {}))):
        yield outline._replace(
            read=partial(read, stack), grain=lambda: grain, attributes={"path": image.path, "stack": stack}
        )
