"""An OME-TIFF: a tiled BigTIFF, with each plane's pyramid in its SubIFDs.

A TIFF takes its tiles plane by plane and level by level, which is not the order in which the source gives
them. So each image's tiles are compressed into a scratch file first.
"""

from __future__ import annotations

import os
import tempfile
import threading
import zlib
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from math import prod
from pathlib import Path
from types import SimpleNamespace
from typing import IO, Any

import numpy as np
import tifffile
from imagecodecs import deflate_encode

from ingestd import __version__
from ingestd.convert import ConvertError, staging
from ingestd.convert.omexml import ome_xml
from ingestd.convert.plan import Level, Size, X, Y
from ingestd.convert.provenance import Provenance
from ingestd.convert.pyramid import Effort, Pixels, Pyramid, Shard
from ingestd.formats.image import Image

_TYPES = {"uint8", "uint16", "uint32", "int8", "int16", "int32", "float32", "float64"}
_ENTRY = np.dtype([("offset", "u8"), ("length", "u4"), ("checksum", "u4")])
_READ_BYTES = 8 << 20


def _tile(level: Level) -> tuple[int, int]:
    height, width = (side + -side % 16 for side in level.chunk[Y:])  # as TIFF demands
    return height, width


class _Tiles:
    """One image's, on all levels."""

    def __init__(self, pyramid: Pyramid, scratch: IO[bytes]) -> None:
        self._scratch, self._lock = scratch, threading.Lock()
        self.entries = [
            np.zeros([-(-size // step) for size, step in zip(level.shape, level.chunk, strict=True)], _ENTRY)
            for level in pyramid.levels
        ]

    def shard(self, number: int, level: Level, index: Size) -> AbstractContextManager[Shard]:
        first = tuple(part.start // step for part, step in zip(level.box(index), level.chunk, strict=True))
        return nullcontext(SimpleNamespace(add=partial(self._add, number, _tile(level), first)))

    def _add(self, number: int, shape: Size, first: Size, place: Size, block: Pixels) -> None:
        tile = np.zeros(shape, block.dtype)
        tile[: block.shape[-2], : block.shape[-1]] = block[0, 0, 0]
        data, checksum = deflate_encode(tile.tobytes(), 1), zlib.crc32(tile.data)
        with self._lock:
            self.entries[number][tuple(np.add(first, place))] = self._scratch.tell(), len(data), checksum
            self._scratch.write(data)

    def in_order(self, number: int) -> Iterator[bytes]:
        self._scratch.flush()
        for entry in self.entries[number].flat:
            yield os.pread(self._scratch.fileno(), int(entry["length"]), int(entry["offset"]))


def write(path: Path, images: Sequence[Image], provenance: Provenance, effort: Effort) -> list[Pyramid]:
    if odd := {image.dtype for image in images} - _TYPES:
        raise ConvertError(f"OME-TIFF cannot hold pixels of the type {min(odd)}", permanent=True)
    description: bytes | None = ome_xml(images, in_tiff=True, source=provenance.in_words())
    written = []
    with tifffile.TiffWriter(path, bigtiff=True, byteorder="<", ome=False, shaped=False) as file:
        for image in images:
            pyramid = Pyramid(image, effort, flat=True)
            with tempfile.TemporaryFile(dir=path.parent) as scratch:
                tiles = _Tiles(pyramid, scratch)
                pyramid.write(tiles.shard)
                for number in range(len(pyramid.levels)):
                    _write_level(file, pyramid, number, tiles.in_order(number), description)
                    description = None
            written.append((pyramid, [entries["checksum"].copy() for entries in tiles.entries]))
    provenance.append_to(path)
    staging.sync(path)
    if effort.verify:
        verify(path, written)
    return [pyramid for pyramid, _ in written]


def _write_level(
    file: tifffile.TiffWriter,
    pyramid: Pyramid,
    number: int,
    tiles: Iterator[bytes],
    description: bytes | None,
) -> None:
    level, recording = pyramid.levels[number], pyramid.image.recording
    steps = [
        (step or 0) * level.factors[axis]
        for axis, step in ((X, recording.voxel_x_um), (Y, recording.voxel_y_um))
    ]
    is_scaled = all(1e-4 < step < 1e4 for step in steps)
    file.write(
        tiles,
        shape=(prod(level.shape[:Y]), *level.shape[Y:]),
        dtype=pyramid.dtype,
        photometric="minisblack",
        tile=_tile(level),
        compression="adobe_deflate",
        subifds=None if number else len(pyramid.levels) - 1 or None,
        subfiletype=int(number > 0),
        resolution=(1e4 / steps[0], 1e4 / steps[1]) if is_scaled else None,
        resolutionunit="centimeter" if is_scaled else None,
        description=description,
        software=f"ingestd {__version__}" if description else False,
        metadata=None,
    )


def verify(path: Path, written: Sequence[tuple[Pyramid, list[Pixels]]]) -> None:
    try:
        with tifffile.TiffFile(path, is_ome=False) as file:
            pages: Iterator[Any] = iter(file.pages)
            for pyramid, checksums in written:
                for plane in np.ndindex(pyramid.image.shape[:Y]):
                    page = next(pages)
                    for level, wanted in zip([page, *(page.pages or ())], checksums, strict=True):
                        # Its threads would decode all of a blank plane at once.
                        tiles = level.segments(maxworkers=1, buffersize=_READ_BYTES)
                        found = [zlib.crc32(tile.tobytes()) for tile, *_ in tiles]
                        if found != wanted[plane].ravel().tolist():
                            raise ValueError(f"plane {plane} has other pixels than the source's")
                    pyramid.effort.tick(page.nbytes)
    except (ValueError, RuntimeError, AttributeError, StopIteration) as error:
        raise ConvertError(f"the TIFF does not read back: {error}") from None
