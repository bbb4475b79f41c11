"""Inspecting a VISoR sample, and opening its images."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from ingestd.findings import ERROR, NOTE, Damage, Finding
from ingestd.formats.base import Image, Source
from ingestd.formats.values import label, table, tables
from ingestd.formats.visor import shards
from ingestd.formats.visor.recording import describe
from ingestd.formats.visor.references import References
from ingestd.formats.visor.sample import Sample, ZarrImage
from ingestd.model import Inspection

_BUILT_IN_CODECS = {"blosc", "zstd", "gzip", "zlib", "lz4", "crc32c", "transpose"}


def inspect(source: Source) -> Inspection:
    sample = Sample(source)
    found = sample.images()
    info = table(sample.document("info.json"))
    if "info.json" not in source.files:
        sample.report("metadata_missing", "info.json", "is absent, so nothing says which sample this is")
    if not found:
        sample.report("no_image", ".", "holds no image", NOTE if source.files else ERROR)
    references = References(sample, found)
    references.check()
    recordings = []
    for image in found.values():
        if image and image.levels:
            facts = {"sample": info, "selected_channels": references.selected.get(image.path, [])}
            recordings.append(describe(source, image, facts))
            sample.findings += _check_counts(image)
            sample.findings += _check_pixels(source, image)
    unread = frozenset(path for path, image in found.items() if not (image and image.levels))
    return Inspection("visor", sample.findings, recordings, references.links, kept=unread)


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


def _check_pixels(source: Source, image: ZarrImage) -> Iterator[Finding]:
    for array in image.levels:
        findings = list(shards.check_files(source, array, image.raw))
        yield from findings
        if source.deep or set(array.codecs) - _BUILT_IN_CODECS:
            from ingestd.formats.visor import pixels

            if absent := pixels.unavailable_codecs(array):
                yield Finding.of("codec_unavailable", array.folder, f"needs the codec {', '.join(absent)}")
            elif source.deep and not any(finding.severity is ERROR for finding in findings):
                yield from pixels.decode_everything(source, array)


@contextmanager
def images(source: Source) -> Iterator[list[Image]]:
    from ingestd.formats.visor.pixels import stacks

    sample = Sample(source)
    found = sample.images().values()
    for finding in sample.findings:
        if finding.severity is ERROR:  # or the image would be left out without a word
            raise Damage(finding.code, f"{finding.path}: {finding.message}")
    yield [stack for image in found if image and image.levels for stack in stacks(source, image)]
