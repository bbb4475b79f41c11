"""Asking a share about one path, past what this machine remembers of it."""

from __future__ import annotations

import ctypes
import errno
import os
import struct
from collections.abc import Iterable

from ingestd.model import size_and_times

Stat = tuple[int, int, int]  # size, mtime and ctime, as in `FileStat`

_AT_FDCWD = -100
_AT_STATX_FORCE_SYNC = 0x2000
_STATX_MTIME_CTIME_SIZE = 0x40 | 0x80 | 0x200
_STATX = struct.Struct("=40xQ48xqI4xqI4x128x")  # the size, then ctime and mtime in seconds and nanoseconds
_statx = getattr(ctypes.CDLL(None, use_errno=True), "statx", None)


def fresh_stat(path: str) -> Stat:
    """NFS answers a plain `stat` from its cache for up to a minute. This also renews that cache."""
    if _statx:
        answer = ctypes.create_string_buffer(_STATX.size)
        if _statx(_AT_FDCWD, os.fsencode(path), _AT_STATX_FORCE_SYNC, _STATX_MTIME_CTIME_SIZE, answer) == 0:
            size, ctime, ctime_ns, mtime, mtime_ns = _STATX.unpack(answer.raw)
            return size_and_times(size, mtime * 10**9 + mtime_ns, ctime * 10**9 + ctime_ns)
        if (code := ctypes.get_errno()) not in (errno.ENOSYS, errno.EPERM):  # as a sandbox refuses the call
            raise OSError(code, os.strerror(code), path)
    found = os.stat(path)
    return size_and_times(found.st_size, found.st_mtime_ns, found.st_ctime_ns)


def packed(entries: Iterable[os.DirEntry[str]]) -> str:
    """A folder's names, with a slash after each folder's. One string takes a fifth of the room of a set."""
    return "\0".join(f"{one.name}/" if one.is_dir(follow_symlinks=False) else one.name for one in entries)


def names_in(folder: str) -> str:
    with os.scandir(folder) as entries:
        return packed(entries)


def differing(old: str, new: str) -> set[str]:
    return set() if old == new else set(old.split("\0")).symmetric_difference(new.split("\0")) - {""}
