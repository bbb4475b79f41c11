"""One pass over a file from its first byte to its last, which gives its checksum and its runs of zeros."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ingestd.findings import Damage, Finding, condensed
from ingestd.formats.base import Examiner, Format, Source
from ingestd.formats.binary import BLOCK, PIECE, ByteReader, bypass_the_cache
from ingestd.formats.holes import ZeroRun

_NOTHING = memoryview(b"")
_MOST_RUNS = 100_000  # among more, not even a perfect fit to the blocks would mean anything


class Sweep(ByteReader):
    """A deep check `take`s the pixels in file order, so that the disk is read once for both purposes."""

    def __init__(self, descriptor: int, consumed: Callable[[int], None]) -> None:
        super().__init__(descriptor)
        self._consumed, self._digest = consumed, hashlib.sha256()
        # One buffer for all pieces stays in the processor's cache.
        self._buffer = memoryview(bytearray(min(PIECE, self.size + -self.size % BLOCK)))
        self._at = self._done = 0  # where the piece in it starts and ends
        self._held, self._held_at = _NOTHING, 0
        self._zeros_from = 0  # where the zeros began that reach up to `_done`
        self._runs: list[ZeroRun] = []

    def take(self, offset: int, length: int) -> memoryview:
        """These bytes, which last until the next are taken. Till then `pread` too serves them from memory."""
        self.require(offset, length, "the pixels")
        if offset < self._at or not length:
            return memoryview(self.pread(offset, length))
        while offset >= self._done:
            self._advance()
        taken = self._buffer[offset - self._at : min(offset + length, self._done) - self._at]
        if len(taken) < length:
            joined = np.empty(length, "uint8").data
            joined[: len(taken)] = taken
            while self._done < offset + length:
                self._advance()
                count = min(self._done, offset + length) - self._at
                joined[self._at - offset :][:count] = self._buffer[:count]
            taken = joined
        self._held, self._held_at = taken, offset
        return taken

    def pread(self, offset: int, length: int) -> bytes:
        skip = offset - self._held_at
        if skip >= 0 and skip + length <= len(self._held):
            return bytes(self._held[skip : skip + length])
        return super().pread(offset, length)

    def runs(self) -> list[ZeroRun]:
        """Go on to the end. Each run of zeros that fills a block, or ends the file, in file order."""
        while self._done < self.size:
            self._advance()
        self._close_run(self.size)
        self._zeros_from = self.size
        return self._runs

    def sha256(self) -> str:
        self.runs()
        return self._digest.hexdigest()

    def _advance(self) -> None:
        count, self._held = min(PIECE, self.size - self._done), _NOTHING
        if (got := os.preadv(self.descriptor, [self._buffer[:count]], self._done)) < count:
            self._buffer[got:count] = super().pread(self._done + got, count - got)
        self._digest.update(self._buffer[:count])
        self._buffer[count : count + -count % BLOCK] = bytes(-count % BLOCK)
        self._at, self._done = self._done, self._done + count
        self._find_zeros(self._buffer[: count + -count % BLOCK])
        self._consumed(count)

    def _find_zeros(self, piece: memoryview) -> None:
        blocks = np.frombuffer(piece, "u8").reshape(-1, BLOCK // 8)
        lit = [0, len(blocks)]
        if not blocks[:, 0].all():  # a first sieve, which most pieces do not pass
            blank = blocks[:, :: BLOCK // 64].max(axis=1) == 0
            blank[blank] = blocks[blank].max(axis=1) == 0
            lit = np.flatnonzero(np.diff(blank, prepend=True, append=True)).tolist()
        for first, stop in zip(lit[::2], lit[1::2], strict=True):
            head, tail = blocks[first].tobytes(), blocks[stop - 1].tobytes()
            self._close_run(self._at + (first + 1) * BLOCK - len(head.lstrip(b"\0")))
            self._zeros_from = self._at + (stop - 1) * BLOCK + len(tail.rstrip(b"\0"))

    def _close_run(self, end: int) -> None:
        start = self._zeros_from
        fills_a_block = start + -start % BLOCK + BLOCK <= end
        if (fills_a_block and len(self._runs) < _MOST_RUNS) or start + BLOCK <= end == self.size:
            self._runs.append(ZeroRun(start, end))


class Swept(NamedTuple):
    sha256: str
    findings: tuple[Finding, ...]


class FileReader:
    """The full read of an experiment's files, one at a time. `check --deep` and the scrub both use it."""

    def __init__(self, format: Format, source: Source) -> None:
        self._format, self._source = format, source

    @cached_property
    def _examine(self) -> Examiner:
        return self._format.reader.examiner(self._source)

    def read(self, path: str, consumed: Callable[[int], None], examined: bool = True) -> Swept:
        descriptor = self._source.open(path)
        try:
            return self.read_from(descriptor, path, consumed, examined)
        finally:
            os.close(descriptor)

    def read_from(
        self, descriptor: int, path: str, consumed: Callable[[int], None], examined: bool = True
    ) -> Swept:
        """The same of an open file, which may be a copy of the one at `path`."""
        try:
            bypass_the_cache(descriptor)
            file = Sweep(descriptor, consumed)
            try:
                findings = condensed(self._examine(path, file)) if examined else ()
            except Damage as damage:
                findings = (damage.at(path),)
            return Swept(file.sha256(), findings)
        finally:
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)  # a scrub must not crowd the cache
