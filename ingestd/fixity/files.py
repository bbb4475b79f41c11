"""Reading one file's bytes from its disk."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Callable

from ingestd.model import FileStat

PIECE = 1 << 20


class Changed(Exception):
    """A file is not the one that was meant, which is for the watcher to take up."""

    def __init__(self, path: str) -> None:
        super().__init__(path)
        self.path = path


def stat_of(name: str, found: os.stat_result) -> FileStat:
    return FileStat(name, found.st_size, found.st_mtime_ns, found.st_ctime_ns)


def sha256(folder: str, file: FileStat, consumed: Callable[[int], None]) -> str:
    """Of the file, if it is as `file` says from the first byte to the last."""
    path, digest = f"{folder}/{file.path}", hashlib.sha256()
    with open(path, "rb", buffering=0) as stream:
        # The cache would vouch for a disk that has gone bad.
        os.posix_fadvise(stream.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        while piece := stream.read(PIECE):
            digest.update(piece)
            consumed(len(piece))
        os.posix_fadvise(stream.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    if stat_of(file.path, os.stat(path)) != file:
        raise Changed(file.path)
    return digest.hexdigest()
