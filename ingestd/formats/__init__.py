"""The formats. A new one is a package beside these, and one entry in `FORMATS`."""

from __future__ import annotations

from ingestd.findings import Damage, Finding, condensed
from ingestd.formats.base import Format, Source, unreadable
from ingestd.formats.lsm import Lsm
from ingestd.formats.lsm_tiff import LsmTiff
from ingestd.formats.luxendo import Luxendo
from ingestd.formats.visor import Visor
from ingestd.model import Inspection

FORMATS: dict[str, Format] = {format.name: format for format in (Lsm(), LsmTiff(), Visor(), Luxendo())}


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
    return inspection._replace(findings=condensed([*inspection.findings, *symlinks]), memos=source.new_memos)
