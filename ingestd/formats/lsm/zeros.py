"""Holes in an LSM file. Its thumbnails, and the block that closes it, are witnesses."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from math import ceil, floor
from typing import NamedTuple

from ingestd.findings import ERROR, Damage, Finding, some
from ingestd.formats import holes, tiff
from ingestd.formats.binary import BLOCK, ZERO_RUN_BYTES
from ingestd.formats.holes import Span, ZeroRun, Zeros
from ingestd.formats.lsm.planes import ITEM_SIZES, WRAP, PixelLayout
from ingestd.formats.lsm.strips import pixels_end

_MAX_THUMBNAIL_PIXELS = 1 << 20
_SIGNAL = 32  # the spread of thumbnail values that neither rounding nor an offset explains
_END_CODE_BYTES = 4
_WITNESSES = 16

Rows = dict[int, tuple[float, float]]  # by channel: from what share of its strip to what share


class Thumbnail(NamedTuple):
    width: int
    height: int
    offsets: list[int]  # red, green, blue; or grey


def thumbnail(layout: PixelLayout, index: int) -> Thumbnail | None:
    """A plane's thumbnail, unless its tags are nonsense."""
    plane, file = layout.planes[index], layout.file
    if not plane.thumbnail_at:
        return None
    try:
        directory = next(tiff.directories(file, plane.thumbnail_at))
        offsets = directory.integers(file, tiff.STRIP_OFFSETS)
        counts = directory.integers(file, tiff.STRIP_BYTES)
    except Damage:
        return None
    width, height = directory.scalar(tiff.WIDTH), directory.scalar(tiff.HEIGHT)
    if (
        directory.scalar(tiff.COMPRESSION, tiff.UNCOMPRESSED) != tiff.UNCOMPRESSED
        or len(offsets) not in (1, 3)
        or 0 in offsets
        or set(counts) != {width * height}
        or not 0 < width * height <= _MAX_THUMBNAIL_PIXELS
    ):
        return None
    near = max(plane.offsets, default=0)
    wraps = [max(0, round((near - offset) / WRAP)) * WRAP for offset in offsets]
    return Thumbnail(width, height, [offset + wrap for offset, wrap in zip(offsets, wraps, strict=True)])


def check_last_thumbnail(layout: PixelLayout, path: str) -> Iterator[Finding]:
    last, size = thumbnail(layout, len(layout.planes) - 1), layout.file.size
    # A compressed strip can lose its end code, and all that follows it, and still decode.
    if last and pixels_end(layout) <= last.offsets[0] <= size + _END_CODE_BYTES:
        strip = last.width * last.height
        end = last.offsets[0] + strip * len(last.offsets)
        if size < end == last.offsets[-1] + strip:
            yield Finding.of(
                "lsm_thumbnail_cut", path, f"the last {end - size:,} bytes of a thumbnail are lost"
            )


def check_tail(layout: PixelLayout, colours: Sequence[str], trailer_at: int, path: str) -> Iterator[Finding]:
    file, end = layout.file, pixels_end(layout)
    if not layout.strips or end > file.size or layout.planes[0].compression != tiff.UNCOMPRESSED:
        return
    # Only these are known to be zeros throughout, as the thumbnail's word needs them to be.
    if (read := file.zeros_before(end)) < BLOCK:
        return
    spans, run = _spans(layout), holes.tail(file)
    if (seen := next(holes.weigh(file, [ZeroRun(end - read, end)], spans), None)) is None:
        return
    # A copy that wrote what follows the pixels did not stop inside them.
    zeros = next(holes.weigh(file, [run], spans), None) if run else None
    first = layout.name(*layout.strips[(zeros or seen).spans[0]][1:])
    message = f"the last {(zeros or seen).lost:,} bytes of pixels or more are zeros, from {first} on"
    if (seen.lost >= ZERO_RUN_BYTES or zeros) and _is_contradicted(layout, colours, seen):
        yield Finding.of("zero_filled", path, f"{message}, where the thumbnail shows signal", ERROR)
    elif zeros and trailer_at == end and file.size - end >= 12:
        yield Finding.of("zero_filled", path, f"{message}, and so is the block after them", ERROR)
    elif zeros and (zeros.is_hole or _erases_a_thumbnail(layout, zeros)):
        yield Finding.of("zero_filled", path, message)


