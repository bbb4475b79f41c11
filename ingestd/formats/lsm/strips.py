"""Checks that every promised plane is there, in a place of its own."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from itertools import pairwise

from ingestd.findings import Damage, Finding, some
from ingestd.formats import tiff
from ingestd.formats.binary import U32, ByteReader, PastEnd
from ingestd.formats.lsm.planes import PixelLayout

_INTERNAL_SIGNATURE = b"\xffRAW"


def check_strips(layout: PixelLayout, path: str) -> Iterator[Finding]:
    shape, planes, first = layout.geometry, layout.planes, layout.planes[0]
    if len(planes) < shape.planes:
        yield Finding.of(
            "lsm_planes_missing",
            path,
            f"holds {len(planes):,} of {shape.planes:,} planes; the rest, from {shape.name(len(planes))} on, "
            "have no directory",
        )
    elif len(planes) > shape.planes:
        message = f"holds {len(planes):,} planes, but its dimensions give {shape.planes:,}"
        yield Finding.of("lsm_planes_surplus", path, message)

    sizes = tuple(layout.strip_sizes)
    unwritten, invalid = [], []
    for index, plane in enumerate(planes):
        if 0 in plane.offsets:
            unwritten.append(index)
        elif plane[:2] != first[:2]:
            invalid.append((index, f"is {plane.width:,} × {plane.height:,} pixels, unlike the first"))
        elif len(plane.offsets) != len(sizes):
            invalid.append((index, f"has {len(plane.offsets)} strips for {len(sizes)} channels"))
        elif plane.compression not in (tiff.UNCOMPRESSED, tiff.LZW):
            invalid.append((index, f"has the unknown compression {plane.compression}"))
        elif plane.compression == tiff.UNCOMPRESSED and plane.counts != sizes:
            invalid.append((index, f"has strips of {some(plane.counts)} bytes, not {some(sizes)}"))
    if unwritten:
        names = some([shape.name(index) for index in unwritten[:5]], len(unwritten))
        message = f"{len(unwritten):,} of {len(planes):,} planes have strip offset 0: {names}"
        yield Finding.of("lsm_planes_missing", path, message)
    if invalid:
        names = some([f"{shape.name(index)} {cause}" for index, cause in invalid[:3]], len(invalid))
        yield Finding.of("lsm_strip_invalid", path, names)
    elif overlap := next(_overlaps(layout), None):
        yield Finding.of("lsm_strip_overlap", path, overlap)


def _least_size(layout: PixelLayout, plane: int, channel: int) -> int:
    return layout.strip_sizes[channel] if layout.planes[plane].compression == tiff.UNCOMPRESSED else 1


def pixels_end(layout: PixelLayout) -> int:
    return max((offset + _least_size(layout, *strip) for offset, *strip in layout.strips[-8:]), default=0)


def _overlaps(layout: PixelLayout) -> Iterator[str]:
    strips = layout.strips
    for (offset, plane, channel), (following, *other) in pairwise(strips):
        if offset + _least_size(layout, plane, channel) > following:
            yield f"{layout.name(plane, channel)} overlaps {layout.name(*other)} at byte {following:,}"
    for start, end, what in [(0, 8, "the TIFF header"), *layout.structures]:
        if start < end and (before := bisect_left(strips, (end,))):
            offset, plane, channel = strips[before - 1]
            if offset + _least_size(layout, plane, channel) > start:
                yield f"{layout.name(plane, channel)} overlaps {what} at byte {max(start, offset):,}"


def check_length(
    file: ByteReader, layout: PixelLayout | None, past_end: Sequence[PastEnd], path: str
) -> Iterator[Finding]:
    """One finding for all that a cut has taken."""
    end = max((error.end for error in past_end), default=0)
    lost = list(dict.fromkeys(error.what for error in past_end))
    if layout is not None and pixels_end(layout) > file.size:
        end = max(end, pixels_end(layout))
        cut = sorted(
            (plane, channel)
            for offset, plane, channel in layout.strips
            if offset + _least_size(layout, plane, channel) > file.size
        )
        count = len({plane for plane, _ in cut})
        span = layout.name(*cut[0]) + (f" to {layout.name(*cut[-1])}" if len(cut) > 1 else "")
        lost.insert(0, f"{count:,} of {len(layout.planes):,} planes ({span})")
    if lost:
        exact = layout is not None and layout.planes[0].compression == tiff.UNCOMPRESSED
        yield Finding.of(
            "file_truncated",
            path,
            f"has {file.size:,} of {'' if exact else 'at least '}{end:,} bytes: "
            f"{end - file.size:,} bytes are lost, with {some(lost, shown=3)}",
        )


def trailer_cut(layout: PixelLayout, offset: int) -> PastEnd | None:
    """LSM 880 files end in a block after the pixels. In other files its offset can be junk."""
    file = layout.file
    if not offset or offset != pixels_end(layout):
        return None
    try:
        (size,) = file.unpack(U32, offset, "the closing block")
        if size and file.read(offset + 4, 4, "the closing block") == _INTERNAL_SIGNATURE:
            file.require(offset + 4, size, "the closing block")
    except PastEnd as past_end:
        return past_end
    return None


def check_compressed(layout: PixelLayout, strip: tuple[int, int, int], path: str) -> Iterator[Finding]:
    offset, plane, channel = strip
    if layout.planes[plane].compression == tiff.LZW and offset < layout.file.size:
        from ingestd.formats.lsm.pixels import Compressed

        try:
            Compressed(layout, plane, channel).check()
        except Damage as damage:
            yield damage.at(path)
