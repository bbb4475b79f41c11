"""The pyramid's levels, and how each is cut into chunks and shards.

A shard is the unit of work, and has the same nominal shape on every level. So up to eight shards,
halved, make exactly one of the next level, and only a few are ever in memory.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import product
from math import prod
from typing import NamedTuple

from ingestd.formats.image import Grain, Image

SHARD_BYTES = 32 << 20
CHUNK_VOXELS = 64**3
SMALLEST_SIDE = 128
TILE_SIDE = 512

T, C, Z, Y, X = range(5)
Size = tuple[int, ...]
Box = tuple[slice, ...]


class Level(NamedTuple):
    shape: Size
    chunk: Size
    shard: Size
    factors: Size  # against the full resolution
    halved: tuple[int, ...]  # the axes that were halved to get here

    @property
    def grid(self) -> Size:
        return tuple(-(-size // step) for size, step in zip(self.shape, self.shard, strict=True))

    @property
    def chunks_in_a_shard(self) -> Size:
        return tuple(outer // inner for outer, inner in zip(self.shard, self.chunk, strict=True))

    def box(self, index: Size) -> Box:
        bounds = zip(index, self.shard, self.shape, strict=True)
        return tuple(slice(at * step, min((at + 1) * step, size)) for at, step, size in bounds)

    def shards(self) -> Iterator[Size]:
        return product(*map(range, self.grid))


def sizes(box: Box) -> Size:
    return tuple(part.stop - part.start for part in box)


def plan(image: Image, item_size: int, flat: bool = False) -> list[Level]:
    """If `flat`, each chunk is a tile of one plane, and each level has all the planes, as in a TIFF."""
    planar = image.grain() is Grain.PLANES
    chunk = (1, 1, 1, TILE_SIDE, TILE_SIDE) if flat else _chunk(image, planar)
    # Tiles are cut from blocks as deep as the source's own, or it would be read once for each plane.
    depth = min(64, SHARD_BYTES // (item_size * TILE_SIDE**2)) if flat and not planar else chunk[Z]
    shard = _shard(image, (*chunk[:Z], max(depth, 1), *chunk[Y:]), item_size, planar)
    recording = image.recording
    lateral = recording.voxel_x_um or 1.0
    axial = recording.voxel_z_um if recording.voxel_z_um and recording.voxel_x_um else lateral
    shape, factors = list(image.shape), [1] * 5
    levels = [_level(shape, chunk, shard, factors, ())]
    while max(shape[Y], shape[X]) > SMALLEST_SIDE:
        # A coarse z is kept until the other axes have caught up with it.
        axes = (Z, Y, X) if axial * factors[Z] < 2 * lateral * factors[X] and not flat else (Y, X)
        halved = tuple(axis for axis in axes if shape[axis] > 1)
        for axis in halved:
            shape[axis], factors[axis] = -(-shape[axis] // 2), 2 * factors[axis]
        levels.append(_level(shape, chunk, shard, factors, halved))
    return levels


def _level(
    shape: Sequence[int], chunk: Size, shard: Size, factors: Sequence[int], halved: tuple[int, ...]
) -> Level:
    fitted = tuple(map(min, chunk, shape))
    covering = (-(-size // step) * step for size, step in zip(shape, fitted, strict=True))
    return Level(tuple(shape), fitted, tuple(map(min, shard, covering)), tuple(factors), halved)


def _chunk(image: Image, planar: bool) -> Size:
    """Powers of two. A file stored plane by plane gets flat chunks, which it can fill with few reads."""
    depth = image.shape[Z]
    z = 1 if depth == 1 else 4 if depth <= 4 or (planar and image.shape[Y] > 1) else 16 if depth <= 16 else 64
    side = int((CHUNK_VOXELS // z) ** 0.5)
    volume = prod(map(min, (z, side, side), image.shape[Z:]))
    # Lines and points would make a chunk of each moment.
    t = 1 << (CHUNK_VOXELS // volume).bit_length() - 1 if volume <= 4096 else 1
    return t, 1, z, side, side


def _shard(image: Image, least: Size, item_size: int, planar: bool) -> Size:
    shard = list(least)
    for axes in ((X,), (Y,), (Z,), (T,)) if planar else ((X, Y), (Z,), (T,)):
        while short := [axis for axis in axes if shard[axis] < image.shape[axis]]:
            if 2 * item_size * prod(map(min, shard, image.shape)) > SHARD_BYTES:
                return tuple(shard)
            shard[min(short, key=shard.__getitem__)] *= 2
    return tuple(shard)


def children(levels: Sequence[Level], number: int, index: Size) -> list[Size]:
    """The shards of the level before that this one is made from."""
    halved, grid = levels[number].halved, levels[number - 1].grid
    spans = (
        range(2 * at, min(2 * at + 2, grid[axis])) if axis in halved else (at,)
        for axis, at in enumerate(index)
    )
    return list(product(*spans))


def parent(levels: Sequence[Level], number: int, index: Size) -> Size:
    return tuple(at // 2 if axis in levels[number + 1].halved else at for axis, at in enumerate(index))


def in_order(levels: Sequence[Level]) -> Iterator[Size]:
    """The full-resolution shards, ordered so that each coarser one is complete as early as can be."""

    def below(number: int, index: Size) -> Iterator[Size]:
        if number == 0:
            yield index
        else:
            for child in children(levels, number, index):
                yield from below(number - 1, child)

    for index in levels[-1].shards():
        yield from below(len(levels) - 1, index)


def chunks(level: Level, size: Size) -> Iterator[tuple[Size, Box]]:
    """Each chunk of a shard of this size: its place in the shard, and its box there."""
    spans = [
        [slice(start, min(start + step, extent)) for start in range(0, extent, step)]
        for step, extent in zip(level.chunk, size, strict=True)
    ]
    return zip(product(*(range(len(span)) for span in spans)), product(*spans), strict=True)


def within(outer: Box, inner: Box) -> Box:
    return tuple(slice(o.start + i.start, o.start + i.stop) for o, i in zip(outer, inner, strict=True))
