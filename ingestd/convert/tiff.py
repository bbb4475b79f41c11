"""An OME-TIFF: a tiled BigTIFF, with each plane's pyramid in its SubIFDs.

A TIFF takes its tiles plane by plane and level by level, which is not the order in which the source gives
them. So each image's tiles are compressed into a scratch file first.
"""

from __future__ import annotations

import os
import re
import struct
import tempfile
import threading
import zlib
from collections.abc import Callable, Iterator, Sequence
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
_PLANE_COUNT = re.compile(r'<TiffData [^>]*PlaneCount="(\d+)"')
# What tifffile and its codecs raise for damage.
_UNREADABLE = (ValueError, RuntimeError, AttributeError, LookupError, TypeError, StopIteration, struct.error)


def _tile(level: Level) -> tuple[int, int]:
    height, width = (side + -side % 16 for side in level.chunk[Y:])  # as TIFF demands
    return height, width


class _Tiles:
    """One image's, on all levels. With no `scratch`, only their checksums."""

    def __init__(self, pyramid: Pyramid, scratch: IO[bytes] | None = None) -> None:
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
        at, checksum = tuple(np.add(first, place)), zlib.crc32(tile.data)
        if self._scratch is None:
            self.entries[number][at] = 0, 0, checksum
            return
        data = deflate_encode(tile.tobytes(), 1)
        with self._lock:
            self.entries[number][at] = self._scratch.tell(), len(data), checksum
            self._scratch.write(data)

    def checksums(self) -> list[Pixels]:
        return [entries["checksum"].copy() for entries in self.entries]

    def in_order(self, number: int) -> Iterator[bytes]:
        assert self._scratch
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
            written.append((pyramid, tiles.checksums()))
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
                        if _checksums(level) != wanted[plane].ravel().tolist():
                            raise ValueError(f"plane {plane} has other pixels than the source's")
                    pyramid.effort.tick(page.nbytes)
    except _UNREADABLE as error:
        raise ConvertError(f"the TIFF does not read back: {error}") from None


def _checksums(page: Any) -> list[int]:
    # Its threads would decode all of a blank plane at once.
    return [zlib.crc32(tile.tobytes()) for tile, *_ in page.segments(maxworkers=1, buffersize=_READ_BYTES)]


def has_pixels(path: Path, images: Sequence[Image], effort: Effort) -> bool:
    """Whether a finished TIFF holds these images."""
    expected = []
    for pyramid in (Pyramid(image, effort, flat=True) for image in images):
        pyramid.write((tiles := _Tiles(pyramid)).shard)
        expected.append((pyramid, tiles.checksums()))
    try:
        verify(path, expected)
    except ConvertError:
        return False
    return True


def decode_all(path: Path, tick: Callable[[int], None]) -> None:
    """For a TIFF with no checksum yet. Raises ValueError unless it has all its planes, and they decode."""
    try:
        with tifffile.TiffFile(path, is_ome=False) as file:
            pages: Any = file.pages
            planes = sum(map(int, _PLANE_COUNT.findall(pages.first.description)))
            if len(pages) != planes:  # tifffile takes a broken chain of pages for a short one
                raise ValueError(f"it has {len(pages):,} of {planes:,} planes")
            for page in pages:
                for level in (page, *(page.pages or ())):
                    _checksums(level)
                tick(0)
    except _UNREADABLE as error:
        raise ValueError(error) from None
