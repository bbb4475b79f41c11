"""The formats. A new one is a package beside these, and one entry in `FORMATS`."""

from __future__ import annotations

import re
from collections.abc import Iterator

from ingestd.findings import Damage, Finding, beyond, condensed
from ingestd.formats.base import Format, Source, unreadable
from ingestd.formats.lsm import Lsm
from ingestd.formats.lsm_tiff import LsmTiff
from ingestd.formats.luxendo import Luxendo
from ingestd.formats.visor import Visor
from ingestd.model import Inspection

FORMATS: dict[str, Format] = {format.name: format for format in (Lsm(), LsmTiff(), Visor(), Luxendo())}

_PARTIAL = re.compile(
    r"(.+)\.(?:part|partial|filepart)|(.*/|)\.([^/]+\.h5)\.\w{6}", re.IGNORECASE
)  # or rsync's


def _examine_all(source: Source) -> Iterator[Finding]:
    from ingestd.formats.sweep import FileReader

    reader = FileReader(FORMATS[source.listing.format], source)
    for path in source.files:
        try:
            yield from reader.read(path, lambda size: source.tick()).findings
        except OSError as error:
            yield unreadable(path, error)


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
    subject = "." if listing.is_folder else listing.files[0].path
    try:
        inspection = FORMATS[listing.format].reader.inspect(source)
        if source.deep:
            deep = beyond(inspection.findings, _examine_all(source))
            inspection = inspection._replace(findings=[*inspection.findings, *deep])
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
    found = condensed([*inspection.findings, *symlinks, *_abandoned(source)])
    roles = FORMATS[listing.format].roles(source.files)
    return inspection._replace(findings=found, memos=source.new_memos, roles=roles)


def _abandoned(source: Source) -> Iterator[Finding]:
    for file in source.listing.temporary:
        match = _PARTIAL.fullmatch(file.path)
        if match and (meant := "".join(match.groups(""))) not in source.files:
            yield Finding.of(
                "file_unfinished", file.path, f"has {file.size:,} bytes, and {meant} is not there"
            )
