"""Inspecting a VISoR sample, and opening its images."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from ingestd.findings import ERROR, NOTE, WARNING, Damage, Finding
from ingestd.formats.base import Examiner, Source, unreadable
from ingestd.formats.binary import ByteReader
from ingestd.formats.image import Image
from ingestd.formats.sweep import Sweep
from ingestd.formats.values import label, table, tables
from ingestd.formats.visor import is_slide, shards, signal
from ingestd.formats.visor.arrays import Array
from ingestd.formats.visor.outline import outlines
from ingestd.formats.visor.recording import describe
from ingestd.formats.visor.references import References
from ingestd.formats.visor.sample import Sample, ZarrImage, image_of
from ingestd.formats.visor.standing import SampleStanding
from ingestd.model import Inspection, Progress

__all__ = ["examiner", "images", "inspect", "outlines"]

_TAR_END = 1024  # bytes of zeros
_BUILT_IN_CODECS = {"blosc", "zstd", "gzip", "zlib", "lz4", "crc32c", "transpose"}


def inspect(source: Source) -> Inspection:
    sample = Sample(source)
    found = sample.images()
    info = table(sample.document("info.json"))
    if "info.json" not in source.files:
        sample.report("metadata_missing", "info.json", "is absent, so nothing says which sample this is")
    if not found:
        sample.report("no_image", ".", "holds no image", NOTE if source.files else ERROR)
    standing = SampleStanding(sample, found)
    references = References(sample, found, standing)
    references.check()
    recordings = []
    sample.findings += _check_slides(source)
    for image in found.values():
        if image and image.levels:
            facts = {"sample": info, "selected_channels": references.selected.get(image.path, [])}
            sample.findings += _check_counts(image)
            sample.findings += _check_pixels(source, image, standing)
            recording = describe(source, image, facts)
            recordings.append(
                signal.measured(source, image, recording) if source.signal and image.raw else recording
            )
    unread = frozenset(path for path, image in found.items() if not (image and image.levels))
    raw = [recording for recording in recordings if recording.kind == "raw"]
    last_at = max(filter(None, (recording.acquired_at for recording in raw)), default=None)
    progress = Progress(len(raw), None, None, last_at, len(raw)) if raw else None
    findings = list(map(standing.weighed, sample.findings))
    return Inspection("visor", findings, recordings, references.links, kept=unread, progress=progress)


def _check_slides(source: Source) -> Iterator[Finding]:
    for path in filter(is_slide, source.files):
        if (facts := source.recall(path)) is None:
            try:
                facts = {"cut": _is_cut_tar(source, path)}
            except OSError as error:
                yield unreadable(path, error)
                continue
            source.remember(path, facts)
        if facts["cut"]:
            yield Finding.of("file_truncated", path, "does not end as a tar archive does", WARNING)


def _is_cut_tar(source: Source, path: str) -> bool:
    with open(source.open(path), "rb", buffering=0) as stream:
        file = ByteReader(stream.fileno())
        is_tar = file.size < _TAR_END or file.pread(257, 5) == b"ustar"
        return is_tar and file.zeros_before(file.size, _TAR_END) < _TAR_END


def _check_counts(image: ZarrImage) -> Iterator[Finding]:
    for key, axis, word in (("visor_stacks", "s", "stacks"), ("channels", "c", "channels")):
        listed, held = len(tables(image.visor.get(key))), image.size(axis)
        if axis in image.axes and not listed:
            yield Finding.of(
                "metadata_missing", image.document, f"lists no {word}", None if image.raw else NOTE
            )
        elif axis in image.axes and listed != held:
            message = f"lists {listed:,} {word}, but the array has {held:,}"
            yield Finding.of("shape_mismatch", image.document, message, ERROR if listed > held else None)
    actual = f"{image.size('x')}x{image.size('y')}"
    stated = {label(channel.get("image_size")) for channel in tables(image.visor.get("channels"))}
    if image.raw and (others := sorted(filter(None, stated - {actual}))):
        message = f"states an image_size of {others[0]}, but the frames are {actual}"
        yield Finding.of("metadata_off_spec", image.document, message)


def _check_pixels(source: Source, image: ZarrImage, standing: SampleStanding) -> Iterator[Finding]:
    owed, sole = standing.is_owed(image), standing.is_sole(image.path)
    for array in image.levels:
        yield from shards.check_files(source, array, image.raw, owed, sole)
        yield from _check_codecs(array)


def _check_codecs(array: Array) -> Iterator[Finding]:
    if set(array.codecs) - _BUILT_IN_CODECS:
        from ingestd.formats.visor import pixels

        if absent := pixels.unavailable_codecs(array):
            yield Finding.of("codec_unavailable", array.folder, f"needs the codec {', '.join(absent)}")


def examiner(source: Source) -> Examiner:
    from ingestd.formats.visor import pixels, zeros

    sample = Sample(source)
    found = sample.images()
    decoders: dict[str, zeros.Decoder | None] = {}
    standing = SampleStanding(sample, found)

    def examine(path: str, file: Sweep) -> Iterator[Finding]:
        if sample.unread and image_of(path):
            raise sample.unread  # or pixels that were never decoded would pass as whole
        image = found.get(image_of(path) or "")
        if image and image.levels and path in image.levels[0].documents:
            try:
                next(pixels.stacks(source, image), None)  # as a conversion opens it
            except Damage as damage:
                if damage.code != "codec_unavailable":
                    yield damage.at(path, WARNING)
        for array in image.levels if image else ():
            if image and (place := array.place_of(path)):
                try:
                    if array.folder not in decoders:
                        decoders[array.folder] = (
                            None if pixels.unavailable_codecs(array) else pixels.decoder(array)
                        )
                    camera = image.raw and array is image.levels[0]
                    decode, goes_on = decoders[array.folder], shards.goes_on(source, array, place)
                    yield from () if decode else _check_codecs(array)
                    findings = zeros.examine(file, array, place, path, decode, camera, goes_on)
                    yield from map(standing.weighed, findings)
                except Damage as damage:
                    yield standing.weighed(damage.at(path))

    return examine


@contextmanager
def images(source: Source) -> Iterator[list[Image]]:
    from ingestd.formats.visor.pixels import stacks

    sample = Sample(source)
    found = sample.images()
    standing = SampleStanding(sample, found)
    for image in found.values():
        # A fault here has not kept it from a job.
        if image and image.levels and standing.is_spare(image.path):
            sample.findings += shards.check_files(source, image.levels[0], image.raw, standing.is_owed(image))
    errors = [finding for finding in sample.findings if finding.severity is ERROR]
    for error in map(standing.weighed, errors):
        if error.severity is ERROR:  # or the image would be left out without a word
            raise Damage(error.code, f"{error.path}: {error.message}")
    faulty = set(map(image_of, (*source.damaged, *(error.path for error in errors))))
    source.left_out += [path for path in found if path in faulty and standing.is_spare(path)]
    whole = (image for path, image in found.items() if path not in source.left_out)
    yield [stack for image in whole if image and image.levels for stack in stacks(source, image)]
