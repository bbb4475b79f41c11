"""Reading an experiment's files from their disk. This runs in a worker process."""

from __future__ import annotations

import os
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from ingestd.formats import FORMATS
from ingestd.formats.base import Source
from ingestd.formats.binary import PastEnd, sha256_of
from ingestd.model import FileStat, Listing, Reading, size_and_times
from ingestd.system.workers import Tick

if TYPE_CHECKING:
    from ingestd.formats.sweep import FileReader, Swept

_MOST_TRIES = 3  # a hard link or a `chmod` in the middle moves the ctime, as a write would


class FileChanged(Exception):
    """A file is not the one that was meant, which is for the watcher to take up."""

    def __init__(self, path: str) -> None:
        super().__init__(path)
        self.path = path


class WantedFile(NamedTuple):
    stat: FileStat  # as it was last seen
    due: bool
    if_touched: bool  # read it too if it turns out to have another ctime
    examined: bool = True  # False for the checksum alone


class Files:
    """A worker is sent this once for all files, so that what they share is worked out once."""

    def __init__(self, root: Path, listing: Listing) -> None:
        self._root, self._listing = root, listing

    @cached_property
    def _reader(self) -> FileReader:
        from ingestd.formats.sweep import FileReader

        return FileReader(FORMATS[self._listing.format], Source(self._root, self._listing))

    def read(self, wanted: WantedFile, tick: Tick) -> Reading | FileChanged | OSError:
        name = wanted.stat.path
        path = os.path.normpath(f"{self._root}/{self._listing.folder}/{name}")
        try:
            found = os.stat(path)
            stat, inode = stat_of(name, found), found.st_ino % 2**63
            if stat[:3] != wanted.stat[:3]:
                return FileChanged(name)
            if not (wanted.due or (wanted.if_touched and stat != wanted.stat)):
                return Reading(stat, inode)
            for _ in range(_MOST_TRIES):
                swept = self.sweep(wanted, tick)
                before, stat = stat, stat_of(name, os.stat(path))
                if not swept or stat[:3] != before[:3]:
                    break
                if stat == before:
                    return Reading(stat, inode, *swept)
            return FileChanged(name)
        except (FileNotFoundError, NotADirectoryError):
            return FileChanged(name)
        except OSError as error:
            return OSError(error.errno, error.strerror, error.filename or path)

    def sweep(self, wanted: WantedFile, tick: Tick) -> Swept | None:
        try:
            return self._reader.read(wanted.stat.path, tick, wanted.examined)
        except PastEnd:
            return None  # it has shrunk meanwhile


def stat_of(name: str, found: os.stat_result) -> FileStat:
    return FileStat(name, *size_and_times(found.st_size, found.st_mtime_ns, found.st_ctime_ns))


def sha256(folder: str, file: FileStat, tick: Tick) -> str:
    """Of a file that is no part of an experiment, if it is as `file` says from the first byte to the last."""
    path = f"{folder}/{file.path}"
    digest = sha256_of(path, lambda size: tick())
    if stat_of(file.path, os.stat(path)) != file:
        raise FileChanged(file.path)
    return digest
