"""Looking at what storage has under some names, and reading files. This runs in workers."""

from __future__ import annotations

import errno
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from enum import Enum, auto
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from ingestd import formats
from ingestd.findings import Damage, Finding
from ingestd.fixity.files import stat_of
from ingestd.formats.base import Source
from ingestd.formats.binary import bypass_the_cache, sha256_from
from ingestd.model import FileStat, Listing
from ingestd.system.workers import Tick
from ingestd.text import within

if TYPE_CHECKING:
    from ingestd.formats.sweep import FileReader


class Blame(Enum):
    """Why a file was not copied, by what ends that."""

    CHANGE = auto()  # the source has changed or gone, or its PC has. A later round goes on
    FILE = auto()  # it cannot be read, or storage cannot hold its name. A person must mend that
    STORAGE = auto()  # which is full, read-only or away
    DOUBT = auto()  # its bytes may have rotted, and must not replace its copy
    BYTES = auto()  # they are not the ones that the plan went by


class Setback(NamedTuple):
    blame: Blame
    reason: str

    @property
    def is_passing(self) -> bool:
        """Whether a later round is likely to bring the file."""
        return self.blame not in (Blame.FILE, Blame.DOUBT)


class SetbackError(Exception):
    def __init__(self, blame: Blame, reason: str) -> None:
        super().__init__(reason)
        self.setback = Setback(blame, reason)


CHANGED = Setback(Blame.CHANGE, "it is still changing")
_OF_THE_FILE = (errno.EACCES, errno.EPERM, errno.EIO, errno.EBADMSG, errno.EUCLEAN)


class Original(NamedTuple):
    """A file to read, as it was listed."""

    root: str
    stat: FileStat  # with its path below the root
    listing: Listing | None = None  # of its experiment, if it is one of that one's files

    @property
    def place(self) -> str:
        return f"{self.root}/{self.stat.path}"


class Checked(NamedTuple):
    sha256: str
    inode: int
    flaws: tuple[Finding, ...] | None  # None unless it was examined


@contextmanager
def blaming_the_source() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in _OF_THE_FILE:
            raise SetbackError(Blame.FILE, f"it cannot be read: {error.strerror}") from error
        raise SetbackError(Blame.CHANGE, f"it cannot be read now: {error.strerror}") from error


@contextmanager
def opened(original: Original) -> Iterator[int]:
    """The file, if it is as it was listed from the first byte to the last. So no new link is followed."""

    def check() -> None:
        with blaming_the_source():
            if stat_of(original.stat.path, os.fstat(descriptor)) != original.stat:
                raise SetbackError(*CHANGED)

    with blaming_the_source():
        descriptor = os.open(original.place, os.O_RDONLY | os.O_NONBLOCK)
    try:
        check()
        with blaming_the_source():
            bypass_the_cache(descriptor)
        yield descriptor
        check()
    finally:
        os.close(descriptor)


class Checker:
    """Gives open files their checksums, and those of experiments their deep checks too."""

    def __init__(self, examines: bool) -> None:
        self._examines = examines
        self._last: tuple[Listing, FileReader] | None = None

    def check(self, descriptor: int, original: Original, consumed: Callable[[int], None]) -> Checked:
        """`descriptor` is the original, or a copy of it."""
        inode = os.fstat(descriptor).st_ino % 2**63
        if self._examines and (listing := original.listing):
            with suppress(
                OSError, Damage
            ):  # the deep check may need other files, and they must not stop a copy
                path = within(original.stat.path, listing.folder)
                swept = self._reader(original.root, listing).read_from(descriptor, path, consumed)
                return Checked(swept.sha256, inode, swept.findings)
        return Checked(sha256_from(descriptor, consumed), inode, None)

    def _reader(self, root: str, listing: Listing) -> FileReader:
        from ingestd.formats.sweep import FileReader

        if self._last is None or self._last[0] is not listing:
            self._last = listing, FileReader(formats.FORMATS[listing.format], Source(Path(root), listing))
        return self._last[1]


def read(examines: bool, originals: Sequence[Original], tick: Tick) -> list[Checked | Setback]:
    checker, found = Checker(examines), list[Checked | Setback]()
    for original in originals:
        try:
            with opened(original) as descriptor, blaming_the_source():
                checked = checker.check(descriptor, original, tick)
            found.append(checked)
        except SetbackError as error:
            found.append(error.setback)
    return found
