"""Inspecting an LSM file, and opening its images."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple

from ingestd.findings import ERROR, Damage, Finding
from ingestd.formats import tiff
from ingestd.formats.base import Examiner, Source
from ingestd.formats.binary import MAX_BLOCK_BYTES, ByteReader, PastEnd
from ingestd.formats.holes import ZeroRun
from ingestd.formats.image import Image
from ingestd.formats.lsm import old_reader, planes, strips, zeros
from ingestd.formats.lsm.blocks import Blocks
from ingestd.formats.lsm.header import POINT, Header, read_header
from ingestd.formats.lsm.outline import outlines
from ingestd.formats.lsm.recording import describe
from ingestd.model import Inspection, Recording

if TYPE_CHECKING:
    from ingestd.formats.sweep import Sweep

__all__ = ["examiner", "images", "inspect", "outlines"]

MAX_RECORDINGS = 16


class _Parsed(NamedTuple):
    header: Header
    recording: Recording
    layout: planes.PixelLayout | None
    findings: list[Finding]
    colours: list[str]


@contextmanager
def _opened(source: Source) -> Iterator[ByteReader]:
    descriptor = source.open(source.listing.files[0].path)
    try:
        file = ByteReader(descriptor)
        file.read_head()
        yield file
    finally:
        os.close(descriptor)


def inspect(source: Source) -> Inspection:
    with _opened(source) as file:
        if old_reader.is_1994(file):
            return old_reader.inspect(source, file)
        recordings, findings = [], []
        try:
            for parsed in _recordings(source, file):
                recordings.append(parsed.recording)
                findings += parsed.findings
        except Damage as damage:
            finding = damage.at(source.listing.files[0].path)
            findings.append(_in_later_recording(finding) if recordings else finding)
        return Inspection("lsm", findings, recordings)


def _in_later_recording(finding: Finding) -> Finding:
    return finding._replace(message=f"in the second recording: {finding.message}")


def _recordings(source: Source, file: ByteReader) -> Iterator[_Parsed]:
    """A line scan can carry a second, complete file: the picture that the line was drawn on."""
    for index in range(MAX_RECORDINGS):
        parsed = _parse(source, file)
        yield parsed._replace(findings=[_in_later_recording(f) for f in parsed.findings]) if index else parsed
        if not parsed.header.next_recording_at:
            return
        file.require(parsed.header.next_recording_at, 8, "its header")
        file = ByteReader(file.descriptor, file.start + parsed.header.next_recording_at)
    raise Damage("limit_exceeded", f"there are more than {MAX_RECORDINGS} recordings")


def _parse(source: Source, file: ByteReader) -> _Parsed:
    path = source.listing.files[0].path
    directories = tiff.directories(file)
    first = next(directories)
    header = read_header(file, first)
    found = planes.read_chain(file, chain([first], directories), header.size_c, source.tick)
    blocks = Blocks(file, header, path)
    findings, past_end = blocks.findings, blocks.past_end
    layout, types, colour = None, [], None
    damages = [found.damage] if found.damage else []
    try:
        if found.planes:
            types = planes.sample_types(header, blocks.sample_types, found.planes[0])
            shape = planes.geometry(header, found.planes[0], len(found.planes))
            cz_at = first.tags[tiff.LSM_INFO][2]
            structures = [*found.extents, *blocks.extents, (cz_at, cz_at + header.size, "the CZ block")]
            layout = planes.PixelLayout(file, shape, found.planes, [dtype for dtype, _ in types], structures)
        colour = tiff.palette_top(file, first)
    except Damage as damage:
        damages.append(damage)
    past_end += [damage for damage in damages if isinstance(damage, PastEnd)]
    findings += [damage.at(path) for damage in damages if not isinstance(damage, PastEnd)]

    if layout is not None:
        findings += strips.check_strips(layout, path)
        past_end += filter(None, [strips.trailer_cut(layout, header.internal_at)])
        if not any(finding.code.startswith("lsm_strip") for finding in findings):
            findings += _check_ends(layout, header, blocks.colours, path)
    findings = [*strips.check_length(file, layout, past_end, path), *findings]
    if 0 < len(blocks.stamps) < header.size_t and header.scan_type != POINT:
        message = f"has {len(blocks.stamps):,} time stamps for {header.size_t:,} time points"
        findings.append(Finding.of("lsm_stamps_missing", path, message))
    return _Parsed(header, describe(source, header, blocks, types, colour), layout, findings, blocks.colours)


def _check_ends(
    layout: planes.PixelLayout, header: Header, colours: list[str], path: str
) -> Iterator[Finding]:
    yield from zeros.check_tail(layout, colours, header.internal_at, path)
    for last in layout.strips[-1:]:  # a compressed strip states no length, so only decoding shows a cut
        yield from strips.check_compressed(layout, last, path)
    yield from zeros.check_last_thumbnail(layout, path)


def examiner(source: Source) -> Examiner:
    return partial(_examine, source)


def _examine(source: Source, path: str, file: Sweep) -> Iterator[Finding]:
    file.read_head()
    if old_reader.is_1994(file):
        yield from old_reader.examine(path, file)
        return
    for parsed in _recordings(source, file):
        layout = parsed.layout
        if layout is None or any(finding.severity is ERROR for finding in parsed.findings):
            yield from (finding for finding in parsed.findings if finding.severity is ERROR)
            continue
        start = layout.file.start
        for strip in layout.strips:
            if layout.planes[strip[1]].compression == tiff.LZW:
                file.take(start + strip[0], min(layout.stored_size(*strip[1:]), MAX_BLOCK_BYTES))
                yield from strips.check_compressed(layout, strip, path)
        runs = [ZeroRun(run.start - start, run.end - start) for run in file.runs() if run.start >= start]
        yield from zeros.check_runs(layout, parsed.colours, runs, path)


@contextmanager
def images(source: Source) -> Iterator[list[Image]]:
    with _opened(source) as file:
        if old_reader.is_1994(file):
            yield old_reader.images(source, file)
        else:
            yield [image for parsed in _recordings(source, file) for image in _images(parsed)]


def _images(parsed: _Parsed) -> Iterator[Image]:
    from ingestd.formats.lsm.pixels import Pixels

    _, recording, layout, *_ = parsed
    if layout is None or recording.dtype is None or len(layout.planes) < layout.geometry.planes:
        raise Damage("lsm_planes_missing", "the file does not hold all its planes")
    shape, pixels = layout.geometry, Pixels(layout, recording.dtype)
    stored = recording._replace(
        size_t=shape.size_t, size_z=shape.size_z, size_y=shape.size_y, size_x=shape.size_x
    )
    # Planes beyond the header's count are converted too, as further images, where they make whole ones.
    for index, image in enumerate(outlines(stored, len(layout.planes) // shape.planes_per_image)):
        yield image._replace(read=partial(pixels.read, index))
