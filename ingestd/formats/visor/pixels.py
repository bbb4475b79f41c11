"""A VISoR image's pixels, through zarr and a read-only store."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import numcodecs.registry
import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.registry import get_codec_class
from zarr.storage import LocalStore, StorePath

from ingestd.findings import Damage, Finding
from ingestd.formats.base import Image, Region, Source
from ingestd.formats.visor.arrays import Array
from ingestd.formats.visor.recording import describe
from ingestd.formats.visor.sample import ZarrImage
from ingestd.model import StagePosition

_MAX_CHUNK_BYTES = 1 << 30
_BLOCK_BYTES = 32 << 20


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


def _open(source: Source, array: Array) -> zarr.Array[Any]:
    """From the metadata as we parsed it, since zarr accepts only plain UTF-8."""
    if absent := unavailable_codecs(array):
        raise Damage("codec_unavailable", f"{array.folder} needs the codec {', '.join(absent)}")
    if array.chunk_bytes > _MAX_CHUNK_BYTES:
        raise Damage("limit_exceeded", f"a chunk has {array.chunk_bytes:,} bytes; the limit is 1 GiB")
    try:
        store = LocalStore(source.folder / array.folder, read_only=True)
        return zarr.Array.from_dict(StorePath(store), array.metadata)
    except Exception as error:
        raise Damage("metadata_invalid", f"zarr cannot open {array.folder}: {error!r:.200}") from None


def _read(opened: zarr.Array[Any], selection: tuple[int | slice, ...]) -> NDArray[Any]:
    try:
        return np.asarray(opened[selection])
    except Exception as error:  # each codec has its own
        if isinstance(error, OSError) and error.errno:
            raise
        raise Damage("pixels_undecodable", f"a chunk does not decode: {error!r:.200}") from None


def decode_everything(source: Source, array: Array) -> Iterator[Finding]:
    block, room = list(array.chunk_shape), _BLOCK_BYTES // array.chunk_bytes
    for axis in reversed(range(len(block))):
        count = max(1, min(room, array.file_shape[axis] // block[axis]))
        block[axis], room = block[axis] * count, room // count
    path = array.folder
    try:
        opened = _open(source, array)
        for place, path in array.files():
            if path not in source.files:
                continue
            bounds = zip(place, array.file_shape, array.shape, block, strict=True)
            spans = [
                [
                    slice(at, min(at + step, (i + 1) * size))
                    for at in range(i * size, min((i + 1) * size, end), step)
                ]
                for i, size, end, step in bounds
            ]
            for selection in product(*spans):
                source.tick()
                _read(opened, selection)
    except Damage as damage:
        yield damage.at(path)


def stacks(source: Source, image: ZarrImage) -> Iterator[Image]:
    """One image for each stack, since ordinary viewers do not know that axis."""
    opened, recording = _open(source, image.levels[0]), describe(source, image, {})
    axes = image.axes.replace("s", "")

    def read(stack: int, region: Region) -> NDArray[Any]:
        block = _read(
            opened, tuple(stack if axis == "s" else region["tczyx".index(axis)] for axis in image.axes)
        )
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
