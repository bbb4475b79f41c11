"""A VISoR image's pixels, through zarr and a read-only store."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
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
from zarr.storage import LocalStore, MemoryStore, StorePath

from ingestd.findings import Damage
from ingestd.formats.base import Image, Region, Source
from ingestd.formats.values import table, tables
from ingestd.formats.visor.arrays import Array
from ingestd.formats.visor.recording import describe
from ingestd.formats.visor.sample import ZarrImage
from ingestd.formats.visor.shards import BLOSC_HEADER
from ingestd.model import StagePosition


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


def stacks(source: Source, image: ZarrImage) -> Iterator[Image]:
    """One image for each stack, since ordinary viewers do not know that axis."""
    opened = _open(LocalStore(source.folder / image.levels[0].folder, read_only=True), image.levels[0])
    recording = describe(source, image, {})
    axes = image.axes.replace("s", "")

    def read(stack: int, region: Region) -> NDArray[Any]:
        selection = tuple(stack if axis == "s" else region["tczyx".index(axis)] for axis in image.axes)
        block = _decoded(lambda: opened[selection])
        ordered = block.transpose([axes.index(axis) for axis in "tczyx" if axis in axes])
        return ordered.reshape([part.stop - part.start for part in region])

    for stack in range(recording.size_p):
        place = (
            recording.stage_positions[stack] if stack < len(recording.stage_positions) else StagePosition()
        )
        t, c, z, y, x = map(image.size, "tczyx")
        yield Image(
            name=f"{recording.name} {place.name or stack}" if "s" in image.axes else recording.name,
            shape=(t, c, z, y, x),
            dtype=image.levels[0].dtype,
            read=partial(read, stack),
            recording=recording,
            origin_um=(place.z_um or 0.0, place.y_um or 0.0, place.x_um or 0.0),
            attributes={"path": image.path, "stack": stack},
        )
