"""Reading a file whose offsets and lengths cannot be trusted."""

from __future__ import annotations

import errno
import hashlib
import os
from collections.abc import Callable
from struct import Struct
from typing import Any

from ingestd.findings import Damage

MAX_BLOCK_BYTES = 64 << 20
MAX_CHUNK_BYTES = 1 << 30  # of what must be decoded in one piece
PIECE = 1 << 20  # of a file that is read from end to end
BLOCK = 4096  # the unit in which file systems and copies lose data
ZERO_RUN_BYTES = 64 << 10  # whole files end in up to 16 KiB of zeros

_MIN_WINDOW, _MAX_WINDOW = 512, 64 << 10
_HEAD_BYTES = 64 << 10
_ZEROS = bytes(ZERO_RUN_BYTES)

U16, U32, I32, F64 = Struct("<H"), Struct("<I"), Struct("<i"), Struct("<d")
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT)
# How a file system that is mounted read-only, or cannot sync at all, turns the call down.
_NOTHING_TO_SYNC = (
    errno.EINVAL,
    errno.EROFS,
    errno.ENOSYS,
    errno.ENOTSUP,
    errno.EBADF,
    errno.EACCES,
    errno.EPERM,
)


class PastEnd(Damage):
    def __init__(self, what: str, end: int, size: int) -> None:
        super().__init__("file_truncated", f"{what} ends at byte {end:,}, but the file has {size:,}")
        self.what, self.end = what, end


class ByteReader:
    """Bounds-checked reads from `start` on. It reads ahead only while the requests are close together."""

    def __init__(self, descriptor: int, start: int = 0) -> None:
        self.descriptor, self.start = descriptor, start
        self.size = os.fstat(descriptor).st_size - start
        self._window, self._window_at, self._ahead = b"", 0, _MIN_WINDOW
        self._head = b""

    def read_head(self) -> None:
        """Take the start in one call, for a format that keeps its metadata there in many small pieces."""
        self._head = self.pread(0, max(0, min(self.size, _HEAD_BYTES)))

    def require(self, offset: int, length: int, what: str) -> None:
        if offset < 0 or length < 0:
            raise Damage("lsm_block_invalid", f"{what} has a negative size or offset")
        if offset + length > self.size:
            raise PastEnd(what, offset + length, self.size)

    def read(self, offset: int, length: int, what: str) -> bytes:
        if offset >= 0 and 0 <= length <= len(self._head) - offset:
            return self._head[offset : offset + length]
        skip = offset - self._window_at
        if skip >= 0 and 0 <= length <= len(self._window) - skip:
            return self._window[skip : skip + length]
        self.require(offset, length, what)
        if length > MAX_BLOCK_BYTES:
            raise Damage("limit_exceeded", f"{what} has {length:,} bytes; the limit is {MAX_BLOCK_BYTES:,}")
        adjacent = 0 <= skip <= len(self._window) + _MIN_WINDOW
        self._ahead = min(2 * self._ahead, _MAX_WINDOW) if adjacent else _MIN_WINDOW
        self._window = self.pread(offset, min(max(length, self._ahead), self.size - offset))
        self._window_at = offset
        return self._window[:length]

    def unpack(self, layout: Struct, offset: int, what: str) -> tuple[Any, ...]:
        return layout.unpack(self.read(offset, layout.size, what))

    def pread(self, offset: int, length: int) -> bytes:
        """Read without the window, and so from any thread."""
        data = os.pread(self.descriptor, length, self.start + offset)
        while len(data) < length:
            more = os.pread(self.descriptor, length - len(data), self.start + offset + len(data))
            if not more:
                raise PastEnd("the data", offset + length, offset + len(data))
            data += more
        return data

    def zeros_before(self, end: int, most: int | None = None) -> int:
        """The length of the run of zeros that ends at `end`, counted up to `most`."""
        if most is None:
            most = min(64 << 20, max(2 << 20, self.size // 200))  # keeps a quick check under 1% of a file
        most = min(most, end)
        run, step = 0, _MIN_WINDOW
        while run < most:
            length = min(step, most - run)
            data = self.pread(end - run - length, length)
            if data != _ZEROS[:length]:
                return run + length - len(data.rstrip(b"\0"))
            run, step = run + length, min(4 * step, ZERO_RUN_BYTES)
        return run


def bypass_the_cache(descriptor: int) -> None:
    """Make the next read of this file come from its disk. The file is not written to.

    The kernel drops only those cached pages that the disk has. So a fresh copy is synced first, or it would
    be read back from memory, even if the disk then failed to take it.
    """
    try:
        os.fdatasync(descriptor)
    except OSError as error:
        if error.errno in _NO_ROOM:
            raise OSError(errno.EIO, f"It did not reach the disk: {error.strerror}") from error
        if error.errno not in _NOTHING_TO_SYNC:
            raise
    os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)


def sha256_of(path: str | os.PathLike[str], consumed: Callable[[int], None]) -> str:
    with open(path, "rb", buffering=0) as stream:
        bypass_the_cache(stream.fileno())
        return sha256_from(stream.fileno(), consumed)


def sha256_from(descriptor: int, consumed: Callable[[int], None]) -> str:
    """Of the whole of an open file. Call `bypass_the_cache` first, if the disk is to answer."""
    digest, done = hashlib.sha256(), 0
    while piece := os.pread(descriptor, PIECE, done):
        digest.update(piece)
        consumed(len(piece))
        done += len(piece)
    os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
    return digest.hexdigest()


def c_string(raw: bytes) -> str:
    """Windows text up to its first NUL; old writers leave junk after it."""
    raw = raw.partition(b"\0")[0]
    return raw.decode("ascii") if raw.isascii() else raw.decode("cp1252", "replace")
