"""Where a dataset's pixels lie in its file, and whether they are all there."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from importlib import import_module
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np
from h5py import h5d, h5s, h5z
from numpy.typing import NDArray

from ingestd.findings import NOTE, WARNING, Damage, Finding, some
from ingestd.formats.binary import BLOCK, MAX_CHUNK_BYTES, ZERO_RUN_BYTES, ByteReader
from ingestd.formats.holes import Span
from ingestd.formats.levels import LEAST_DECODED

MAX_CHUNKS = 2_000_000
_LEAST_SAMPLE, _SAMPLE_READS = 32 << 10, 64
_SLAB_BYTES = 1 << 20

Place = tuple[int, ...]


class Slab(NamedTuple):
    """Some layers of an uncompressed chunk, or some rows of one layer."""

    offset: int
    z: int  # of its first layer, in the image
    shape: Place
    valid: Place  # rows and columns that are no padding
    dtype: np.dtype[Any]

    @property
    def length(self) -> int:
        return prod(self.shape) * self.dtype.itemsize

    def of(self, data: bytes | memoryview) -> NDArray[Any]:
        return np.frombuffer(data, self.dtype).reshape(self.shape)[:, : self.valid[0], : self.valid[1]]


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
        self.chunk_bytes = prod(self.chunk) * self.dtype.itemsize
        if self.filters and self.chunk_bytes > MAX_CHUNK_BYTES:
            raise Damage("limit_exceeded", f"has chunks of {self.chunk_bytes:,} bytes; the limit is 1 GiB")
        if not all(map(h5z.filter_avail, self.filters)):
            import_module("hdf5plugin")  # which registers its filters
        self.decodable = all(map(h5z.filter_avail, self.filters))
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

    @property
    def is_checksummed(self) -> bool:
        return not {h5z.FILTER_DEFLATE, h5z.FILTER_FLETCHER32}.isdisjoint(self.filters)

    @cached_property
    def past_the_end(self) -> int:
        return sum(offset is None or offset + size > self.file.size for offset, size in self.stored.values())

    @cached_property
    def fits(self) -> bool:
        """Whether the index of chunks fits the array."""
        return not any(
            (length != self.chunk_bytes and not self.filters) or any(map(int.__ge__, place, self.shape))
            for place, (_, length) in self.stored.items()
        )

    @property
    def is_readable(self) -> bool:
        return bool(self.expected) and not self.past_the_end and self.fits

    @cached_property
    def in_file_order(self) -> list[Place]:
        return sorted(self.stored, key=self.stored.__getitem__)

    def spans(self) -> list[Span]:
        pixel = self.dtype.itemsize * self.plain
        row, layer = pixel * self.chunk[-1], pixel * prod(self.chunk[-2:])
        line = row if self.chunk[-1] >= self.shape[-1] and layer > ZERO_RUN_BYTES else layer
        spans: list[Span] = []
        whole_frames = self.plain and all(map(int.__ge__, self.chunk[-2:], self.shape[-2:]))
        for offset, size in sorted(self.stored.values()):
            goes_on = whole_frames and spans and spans[-1].end == offset
            spans.append(Span(spans.pop().start if goes_on else offset, offset + size, pixel, row, line))
        return spans

    def places(self) -> Iterator[Place]:
        return product(*(range(0, size, step) for size, step in zip(self.shape, self.chunk, strict=True)))

    def decode(self, region: tuple[slice, ...]) -> NDArray[Any]:
        """Read through HDF5, which undoes the filters."""
        counts = tuple(
            min(part.stop, size) - part.start for part, size in zip(region, self.shape, strict=True)
        )
        space, out = self.dataset.get_space(), np.empty(counts, self.dtype)
        space.select_hyperslab(tuple(part.start for part in region), counts)
        try:
            self.dataset.read(h5s.create_simple(counts), space, out)
        except OSError as error:
            if error.errno is not None:
                raise
            if not self.decodable:
                raise Damage("codec_unavailable", f"it needs the HDF5 filters {some(self.filters)}") from None
            place = tuple(part.start for part in region)
            raise Damage("pixels_undecodable", f"the chunk at z, y, x = {place} does not decode") from None
        return out

    def decode_chunk(self, place: Place) -> NDArray[Any]:
        return self.decode(tuple(slice(at, at + step) for at, step in zip(place, self.chunk, strict=True)))

    def sample(self, share: float) -> list[NDArray[Any]]:
        """From places spread over the image, and the same ones in each image of this shape."""
        if not (self.stored and self.is_readable and self.decodable):
            return []
        least = _LEAST_SAMPLE if self.plain else min(LEAST_DECODED, len(self.stored) * self.chunk_bytes)
        places, wanted = sorted(self.stored), max(least, share * len(self.stored) * self.chunk_bytes)
        unit = (
            min(self.chunk_bytes, max(BLOCK, min(wanted / _SAMPLE_READS, 64 << 10)))
            if self.plain
            else self.chunk_bytes
        )
        count = min(_SAMPLE_READS, int(wanted / unit) or int(unit <= _SLAB_BYTES))
        blocks = []
        # Steps of the golden ratio fall in with no grid.
        for at in sorted(((0.5 + step * 0.618034) % 1) * len(places) for step in range(count)):
            if self.plain:
                slab = self._slab_at(places[int(at)], at % 1, int(unit))
                blocks.append(slab.of(self.file.pread(slab.offset, slab.length)))
            else:
                with suppress(Damage):
                    blocks.append(self.decode_chunk(places[int(at)]))
        return blocks

    def _slab_at(self, place: Place, share: float, size: int) -> Slab:
        layers, tops, slab = self._slabs(place, size)
        layer, top = divmod(int(share * len(layers) * len(tops)), len(tops))
        return slab(layers[layer], tops[top])

    def slabs(self, place: Place, size: int = _SLAB_BYTES, backwards: bool = False) -> Iterator[Slab]:
        """A plain chunk in steps of about `size` bytes, less the layers and rows that are only padding."""
        layers, tops, slab = self._slabs(place, size)
        order = -1 if backwards else 1
        return (slab(layer, top) for layer in layers[::order] for top in tops[::order])

    def _slabs(self, place: Place, size: int) -> tuple[range, range, Callable[[int, int], Slab]]:
        (z, y, x), (depth, height, width) = (0, *place)[-3:], (1, *self.chunk)[-3:]
        layers, rows, columns = (
            min(step, whole - at)
            for at, step, whole in zip((z, y, x), (depth, height, width), (1, *self.shape)[-3:], strict=True)
        )
        offset, row = self.stored[place][0], width * self.dtype.itemsize
        thick, tall = max(1, size // (height * row)), min(height, max(1, size // row))

        def slab(layer: int, top: int) -> Slab:
            shape = min(thick, layers - layer), min(tall, height - top), width
            return Slab(
                offset + (layer * height + top) * row, z + layer, shape, (rows - top, columns), self.dtype
            )

        return range(0, layers, thick), range(0, rows, tall), slab


def check(storage: Storage, path: str, name: str, raw: bool) -> Iterator[Finding]:
    """`name` is the dataset's."""
    if not storage.expected:
        yield Finding.of("no_image", path, f"{name} has the shape {storage.shape}")
    if storage.inline or not storage.expected:
        return
    if absent := [place for place in storage.places() if place not in storage.stored]:
        message = f"{name}: {len(absent):,} of {storage.expected:,} chunks were never written, at z, y, x = "
        severity = None if raw else NOTE if storage.stored else WARNING  # a fused image may be sparse
        yield Finding.of("chunks_missing", path, message + some(absent, shown=3), severity)
    if storage.past_the_end:
        message = (
            f"{name}: {storage.past_the_end:,} of {storage.expected:,} chunks lie past the end of the file"
        )
        yield Finding.of("file_truncated", path, message)
    elif not storage.fits:
        yield Finding.of("hdf5_invalid", path, f"{name}: the index of chunks does not fit the array")
    else:
        yield from check_filters(storage, path, name)


def check_filters(storage: Storage, path: str, name: str) -> Iterator[Finding]:
    if not storage.decodable:
        yield Finding.of("codec_unavailable", path, f"{name} needs the HDF5 filters {some(storage.filters)}")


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
