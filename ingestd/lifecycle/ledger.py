"""What is known of files apart from experiments: other files, the copier's receipts, and archives.

As in `facts`, each record's fields are the columns of its table.
"""

from __future__ import annotations

from collections.abc import Iterable
from datetime import datetime
from typing import NamedTuple

from ingestd.findings import Finding
from ingestd.lifecycle.facts import Fate
from ingestd.model import FileStat, Listing


class Entry(NamedTuple):
    """A file or a symbolic link, as it is on its disk now."""

    stat: FileStat
    device: int
    inode: int
    target: str | None = None  # of a symbolic link that does not count as a file
    sha256: str | None = None  # only of what the catalogue has no checksum for


class Bundle(NamedTuple):
    """An experiment with all that lies in its folder, or else the other files directly in one folder."""

    path: str  # like all paths in it, below the root
    entries: tuple[Entry, ...]
    folders: tuple[str, ...] = ()  # its own, and those in it
    listing: Listing | None = None  # if it is an experiment
    error: str | None = None  # why a part of it cannot be listed


class OtherFile(NamedTuple):
    """One version of a file that is in no experiment. After an edit, the old version's row stays as gone."""

    id: int | None  # None until it is stored
    name: str
    size_bytes: int
    mtime_ns: int
    ctime_ns: int
    seen_at: datetime  # since when it has had this size and mtime
    sha256: str | None = None
    found_sha256: str | None = None  # the wrong bytes that it has instead
    read_at: datetime | None = None  # of the last attempt; None from any touch until the next
    error: str | None = None  # why that attempt failed
    inode: int | None = None
    rewritten: bool = False  # its mtime has moved since it was read; if gone, by an edit and no deletion
    gone_at: datetime | None = None
    fate: Fate | None = None  # of the bytes of one that has gone from storage


class Receipt(NamedTuple):
    """A read of a whole file by a command other than the scrub. It counts as that file's full read."""

    root_id: int
    path: str  # below the root
    size_bytes: int
    mtime_ns: int
    ctime_ns: int  # 0 while a new copy has yet to get its name
    inode: int
    sha256: str
    read_at: datetime
    flaws: tuple[Finding, ...] | None = None  # None unless it was examined, as part of an experiment
    experiment_path: str | None = None
    is_written: bool = False  # the copier has put these bytes there

    @property
    def stat(self) -> FileStat:
        return FileStat(self.path, self.size_bytes, self.mtime_ns, self.ctime_ns)


class KnownFile(NamedTuple):
    """Any file that has a checksum: an experiment's, an other file, or one with a receipt."""

    root_id: int
    path: str  # below the root
    size_bytes: int
    mtime_ns: int
    ctime_ns: int
    sha256: str | None  # the bytes that it ought to have
    found_sha256: str | None
    verified_at: datetime | None

    @property
    def stat(self) -> FileStat:
        return FileStat(self.path, self.size_bytes, self.mtime_ns, self.ctime_ns)

    def has_rotted_to(self, stat: FileStat, sha256: str) -> bool:
        """Whether the file, which is as `stat` says and has these bytes, has them wrongly."""
        is_untouched = stat[1:3] == self.stat[1:3] and self.verified_at is not None
        return sha256 == self.found_sha256 or (is_untouched and self.sha256 not in (None, sha256))


def bytes_of(stat: FileStat, known: KnownFile | None, receipts: Iterable[Receipt]) -> str | None:
    """The checksum that the latest read of a file has found, if the file has not been touched since."""
    reads = [(one.read_at, one.sha256) for one in receipts if one.stat[1:] == stat[1:]]
    if known and known.verified_at and known.sha256 and known.stat[1:] == stat[1:]:
        reads.append((known.verified_at, known.found_sha256 or known.sha256))
    return max(reads)[1] if reads else None


class Detour(NamedTuple):
    """Where the copier keeps a PC's file or experiment that cannot have its usual place on storage."""

    path: str  # below the PC's root
    target: str  # below the storage root
    reason: str


class Archive(NamedTuple):
    """A place that we cannot read, such as a tape, and the folder or file that went there."""

    id: int
    label: str
    root_id: int
    path: str
    recorded_at: datetime

    @property
    def holder_id(self) -> int:
        """One of `ARCHIVE_IDS`."""
        return -self.id
