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
from ingestd.formats.binary import BLOCK, ByteReader
from ingestd.formats.holes import Run

PIECE = 1 << 20
_MOST_RUNS = 100_000  # among more, not even a perfect fit to the blocks would mean anything


class Sweep(ByteReader):
    """A deep check `take`s the pixels in file order, so that the disk is read once for both purposes."""

    def __init__(self, descriptor: int, consumed: Callable[[int], None]) -> None:
        super().__init__(descriptor)
        self._consumed, self._digest = consumed, hashlib.sha256()
        self._piece, self._done = b"", 0
        self._held, self._held_at = memoryview(b""), 0
        self._zeros_from = 0  # where the zeros began that reach up to `_done`
        self._runs: list[Run] = []

    def take(self, offset: int, length: int) -> memoryview:
        """These bytes, which `pread` too serves from memory until the next are taken."""
        self.require(offset, length, "the pixels")
        if offset < self._done - len(self._piece):
            return memoryview(self.pread(offset, length))
        parts = []
        while True:
            at = self._done - len(self._piece)
            if offset < self._done:
                parts.append(memoryview(self._piece)[max(0, offset - at) : offset + length - at])
            if offset + length <= self._done:
                break
            self._advance()
        self._held, self._held_at = parts[0] if len(parts) == 1 else memoryview(b"".join(parts)), offset
        return self._held

    def pread(self, offset: int, length: int) -> bytes:
        skip = offset - self._held_at
        if skip >= 0 and skip + length <= len(self._held):
            return bytes(self._held[skip : skip + length])
        return super().pread(offset, length)

    def runs(self) -> list[Run]:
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
        piece = super().pread(self._done, min(PIECE, self.size - self._done))
        self._digest.update(piece)
        self._find_zeros(piece)
        self._piece, self._done = piece, self._done + len(piece)
        self._consumed(len(piece))

    def _find_zeros(self, piece: bytes) -> None:
        padded = piece if len(piece) == PIECE else piece + bytes(-len(piece) % BLOCK)
        blocks = np.frombuffer(padded, "u8").reshape(-1, BLOCK // 8)
        blank = blocks[:, :: BLOCK // 32].max(axis=1) == 0  # a first sieve, which most pieces do not pass
        lit = [0, len(blocks)]
        if blank.any():
            blank[blank] = blocks[blank].max(axis=1) == 0
            lit = np.flatnonzero(np.diff(blank, prepend=True, append=True)).tolist()
        for first, stop in zip(lit[::2], lit[1::2], strict=True):
            head, tail = (
                padded[first * BLOCK : (first + 1) * BLOCK],
                padded[(stop - 1) * BLOCK : stop * BLOCK],
            )
            self._close_run(self._done + (first + 1) * BLOCK - len(head.lstrip(b"\0")))
            self._zeros_from = self._done + (stop - 1) * BLOCK + len(tail.rstrip(b"\0"))

    def _close_run(self, end: int) -> None:
        start = self._zeros_from
        fills_a_block = start + -start % BLOCK + BLOCK <= end
        if (fills_a_block and len(self._runs) < _MOST_RUNS) or start + BLOCK <= end == self.size:
            self._runs.append(Run(start, end))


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
            # The cache would vouch for a disk that has gone bad, and a scrub must not crowd it either.
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
            file = Sweep(descriptor, consumed)
            try:
                findings = condensed(self._examine(path, file)) if examined else ()
            except Damage as damage:
                findings = (damage.at(path),)
            return Swept(file.sha256(), findings)
        finally:
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
            os.close(descriptor)
