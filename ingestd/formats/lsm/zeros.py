"""Telling a copy that stopped, and left zeros, from a picture that is dark."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from ingestd.findings import ERROR, Damage, Finding, some
from ingestd.formats import tiff
from ingestd.formats.binary import ZERO_RUN_BYTES, has_zero_run
from ingestd.formats.lsm.planes import WRAP, Layout
from ingestd.formats.lsm.strips import pixels_end

_MAX_THUMBNAIL_PIXELS = 1 << 20
_SIGNAL = 32  # the spread of thumbnail values that neither rounding nor an offset explains
_PIECE = 4 << 20


class Thumbnail(NamedTuple):
    width: int
    height: int
    offsets: list[int]  # red, green, blue; or grey


def thumbnail(layout: Layout, index: int) -> Thumbnail | None:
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


def check_last_thumbnail(layout: Layout, path: str) -> Iterator[Finding]:
    last, size = thumbnail(layout, len(layout.planes) - 1), layout.file.size
    if last and pixels_end(layout) <= last.offsets[0] <= size:
        strip = last.width * last.height
        end = last.offsets[0] + strip * len(last.offsets)
        if size < end == last.offsets[-1] + strip:
            yield Finding.of(
                "lsm_thumbnail_cut", path, f"the last {end - size:,} bytes of a thumbnail are lost"
            )


def check_tail(layout: Layout, colours: Sequence[str], trailer_at: int, path: str) -> Iterator[Finding]:
    file, end = layout.file, pixels_end(layout)
    if not layout.strips or end > file.size or layout.planes[0].compression != tiff.UNCOMPRESSED:
        return
    start = end - file.zeros_before(end)
    zeroed: dict[int, dict[int, int]] = {}  # by plane and channel: how many of its last bytes are zero
    for offset, plane, channel in reversed(layout.strips):
        size = layout.strip_sizes[channel]
        if offset + size <= start:
            break
        zeroed.setdefault(plane, {})[channel] = min(size, offset + size - start)
    total = sum(sum(channels.values()) for channels in zeroed.values())
    if total < ZERO_RUN_BYTES:
        return
    after = min(file.size - end, ZERO_RUN_BYTES)
    to_the_end = file.zeros_before(file.size, after) == after
    first = layout.name(min(zeroed), min(zeroed[min(zeroed)]))
    message = f"the last {total:,} bytes of pixels or more are zeros, from {first} on"
    if any(_contradicted(layout, colours, index, zeroed[index]) for index in list(zeroed)[:16]):
        yield Finding.of("zero_filled", path, f"{message}, where the thumbnail shows signal", ERROR)
    elif to_the_end and trailer_at == end and after >= 12:
        yield Finding.of("zero_filled", path, f"{message}, and so is the block after them", ERROR)
    elif to_the_end:  # a copy that wrote what follows the pixels did not stop inside them
        yield Finding.of("zero_filled", path, message)


def check_everywhere(
    layout: Layout, colours: Sequence[str], path: str, tick: Callable[[], None]
) -> Iterator[Finding]:
    """Read every uncompressed strip, looking for runs of zeros."""
    file = layout.file
    suspects: dict[int, dict[int, int]] = {}
    carried, previous_end = b"", 0
    for offset, plane, channel in layout.strips:
        end = offset + layout.strip_sizes[channel]
        if layout.planes[plane].compression != tiff.UNCOMPRESSED or end > file.size:
            continue
        carried, found = carried if offset == previous_end else b"", False
        for at in range(offset, end, _PIECE):
            tick()
            data = carried + file.pread(at, min(_PIECE, end - at))
            found, carried = found or has_zero_run(data), data[1 - ZERO_RUN_BYTES :]
        if found:
            suspects.setdefault(plane, {})[channel] = file.zeros_before(end, end - offset)
        previous_end = end
    if suspects:
        proven = any(_contradicted(layout, colours, *suspect) for suspect in suspects.items())
        names = some([layout.name(plane, min(channels)) for plane, channels in suspects.items()])
        message = f"64 KiB or more of zeros lie in {names}" + (", where the thumbnail shows signal" * proven)
        yield Finding.of("zero_filled", path, message, ERROR if proven else None)


def _contradicted(layout: Layout, colours: Sequence[str], index: int, zeroed: dict[int, int]) -> bool:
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
        share = min(zeroed.get(channel, 0) / layout.strip_sizes[channel] for channel in painters)
        rows = int(share * small.height) - 2  # the border rows blend with what lies above them
        if rows > 0:
            values = layout.file.pread(offset + (small.height - rows) * small.width, rows * small.width)
            if max(values) - min(values) >= _SIGNAL:
                return True
    return False
