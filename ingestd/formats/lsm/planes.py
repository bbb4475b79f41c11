"""Which directory holds which plane, and where in the file its strips lie."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import NamedTuple

from ingestd.findings import Damage
from ingestd.formats import tiff
from ingestd.formats.binary import ByteReader
from ingestd.formats.lsm.header import MEAN_OF_ROIS, POINT, SAMPLE_TYPES, Header

MAX_STRIPS = 2_000_000
_FORECAST_AFTER = 4096  # planes
WRAP = 1 << 32
ITEM_SIZES = {"uint8": 1, "uint16": 2, "float32": 4}

# What a plane's rows stand for, by scan type. The first that fits the file is taken.
_ROW_AXES = {1: "zy", 2: "ty", 4: "zy", 5: "t", 7: "ytz", 8: "zy", 9: "zy", 10: "ty"}


class Plane(NamedTuple):
    """An image directory: one strip a channel."""

    width: int
    height: int
    compression: int
    predictor: int
    offsets: tuple[int, ...]  # 0 for a strip that was never written
    counts: tuple[int, ...]
    thumbnail_at: int  # its thumbnail's directory, or 0


class Geometry(NamedTuple):
    rows: str  # the axis that a plane's rows run along; "points" if they wrap time, and end in padding
    size_t: int
    size_z: int
    size_y: int
    size_x: int
    size_p: int
    size_m: int
    extras: int = 1  # rotations × phases × illuminations

    @property
    def planes_per_image(self) -> int:
        return {"y": self.size_t * self.size_z, "z": self.size_t}.get(self.rows, 1)

    @property
    def images(self) -> int:
        return self.size_p * self.size_m * self.extras

    @property
    def planes(self) -> int:
        return self.planes_per_image * self.images

    def name(self, plane: int) -> str:
        """A plane's place, counted from 0."""
        image, plane = divmod(plane, self.planes_per_image)
        depth = self.size_z if self.rows == "y" else 1
        places = (
            ("tile", image // self.size_p, self.size_m),
            ("position", image % self.size_p, self.size_p),
            ("t", plane // depth, self.planes_per_image // depth),
            ("z", plane % depth, depth),
        )
        return " ".join(f"{axis}={index}" for axis, index, size in places if size > 1) or "the only plane"


def geometry(header: Header, first: Plane, found: int) -> Geometry:
    x, y, z, t = header.size_x, header.size_y, header.size_z, header.size_t
    p, m = header.size_p, header.size_m
    if header.scan_type == MEAN_OF_ROIS and first.width == z:
        x = z
    options = {
        "y": (y, Geometry("y", t, z, y, x, p, m)),
        "z": (z, Geometry("z", t, z, 1, x, p, m)),
        "t": (t, Geometry("t", t, 1, 1, x, p, m)),
    }
    axes = _ROW_AXES.get(header.scan_type, "y") + ("tz" if y == 1 and first.height > 1 else "")
    fitting = [options[axis][1] for axis in axes if (x, options[axis][0]) == (first.width, first.height)]
    stored = first.width * first.height
    is_one_line = 1 < t <= stored == first.width and found == p * m  # and not the first of t planes
    if header.scan_type == POINT and stored and (is_one_line or not fitting):
        return Geometry("points", t if stored - first.width < t < stored else stored, 1, 1, 1, p, m)
    if not fitting:
        raise Damage(
            "lsm_strip_invalid",
            f"planes are {first.width:,} × {first.height:,} pixels, "
            f"but the header says x={x:,}, y={y:,}, z={z:,}, t={t:,}",
        )
    best = next((option for option in fitting if option.planes == found), fitting[0])
    extras = prod(max(size, 1) for size in (header.rotations, header.phases, header.illuminations))
    # These words are also known to hold junk, so they count only when the planes bear them out.
    return best._replace(extras=extras) if found > best.planes and extras <= 4096 else best


class Chain(NamedTuple):
    planes: list[Plane]
    extents: list[tuple[int, int, str]]
    damage: Damage | None  # what ended the chain early


def _will_exceed(file: ByteReader, directory: tiff.Directory, strips: int, walked: int) -> bool:
    """A file's planes are alike, so counting its directories tells without parsing them."""
    if strips * tiff.MAX_DIRECTORIES <= MAX_STRIPS * walked:
        return False
    return tiff.has_more(file, directory.offset, MAX_STRIPS * walked // strips - walked)


def read_chain(
    file: ByteReader, directories: Iterable[tiff.Directory], channels: int, tick: Callable[[], None]
) -> Chain:
    planes: list[Plane] = []
    extents: list[tuple[int, int, str]] = []
    strips = walked = 0
    try:
        # In batches, so that reading the tables of strips does not break the run through the directories.
        for batch in _batches(directories):
            tick()
            for directory in batch:
                walked += 1
                if extents and extents[-1][1] == directory.offset:
                    extents[-1] = (extents[-1][0], directory.end, "the image directories")
                else:
                    extents.append((directory.offset, directory.end, "the image directories"))
                size = directory.scalar(tiff.WIDTH), directory.scalar(tiff.HEIGHT)
                follows_image = bool(planes) and not planes[-1].thumbnail_at
                if planes and (
                    directory.scalar(tiff.SUBFILE_TYPE) or (follows_image and size != planes[0][:2])
                ):
                    if follows_image:
                        planes[-1] = Plane(*planes[-1][:-1], directory.offset)
                    continue
                doomed = len(planes) == _FORECAST_AFTER and _will_exceed(file, directory, strips, walked - 1)
                if doomed or (strips := strips + _strips_in(directory)) > MAX_STRIPS:
                    raise Damage("limit_exceeded", f"there are more than {MAX_STRIPS:,} strips")
                planes.append(
                    Plane(
                        *size,
                        directory.scalar(tiff.COMPRESSION, tiff.UNCOMPRESSED),
                        directory.scalar(tiff.PREDICTOR, 1),
                        # A two-channel file can carry a third, dummy strip.
                        directory.integers(file, tiff.STRIP_OFFSETS)[:channels],
                        directory.integers(file, tiff.STRIP_BYTES)[:channels],
                        0,
                    )
                )
    except Damage as damage:
        return Chain([] if damage.code == "limit_exceeded" else planes, extents, damage)
    return Chain(planes, extents, None)


def _strips_in(directory: tiff.Directory) -> int:
    return min(directory.tags.get(tiff.STRIP_OFFSETS, (0, 0, 0))[1], tiff.MAX_VALUES)


def _batches(directories: Iterable[tiff.Directory]) -> Iterator[list[tiff.Directory]]:
    batch: list[tiff.Directory] = []
    try:
        for directory in directories:
            batch.append(directory)
            if len(batch) == 2048:
                yield batch
                batch = []
    except Damage:
        yield batch
        raise
    yield batch


def sample_types(header: Header, listed: Sequence[int], first: Plane) -> list[tuple[str, int]]:
    """Each channel's NumPy type and significant bits. Strip sizes decide where the header is silent."""
    codes = [header.sample_type] * header.size_c if header.sample_type or not listed else listed
    by_size: dict[float, tuple[str, int]] = {1: SAMPLE_TYPES[1], 2: SAMPLE_TYPES[3], 4: SAMPLE_TYPES[5]}
    pixels = first.width * first.height
    types = []
    for channel, code in enumerate(codes):
        stored = first.counts[channel] / pixels if pixels and channel < len(first.counts) else 0
        if not (known := SAMPLE_TYPES.get(code) or by_size.get(stored)):
            raise Damage("lsm_header_invalid", f"channel {channel} has the unknown data type {code}")
        types.append(known)
    return types


@dataclass
class PixelLayout:
    """Everything needed to find a pixel."""

    file: ByteReader
    geometry: Geometry
    planes: list[Plane]
    dtypes: list[str]
    structures: list[tuple[int, int, str]]

    def __post_init__(self) -> None:
        pixels = self.planes[0].width * self.planes[0].height
        self.strip_sizes = [pixels * ITEM_SIZES[dtype] for dtype in self.dtypes]
        stored = sum(sum(plane.counts) for plane in self.planes if plane.compression == tiff.UNCOMPRESSED)
        if max(self.file.size, stored) > WRAP:
            self.planes = min((self._unwrapped(order) for order in self._orders()), key=_last_offset)

    def _orders(self) -> list[list[int]]:
        """The orders in which pixels may have been written. The wrong ones need more wraps."""
        shape, indices = self.geometry, range(len(self.planes))
        per_image = shape.planes_per_image
        depth = shape.size_z if shape.rows == "y" else 1
        orders = [list(indices)]
        if shape.images > 1:
            orders += [
                sorted(indices, key=lambda i: i % per_image // depth),
                sorted(indices, key=lambda i: (i % per_image // depth, i // per_image % shape.size_p)),
            ]
        return orders

    def _unwrapped(self, order: list[int]) -> list[Plane]:
        planes = list(self.planes)
        previous = end = 0
        for index in order:
            offsets = []
            for offset, size in zip(planes[index].offsets, self.strip_sizes, strict=False):
                if offset or (end and end % WRAP == 0):
                    previous += (offset - previous) % WRAP
                    offset, end = previous, previous + size
                offsets.append(offset)
            planes[index] = planes[index]._replace(offsets=tuple(offsets))
        return planes

    @cached_property
    def strips(self) -> list[tuple[int, int, int]]:
        """(offset, plane, channel) of each written strip, in file order."""
        return sorted(
            (offset, index, channel)
            for index, plane in enumerate(self.planes)
            for channel, offset in enumerate(plane.offsets)
            if offset
        )

    def stored_size(self, plane: int, channel: int) -> int:
        """How much to read for a strip. A compressed one states no length, so its neighbour decides."""
        size = self.strip_sizes[channel]
        if self.planes[plane].compression == tiff.UNCOMPRESSED:
            return size
        offset = self.planes[plane].offsets[channel]
        following = bisect_right(self.strips, offset, key=lambda strip: strip[0])
        end = self.strips[following][0] if following < len(self.strips) else self.file.size
        return max(0, min(min(end, self.file.size) - offset, 2 * size + 16))

    def name(self, plane: int, channel: int) -> str:
        place = self.geometry.name(plane)
        return f"{place}, channel {channel}" if len(self.dtypes) > 1 else place


def _last_offset(planes: list[Plane]) -> int:
    return max((max(plane.offsets, default=0) for plane in planes), default=0)
