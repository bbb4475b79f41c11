"""The formats. A new one is a package beside these, and one entry in `FORMATS`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing

from ingestd.findings import Damage, Finding, beyond, condensed
from ingestd.formats import leftovers, particulars
from ingestd.formats.base import Format, Source, unreadable
from ingestd.formats.lsm import LsmFormat, LsmTiff
from ingestd.formats.luxendo import Luxendo
from ingestd.formats.visor import Visor
from ingestd.model import ImageFacts, Inspection, Part, Recording, Role

FORMATS: dict[str, Format] = {format.name: format for format in (LsmFormat(), LsmTiff(), Visor(), Luxendo())}


_IMAGE_SUFFIXES = tuple(
    suffix for format in FORMATS.values() if not format.sniffed for suffix in format.suffixes
)


def parts(format: str, roles: Mapping[str, Role], images: Sequence[ImageFacts]) -> dict[str, Part]:
    """What each of an experiment's files is. A stray image, such as an `.lsm` in a `.vsr`, is primary too."""
    found = FORMATS[format].parts(roles, images)
    for path, role in roles.items():
        if role is Role.OTHER and path.lower().endswith(_IMAGE_SUFFIXES):
            found[path] = Part(is_primary=True, stands_alone=True)
    return found


def _examine_all(source: Source, checksums: dict[str, str]) -> Iterator[Finding]:
    from ingestd.formats.sweep import FileReader

    reader = FileReader(FORMATS[source.listing.format], source)
    for path in source.files:
        try:
            checksums[path], findings = reader.read(path, lambda size: source.tick())
            yield from findings
        except OSError as error:
            yield unreadable(path, error)


def _completed(source: Source, recordings: Sequence[Recording]) -> list[Recording]:
    return [particulars.completed(FORMATS[source.listing.format], item) for item in recordings]


def read_ahead(source: Source, pieces: Sequence[str]) -> Inspection:
    """Only the recordings and memos of these files."""
    with closing(source.opener):
        recordings = FORMATS[source.listing.format].read_ahead(source, pieces)
    return Inspection(source.listing.format, [], _completed(source, recordings), memos=source.new_memos)


def inspect(source: Source) -> Inspection:
    """Read one experiment. Bad bytes come back as findings."""
    listing = source.listing
    if listing.unreadable:
        # With part of the folder unseen, every link into it would look dead.
        findings = [
            Finding.of("file_unreadable", path, f"cannot be listed: {reason}")
            for path, reason in listing.unreadable
        ]
        return Inspection(listing.format, condensed(findings), complete=False)
    unfinished = list(leftovers.unfinished(listing, FORMATS[listing.format]))
    if leftovers.is_lone(listing.path, listing.is_folder):
        return Inspection(listing.format, unfinished)
    subject = "." if listing.is_folder else listing.files[0].path
    try:
        inspection = FORMATS[listing.format].reader.inspect(source)
        if source.deep:
            checksums: dict[str, str] = {}
            deep = beyond(inspection.findings, _examine_all(source, checksums))
            inspection = inspection._replace(findings=[*inspection.findings, *deep], checksums=checksums)
    except Damage as damage:
        inspection = Inspection(listing.format, [damage.at(subject)])
    except OSError as error:
        inspection = Inspection(listing.format, [unreadable(subject, error)], complete=False)
    finally:
        source.opener.close()
    symlinks = [
        Finding.of("symlink_not_followed", path, "is a symbolic link; what lies behind it was not checked")
        for path in listing.symlinks
    ]
    found = condensed([*inspection.findings, *symlinks, *unfinished])
    roles = FORMATS[listing.format].roles(source.files)
    for path in inspection.linked:
        if roles.get(path) is Role.OTHER:
            del roles[path]
    recordings = _completed(source, inspection.recordings)
    inspection = inspection._replace(patience_s=max(inspection.patience_s, leftovers.patience_s(listing)))
    return inspection._replace(findings=found, recordings=recordings, memos=source.new_memos, roles=roles)