def check_runs(
    layout: PixelLayout, colours: Sequence[str], runs: Sequence[ZeroRun], path: str
) -> Iterator[Finding]:
    found: list[Zeros] = []
    for zeros in holes.weigh(layout.file, runs, _spans(layout)) if runs else ():
        if (
            zeros.is_hole
            or (zeros.chance < holes.UNLIKELY and _is_contradicted(layout, colours, zeros, 0.5))
            or (zeros.lost >= ZERO_RUN_BYTES and _is_contradicted(layout, colours, zeros))
        ):
            found.append(zeros)
    # With no other witness, the thumbnail may be that of an image which was masked since.
    likely = [zeros for zeros in found if zeros.is_hole or zeros.chance < holes.UNLIKELY]
    proven = any(_is_contradicted(layout, colours, zeros) for zeros in likely[:_WITNESSES])
    if found:
        names = dict.fromkeys(layout.name(*layout.strips[zeros.spans[0]][1:]) for zeros in found)
        message = f"{holes.words(found)}, in {some(list(names))}"
        message += ", where the thumbnail shows signal" * proven
        yield Finding.of("zero_filled", path, message, ERROR if proven else None)


def _spans(layout: PixelLayout) -> list[Span]:
    spans = []
    for offset, plane, channel in layout.strips:
        pixel = ITEM_SIZES[layout.dtypes[channel]] * (layout.planes[plane].compression == tiff.UNCOMPRESSED)
        row = pixel * layout.planes[plane].width
        spans.append(Span(offset, offset + layout.stored_size(plane, channel), pixel, row, row))
    return spans


def _erases_a_thumbnail(layout: PixelLayout, zeros: Zeros) -> bool:
    """Whether the zeros go on through the thumbnail of a plane that has plenty to show."""
    offset, plane, _ = layout.strips[zeros.spans[0]]
    small, start = thumbnail(layout, plane), zeros.run.start
    if small is None or min(small.offsets) < start or start - offset < BLOCK:
        return False
    before = layout.file.pread(start - BLOCK, BLOCK)
    return before.count(0) < BLOCK * 7 / 8 and zeros.lost >= ZERO_RUN_BYTES


def _is_contradicted(layout: PixelLayout, colours: Sequence[str], zeros: Zeros, margin: float = 2) -> bool:
    """`margin` is how many of a thumbnail's rows may blend with what lies beyond the zeros."""
    planes: dict[int, Rows] = {}
    for offset, plane, channel in (layout.strips[index] for index in zeros.spans):
        if layout.planes[plane].compression == tiff.UNCOMPRESSED:
            top, bottom = ((at - offset) / layout.strip_sizes[channel] for at in zeros.run)
            planes.setdefault(plane, {})[channel] = max(0, top), min(1, bottom)
    return any(_shows_signal(layout, colours, *plane, margin) for plane in list(planes.items())[-_WITNESSES:])


def _shows_signal(
    layout: PixelLayout, colours: Sequence[str], index: int, zeroed: Rows, margin: float
) -> bool:
    """Whether the thumbnail shows something that only the zeroed rows could have put there."""
    small = thumbnail(layout, index)
    if small is None or max(small.offsets) + small.width * small.height > layout.file.size:
        return False
    channels = range(len(layout.dtypes))
    for component, offset in enumerate(small.offsets):
        painters = list(channels)
        if len(small.offsets) == 3 and len(colours) >= len(channels):
            # A black channel is drawn in white or through a palette, so it may show in any component.
            part = slice(1 + 2 * component, 3 + 2 * component)
            painters = [
                c for c in channels if colours[c][part] != "00" or colours[c] == "#000000"
            ] or painters
        tops, bottoms = zip(*(zeroed.get(channel, (1, 0)) for channel in painters), strict=True)
        top = ceil(max(tops) * small.height + margin * (max(tops) > 0))
        bottom = floor(min(bottoms) * small.height - margin * (min(bottoms) < 1))
        if top < bottom:
            values = layout.file.pread(offset + top * small.width, (bottom - top) * small.width)
            if max(values) - min(values) >= _SIGNAL:
                return True
    return False
