"""Inspecting a 1994 file: one uncompressed 8-bit image, in grey, with a palette, or in RGB."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

from ingestd.findings import WARNING, Damage, Finding
from ingestd.formats import holes, tiff
from ingestd.formats.base import Source
from ingestd.formats.binary import ByteReader, c_string
from ingestd.formats.holes import Span, ZeroRun
from ingestd.formats.image import Image, Region
from ingestd.formats.lsm import INFO_TAGS, LsmTiff
from ingestd.formats.lsm.old_block import CALCULATED, SOURCES, TIME_SERIES, X_IS_TIME, Y_IS_TIME, parse_block
from ingestd.formats.values import label, positive, to_json
from ingestd.model import Channel, Illumination, Inspection, Recording, Track

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from ingestd.formats.sweep import Sweep

COMMENT_TAGS = 34413, 0x9BC5
CODE = b"LI"

_RGB = ("#ff0000", "#00ff00", "#0000ff")


class _Picture(NamedTuple):
    width: int
    height: int
    samples: int
    planar: bool
    strips: list[tuple[int, int]]  # offset, bytes

    def read(self, file: ByteReader) -> bytes:
        return b"".join(file.read(offset, size, "the pixels") for offset, size in self.strips)


def is_1994(file: ByteReader) -> bool:
    first = next(tiff.directories(file))
    if tiff.LSM_INFO not in first.tags:
        return INFO_TAGS[1] in first.tags
    if tiff.has_cz_block(file, first):
        return False
    # An LSM 5/7 file with a damaged magic number must not pass as an old one with a short block.
    _, size, offset = first.tags[tiff.LSM_INFO]
    start = file.read(offset, 4, "the LSM block") if offset + 4 <= file.size else b""
    if start in (CODE + b"\x02\0", CODE + b"\x01\0", CODE + b"\0\x01"):
        return True
    return tiff.MAKE in first.tags or 1 < size < 464


def _picture(file: ByteReader, first: tiff.Directory) -> _Picture:
    width, height = first.scalar(tiff.WIDTH), first.scalar(tiff.HEIGHT)
    samples, planar = first.scalar(tiff.SAMPLES, 1), first.scalar(tiff.PLANAR, 1) == 2
    bits, compression = first.integers(file, tiff.BITS), first.scalar(tiff.COMPRESSION, tiff.UNCOMPRESSED)
    if not width * height or samples not in (1, 3) or set(bits) - {8} or compression != tiff.UNCOMPRESSED:
        raise Damage(
            "lsm_header_invalid",
            f"is {width:,} × {height:,} with {samples} samples of {bits[:3]} bits and compression "
            f"{compression}; a 1994 file has 1 or 3 uncompressed samples of 8 bits",
        )
    offsets, total = first.integers(file, tiff.STRIP_OFFSETS), width * height * samples
    # Before ZIF 1.70 there were no byte counts.
    counts = first.integers(file, tiff.STRIP_BYTES) or [total // max(len(offsets), 1)] * len(offsets)
    if len(counts) != len(offsets) or sum(counts) != total:
        raise Damage("lsm_strip_invalid", f"its strips hold {sum(counts):,} bytes, not {total:,}")
    return _Picture(width, height, samples, planar, list(zip(offsets, counts, strict=True)))


def inspect(source: Source, file: ByteReader) -> Inspection:
    path = source.listing.files[0].path
    directories = tiff.directories(file)
    first = next(directories)
    recordings: list[Recording] = []
    findings: list[Finding] = []
    try:
        picture = _picture(file, first)
        findings += _check(source, file, first, picture)
        recording, block = _describe(file, first, picture, path)
        recordings.append(recording)
        if not block:
            message = "the LSM block does not start with its code, so it was not read"
            findings.append(Finding.of("metadata_off_spec", path, message))
    except Damage as damage:
        findings.append(damage.at(path))
    try:
        for extra in directories:  # the overlay and the thumbnail
            strips = extra.integers(file, tiff.STRIP_OFFSETS), extra.integers(file, tiff.STRIP_BYTES)
            for offset, size in zip(*strips, strict=False):
                file.require(offset, size, "the overlay or thumbnail")
    except Damage as damage:
        findings.append(Finding.of("lsm_thumbnail_cut", path, str(damage), WARNING))
    return Inspection("lsm-tiff", findings, recordings)


def _check(source: Source, file: ByteReader, first: tiff.Directory, picture: _Picture) -> Iterator[Finding]:
    path, strips = source.listing.files[0].path, sorted(picture.strips)
    end = max(offset + size for offset, size in strips)
    extents = sorted([(0, 8), (first.offset, first.end - first.offset), *strips])
    if strips[0][0] == 0:
        yield Finding.of("lsm_planes_missing", path, "a strip has offset 0: its pixels were never written")
    elif end > file.size:
        message = f"has {file.size:,} of {end:,} bytes: {end - file.size:,} bytes of its only plane are lost"
        yield Finding.of("file_truncated", path, message)
    elif any(offset + size > following for (offset, size), (following, _) in pairwise(extents)):
        yield Finding.of("lsm_strip_overlap", path, "a strip overlaps another, or the image directory")
    elif run := holes.tail(file):
        yield from _check_runs(file, picture, [run], path)


def examine(path: str, file: Sweep) -> Iterator[Finding]:
    return _check_runs(file, _picture(file, next(tiff.directories(file))), file.runs(), path)


def _check_runs(file: ByteReader, picture: _Picture, runs: Sequence[ZeroRun], path: str) -> Iterator[Finding]:
    pixel = 1 if picture.planar else picture.samples
    row = pixel * picture.width
    spans = [Span(offset, offset + size, pixel, row, row) for offset, size in sorted(picture.strips)]
    return holes.check(file, runs, spans, path)


def _describe(
    file: ByteReader, first: tiff.Directory, picture: _Picture, path: str
) -> tuple[Recording, dict[str, Any]]:
    def data(tags: tuple[int, ...], what: str) -> bytes:
        return next((first.data(file, tag, what) for tag in tags if tag in first.tags), b"")

    raw = data(INFO_TAGS, "the LSM block")
    block = parse_block(raw, picture.samples) if raw.startswith(CODE) else {}
    names = {
        "make": (tiff.MAKE,),
        "model": (tiff.MODEL,),
        "software": (tiff.SOFTWARE,),
        "comment": COMMENT_TAGS,
    }
    texts = {name: c_string(data(tags, f"the {name}")) for name, tags in names.items()}
    settings, kind = block.get("channels", []), block.get("image_type", 0)
    colours = _RGB if picture.samples == 3 else (tiff.palette_top(file, first),)
    mask = 0
    for channel in settings:
        mask |= channel.get("laser_mask", 0)
    taken = None
    if block.get("unix_time", 0) > 0:
        taken = datetime.fromtimestamp(block["unix_time"], UTC)
        taken += timedelta(milliseconds=block.get("milliseconds", 0))
    recording = Recording(
        path=path,
        name=path.rpartition(".")[0],
        kind="processed" if kind & CALCULATED else "raw",
        acquired_at=taken,
        instrument=label(texts["model"]),
        objective=label(block.get("lens")) or _objective(settings[0] if settings else {}),
        size_x=picture.width,
        size_y=picture.height,
        size_c=picture.samples,
        dtype="uint8",
        voxel_x_um=None if kind & X_IS_TIME else positive(block.get("pixel_x")),
        voxel_y_um=None if kind & Y_IS_TIME else positive(block.get("pixel_y")),
        voxel_z_um=None if kind & TIME_SERIES else positive(block.get("z_distance")),
        tracks=[Track(None, beam_splitters=label(block.get("beam_splitter")))],
        illuminations=[
            Illumination(0, str(line), float(line), bool(mask >> bit & 1) if settings else None)
            for bit, line in enumerate(block.get("laser_lines_nm", []))
            if line
        ],
        channels=[_channel(block, index, colour) for index, colour in enumerate(colours)],
        time_stamps=[0.0] if taken else [],
        metadata=to_json({**texts, "block": block}),
        mark=LsmTiff.mark({}, taken),
    )
    return recording, block


def _objective(channel: dict[str, Any]) -> str | None:
    magnification, aperture = positive(channel.get("magnification")), positive(channel.get("aperture"))
    return f"{magnification:g}x/{aperture:.3g}" if magnification and aperture else None


def _channel(block: dict[str, Any], index: int, colour: str | None) -> Channel:
    settings = block["channels"][index] if index < len(block.get("channels", [])) else {}
    source = SOURCES.get(settings.get("source", 0))
    emission = label(block.get(f"emission_filter_{index + 1}"))
    return Channel(0, source, "uint8", 8, detector=source, filter=emission, colour=colour)


def images(source: Source, file: ByteReader) -> list[Image]:
    import numpy as np

    first = next(tiff.directories(file))
    picture = _picture(file, first)
    recording, _ = _describe(file, first, picture, source.listing.files[0].path)
    values = np.frombuffer(picture.read(file), "uint8")
    if picture.planar:
        pixels = values.reshape(picture.samples, picture.height, picture.width)
    else:
        pixels = np.moveaxis(values.reshape(picture.height, picture.width, picture.samples), 2, 0)

    def read(region: Region) -> NDArray[Any]:
        return pixels[None, :, None][region]

    shape = (1, picture.samples, 1, picture.height, picture.width)
    return [Image.outline(recording)._replace(shape=shape, dtype="uint8", read=read)]
