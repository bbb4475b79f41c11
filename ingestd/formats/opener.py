"""Opening an experiment's files. On a slow share the next ones are opened ahead, to overlap the waits."""

from __future__ import annotations

import os
import time
from collections import deque
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress

_AHEAD = 16
_SLOW_SECONDS = 0.003
_SLOW_OPENS = 3  # in a row; one may be the scheduler's doing
_HEAD_BYTES = 32 << 10


def _open_and_warm(path: str) -> int:
    descriptor = os.open(path, os.O_RDONLY)
    with suppress(OSError):
        os.pread(descriptor, _HEAD_BYTES, 0)
    return descriptor


class Opener:
    def __init__(self) -> None:
        self._upcoming: deque[str] = deque()
        self._opening: dict[str, Future[int]] = {}
        self._pool: ThreadPoolExecutor | None = None
        self._slow_opens = 0

    def expect(self, paths: Iterable[str]) -> None:
        """These will be asked for next, in this order."""
        self._upcoming = deque(paths)

    def open(self, path: str) -> int:
        """A read-only descriptor, which takes no lock. The caller closes it."""
        if self._upcoming and self._upcoming[0] == path:
            self._upcoming.popleft()
        while self._slow_opens >= _SLOW_OPENS and self._upcoming and len(self._opening) < _AHEAD:
            self._pool = self._pool or ThreadPoolExecutor(_AHEAD, "open")
            following = self._upcoming.popleft()
            self._opening[following] = self._pool.submit(_open_and_warm, following)
        if path in self._opening:
            return self._opening.pop(path).result()
        began = time.perf_counter()
        descriptor = os.open(path, os.O_RDONLY)
        if self._slow_opens < _SLOW_OPENS:
            self._slow_opens = self._slow_opens + 1 if time.perf_counter() - began > _SLOW_SECONDS else 0
        return descriptor

    def close(self) -> None:
        while self._opening:
            with suppress(OSError):
                os.close(self._opening.popitem()[1].result())
        if self._pool:
            self._pool.shutdown()
