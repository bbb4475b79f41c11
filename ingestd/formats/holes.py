"""Telling a hole, which a copy or a disk has left, from black that belongs to the picture.

Storage loses whole blocks, wherever they lie in the picture. Black follows the picture: it ends with a row,
a plane or a shape, wherever that lies among the blocks. So a run of zeros is a hole if its ends fit the
blocks too well for chance, or if both tear through the picture, or if there is a little of each.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from math import log, prod
from typing import NamedTuple

from ingestd.findings import ERROR, Finding
from ingestd.formats.binary import BLOCK, ZERO_RUN_BYTES, ByteReader

RARE = 0.003  # the share of files with long black runs that chance may get called suspect
UNLIKELY = 0.1  # a fit that is enough where a second witness agrees
_DARK = 16  # so many zero pixels in a row show that a picture has black of its own
_MOST_EDGES = 1000  # each costs two reads
_WIDEST_LINE = 256 << 10


class ZeroRun(NamedTuple):
    """Zeros, with other bytes or the file's ends on both sides."""

    start: int
    end: int


class Span(NamedTuple):
    """Where a strip or a chunk lies. Encoded pixels have no geometry, and leave the rest at 0."""

    start: int
    end: int
    pixel: int = 0  # bytes
    row: int = 0
    line: int = 0  # what the picture's own black would end with: a whole row of it, or a chunk's layer


class Zeros(NamedTuple):
    run: ZeroRun
    spans: range  # those that it takes pixels from
    lost: int  # bytes of them
    chance: float  # that some black in this file would fit the blocks so well
    is_hole: bool


class _Edges(NamedTuple):
    """A step cuts through a line of the picture, while the lines beside it go on."""

    steps: tuple[bool, bool] = (False, False)  # at the run's start, and at its end
    torn: bool = False  # it has them in a picture with no black of its own


def weigh(file: ByteReader, runs: Sequence[ZeroRun], spans: Sequence[Span]) -> Iterator[Zeros]:
    """Those runs that lie in pixels. `spans` are in file order."""
    found = [(run, touched) for run in runs if (touched := _touched(run, spans))]
    edges = [_edges(file, run, spans[touched[0]], spans[touched[-1]]) for run, touched in found[:_MOST_EDGES]]
    # Each shape of black is one more try at a fit. Shapes that repeat a whole number of blocks apart are one.
    tries = len({(run.start % BLOCK, run.end % BLOCK) for run, _ in found})
    edges += [_Edges()] * (len(found) - len(edges))
    stepped = sum(any(edge.steps) for edge in edges)
    for (run, touched), edge in zip(found, edges, strict=True):
        first, last = spans[touched[0]], spans[touched[-1]]
        lost = sum(min(run.end, spans[at].end) - max(run.start, spans[at].start) for at in touched)
        fits, both = _fits(file, run, first, last)
        at_steps = [fit for fit, step in zip(fits, edge.steps, strict=True) if step]
        lone = len(found) == 1 and first.start + BLOCK <= run.start and run.end + BLOCK <= first.end
        witnessed = (at_steps and stepped * min(both, *at_steps) < UNLIKELY / 3) or (lone and both < UNLIKELY)
        yield Zeros(run, touched, lost, tries * both, bool(edge.torn or witnessed or tries * both < RARE))


