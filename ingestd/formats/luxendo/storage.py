"""Where a dataset's pixels lie in its file, and whether they are all there."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product
from math import prod
from typing import Any

import numpy as np
from h5py import h5d, h5s, h5z
from numpy.typing import NDArray

from ingestd.findings import ERROR, NOTE, WARNING, Damage, Finding, some
from ingestd.formats.base import Source
from ingestd.formats.binary import ZERO_RUN_BYTES, ByteReader, has_zero_run

MAX_CHUNKS = 2_000_000
_PIECE = 16 << 20

Place = tuple[int, ...]


class Storage:
    """A dataset's chunks. Contiguous data counts as one."""

    def __init__(self, dataset: Any, file: ByteReader) -> None:
        self.dataset, self.file = dataset, file
        self.shape: Place = dataset.shape or ()
        self.dtype: np.dtype[Any] = dataset.dtype
        if self.dtype.kind not in "uif" or len(self.shape) not in (2, 3):
            raise Damage("hdf5_invalid", f"is {self.dtype} of shape {self.shape}, not an image")
        settings = dataset.get_create_plist()
        layout = settings.get_layout()
        if layout == h5d.VIRTUAL or settings.get_external_count():
            raise Damage("link_outside", "keeps its pixels in other files, which were not opened")
        self.filters = [settings.get_filter(index)[0] for index in range(settings.get_nfilters())]
        self.chunk: Place = settings.get_chunk() if layout == h5d.CHUNKED else self.shape
        self.inline = layout == h5d.COMPACT
        self.expected = prod(
            -(-size // max(step, 1)) for size, step in zip(self.shape, self.chunk, strict=True)
        )
        if self.expected > MAX_CHUNKS:
            raise Damage("limit_exceeded", f"has {self.expected:,} chunks; the limit is {MAX_CHUNKS:,}")
        self.fill = np.zeros(1, self.dtype)
        if settings.fill_value_defined() == h5d.FILL_VALUE_USER_DEFINED:
            settings.get_fill_value(self.fill)
        self.stored: dict[Place, tuple[int, int]] = {}  # first voxel: offset, bytes
        self._noted = 0
        if layout == h5d.CHUNKED:
            dataset.chunk_iter(self._note)
        elif not self.inline and (offset := dataset.get_offset()) is not None:
            self.stored[(0,) * len(self.shape)] = offset, prod(self.shape) * self.dtype.itemsize

    def _note(self, chunk: Any) -> bool | None:
        self.stored[chunk.chunk_offset] = chunk.byte_offset, chunk.size
        self._noted += 1
        return True if self._noted > 2 * self.expected else None  # a damaged index can loop

    @property
    def plain(self) -> bool:
        """Whether the file's bytes are the pixels."""
        return not self.filters and not self.inline

    def places(self) -> Iterator[Place]:
        return product(*(range(0, size, step) for size, step in zip(self.shape, self.chunk, strict=True)))

    def decode(self, region: tuple[slice, ...]) -> NDArray[Any]:
        """Read through HDF5, which undoes the filters."""
        counts = tuple(
            min(part.stop, size) - part.start for part, size in zip(region, self.shape, strict=True)
        )
        space, out = self.dataset.get_space(), np.empty(counts, self.dtype)
        space.select_hyperslab(tuple(part.start for part in region), counts)
        self.dataset.read(h5s.create_simple(counts), space, out)
        return out

    def pieces(self, place: Place) -> Iterator[NDArray[Any]]:
        """A chunk's real pixels, without the padding, in small steps from its end."""
        valid = [
            min(step, size - start) for start, step, size in zip(place, self.chunk, self.shape, strict=True)
        ]
        layer = prod(self.chunk[1:]) * self.dtype.itemsize
        stop, count = valid[0], max(1, 4096 // layer)
        while stop > 0:
            start = max(0, stop - count)
            data = self.file.pread(self.stored[place][0] + start * layer, (stop - start) * layer)
            block = np.frombuffer(data, self.dtype).reshape(-1, *self.chunk[1:])
            yield block[(slice(None), *map(slice, valid[1:]))]
            stop, count = start, max(1, min(4 * count, _PIECE // layer))


def check(storage: Storage, source: Source, path: str, name: str, raw: bool) -> Iterator[Finding]:
    """`name` is the dataset's. In raw camera data nothing is ever blank, which makes zeros proof."""
    file, stored, is_level = storage.file, storage.stored, not name.endswith("/Data")
    name = name.lstrip("/")
    if not storage.expected:
        yield Finding.of(
            "no_image", path, f"{name} has the shape {storage.shape}", WARNING if is_level else ERROR
        )
        return
    if storage.inline:
        return
    if absent := [place for place in storage.places() if place not in stored]:
        message = f"{name}: {len(absent):,} of {storage.expected:,} chunks were never written, at z, y, x = "
        severity = NOTE if not raw else WARNING if is_level else ERROR
        yield Finding.of("chunks_missing", path, message + some(absent, shown=3), severity)
    if beyond := sum(offset is None or offset + size > file.size for offset, size in stored.values()):
        message = f"{name}: {beyond:,} of {storage.expected:,} chunks lie past the end of the file"
        yield Finding.of("file_truncated", path, message)
    elif storage.plain:
        size = prod(storage.chunk) * storage.dtype.itemsize
        if any(
            length != size or any(map(int.__ge__, place, storage.shape))
            for place, (_, length) in stored.items()
        ):
            yield Finding.of("hdf5_invalid", path, f"{name}: the index of chunks does not fit the array")
        elif stored:
            yield from _check_zeros(storage, source, path, name, proof=raw and not is_level)
    elif not all(h5z.filter_avail(code) for code in storage.filters):
        yield Finding.of("codec_unavailable", path, f"{name} needs the HDF5 filters {some(storage.filters)}")
    else:
        yield from _check_decoding(storage, source, path, name)


def _check_zeros(storage: Storage, source: Source, path: str, name: str, proof: bool) -> Iterator[Finding]:
    file = storage.file
    from_the_end = sorted(storage.stored, key=storage.stored.__getitem__, reverse=True)
    offset, size = storage.stored[from_the_end[0]]
    if size * len(from_the_end) < ZERO_RUN_BYTES:
        return
    # Elsewhere a blank corner is ordinary, so only zeros that run on to the end of the file count.
    after = min(file.size - offset - size, ZERO_RUN_BYTES)
    if (proof or file.zeros_before(file.size, after) == after) and _ends_in_zeros(storage, from_the_end):
        message = f"{name}: the last 64 KiB of pixels or more are zeros"
        yield Finding.of(
            "zero_filled", path, message + ", which no camera gives" * proof, ERROR if proof else None
        )
    elif source.deep:
        for place in from_the_end:
            source.tick()
            blank = any(has_zero_run(piece.tobytes()) for piece in storage.pieces(place))
            if blank and proof:
                message = f"{name}: 64 KiB or more of zeros lie in the chunk at z, y, x = {place}"
                yield Finding.of("zero_filled", path, message, ERROR)
                return


def _ends_in_zeros(storage: Storage, from_the_end: list[Place]) -> bool:
    if len(from_the_end) == 1 and storage.chunk == storage.shape:
        offset, size = storage.stored[from_the_end[0]]
        return storage.file.zeros_before(offset + size, ZERO_RUN_BYTES) == ZERO_RUN_BYTES
    run = 0
    for place in from_the_end:
        for piece in storage.pieces(place):
            if piece[-1, -1].any() or piece.any():
                data = piece.tobytes()
                return run + len(data) - len(data.rstrip(b"\0")) >= ZERO_RUN_BYTES
            if (run := run + piece.nbytes) >= ZERO_RUN_BYTES:
                return True
    return False


def _check_decoding(storage: Storage, source: Source, path: str, name: str) -> Iterator[Finding]:
    places = sorted(storage.stored, key=storage.stored.__getitem__)
    if prod(storage.chunk) * storage.dtype.itemsize > 8 * _PIECE and not source.deep:
        return
    for place in places if source.deep else places[-1:]:
        source.tick()
        try:
            storage.decode(tuple(slice(at, at + step) for at, step in zip(place, storage.chunk, strict=True)))
        except OSError as error:
            if error.errno is not None:
                raise
            yield Finding.of(
                "pixels_undecodable", path, f"{name}: the chunk at z, y, x = {place} does not decode"
            )
            return


def read(storage: Storage, region: tuple[slice, ...]) -> NDArray[Any]:
    """Read plain chunks straight from the file: HDF5 would let only one thread read at a time."""
    file, chunk, dtype = storage.file, storage.chunk, storage.dtype
    counts = tuple(part.stop - part.start for part in region)
    layer = prod(chunk[1:]) * dtype.itemsize
    out: NDArray[Any] | None = None
    starts = (
        range(part.start // step * step, part.stop, step) for part, step in zip(region, chunk, strict=True)
    )
    for place in product(*starts):
        inner = [
            slice(max(part.start - at, 0), min(part.stop - at, step))
            for part, at, step in zip(region, place, chunk, strict=True)
        ]
        if place not in storage.stored:
            block = np.full([part.stop - part.start for part in inner], storage.fill[0], dtype)
        elif layer > ZERO_RUN_BYTES and len(chunk) == 3:  # whole planes: read only the rows wanted
            row = chunk[2] * dtype.itemsize
            first, length = (
                storage.stored[place][0] + inner[1].start * row,
                (inner[1].stop - inner[1].start) * row,
            )
            data = b"".join(
                file.pread(first + z * layer, length) for z in range(inner[0].start, inner[0].stop)
            )
            block = np.frombuffer(data, dtype).reshape(inner[0].stop - inner[0].start, -1, chunk[2])[
                ..., inner[2]
            ]
        else:
            offset = storage.stored[place][0] + inner[0].start * layer
            data = file.pread(offset, (inner[0].stop - inner[0].start) * layer)
            block = np.frombuffer(data, dtype).reshape(-1, *chunk[1:])[(slice(None), *inner[1:])]
        if block.shape == counts:
            return block
        out = np.empty(counts, dtype) if out is None else out
        outer = zip(inner, place, region, strict=True)
        out[tuple(slice(i.start + at - part.start, i.stop + at - part.start) for i, at, part in outer)] = (
            block
        )
    assert out is not None
    return out