def _touched(run: ZeroRun, spans: Sequence[Span]) -> range:
    """A few dark pixels, beside zeros that lie elsewhere, do not count."""
    first = bisect_right(spans, run.start + BLOCK // 8, key=lambda span: span.end)
    return range(first, bisect_right(spans, run.end - BLOCK // 8, key=lambda span: span.start))


def _fits(file: ByteReader, run: ZeroRun, first: Span, last: Span) -> tuple[list[float], float]:
    """The chance of lying so close to a block's boundary: for each end, and for both."""
    before, after = -(file.start + run.start) % BLOCK, (file.start + run.end) % BLOCK
    grains = (
        _grain(run.start + before, first),
        BLOCK if run.end == file.size else _grain(run.end - after, last),
    )
    fits = [max(slack + 1, grain) / BLOCK for slack, grain in zip((before, after), grains, strict=True)]
    # A close fit at one end can make up for a loose one at the other, in many ways.
    ways = 1 if BLOCK in grains else 1 + log(prod(fits) * BLOCK**2 / prod(grains))
    return fits, prod(fits) * ways


def _grain(boundary: int, span: Span) -> int:
    """A block's boundary says little where the picture has one too."""
    units = (span.end - span.start, span.line, span.row)
    laid_on_blocks = span.start % BLOCK == 0  # then so is whatever else the file holds
    if boundary in (span.start, span.end) or (laid_on_blocks and not span.start < boundary < span.end):
        return BLOCK
    return min(BLOCK, next((unit for unit in units if unit and (boundary - span.start) % unit == 0), 1))


def _edges(file: ByteReader, run: ZeroRun, first: Span, last: Span) -> _Edges:
    if not (first.line and last.line and max(first.line, last.line) <= _WIDEST_LINE):
        return _Edges()
    before = after = b""
    if first.start + 2 * first.line <= run.start:
        size = 2 * first.line + (run.start - first.start) % first.line
        before = file.pread(run.start - size, size)
    if run.end <= last.end - 2 * last.line:
        after = file.pread(run.end, 2 * last.line + (last.start - run.end) % last.line)[::-1]
    length, starts, ends = run.end - run.start, _is_plain_tear(before, first), _is_plain_tear(after, last)
    torn = starts and (run.end == file.size or (ends and first.line == first.row))
    return _Edges((starts or _is_step(before, first, length), ends or _is_step(after, last, length)), torn)


def _is_plain_tear(lines: bytes, span: Span) -> bool:
    """`lines` are two whole ones, and a third up to the zeros. Here they have no black of their own."""
    stretch = next((size for size in range(_DARK * span.pixel) if bytes(size + 1) not in lines), None)
    return stretch is not None and -len(lines) % span.line > 3 * stretch + span.pixel


def _is_step(lines: bytes, span: Span, length: int) -> bool:
    """Whether the third line is like the others up to the zeros. A shape would narrow from line to line."""

    def lit(part: bytes) -> int:
        return len(part) - part.count(0)

    far, near, own = (lines[start : start + span.line] for start in range(0, 3 * span.line, span.line))
    kept, lost = slice(len(own)), slice(len(own), len(own) + length)
    least = 3 * span.row if span.line > span.row else _DARK
    return (
        lit(own) >= max(_DARK // 2, 0.7 * lit(near[kept]))
        and lit(near[lost]) >= max(_DARK // 2, 0.7 * lit(far[lost]))
        and len(near[lost].strip(b"\0")) > least
    )


def tail(file: ByteReader) -> ZeroRun | None:
    """The zeros that end a file, if they fill a block. Past `zeros_before`'s reach it only takes samples."""
    start = file.size - file.zeros_before(file.size)
    if file.size - start < BLOCK:
        return None

    def is_blank(end: int) -> bool:
        return file.zeros_before(end, BLOCK) == BLOCK

    step = BLOCK
    while is_blank(start):
        lit = max(0, start - step)
        if is_blank(lit):
            start, step = lit, 2 * step
            continue
        while start - lit > BLOCK:
            middle = (lit + start) // 2
            lit, start = (lit, middle) if is_blank(middle) else (middle, start)
        break
    return ZeroRun(start - file.zeros_before(start, 2 * BLOCK), file.size)


def words(found: Sequence[Zeros]) -> str:
    lost, at = sum(zeros.lost for zeros in found), found[0].run.start
    count = f"in {len(found):,} holes " * (len(found) > 1)
    return f"{lost:,} bytes of pixels are zeros, {count}from byte {at:,} on"


def check(
    file: ByteReader,
    runs: Sequence[ZeroRun],
    spans: Sequence[Span],
    path: str,
    opaque: bool = False,
    name: str = "",
) -> Iterator[Finding]:
    """Where there is no other witness. `opaque` pixels are in a codec that is not installed."""
    found, prefix = list(weigh(file, runs, spans)), f"{name}: " * bool(name)
    # Every codec starts a chunk with a header, and none leaves much more to be squeezed out.
    if beheaded := [one for one in found if opaque and spans[one.spans[-1]].start >= one.run.start]:
        yield Finding.of("zero_filled", path, f"{prefix}{words(beheaded)}, with a chunk's header", ERROR)
    elif holes := [one for one in found if one.is_hole or (opaque and one.lost >= ZERO_RUN_BYTES)]:
        yield Finding.of("zero_filled", path, prefix + words(holes))
