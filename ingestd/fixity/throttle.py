"""Keeping a scrub or a copy to its rate, and out of the way of new data."""

from __future__ import annotations

import time
from collections.abc import Callable

from ingestd.formats.binary import PIECE
from ingestd.system.service import pause

_IDLE_SECONDS = 15


class Throttle:
    def __init__(self, mb_per_second: float, ingesting: Callable[[], bool], least: int = PIECE) -> None:
        """Small files cost seeks and commits, so each read counts as `least` bytes or more."""
        self._rate, self._ingesting, self._least = mb_per_second * 1e6, ingesting, least
        self._free_at = self._read_at = 0.0

    def consumed(self, size: int) -> None:
        now = self._read_at = time.monotonic()
        self._free_at = max(self._free_at, now - 0.1) + max(size, self._least) / self._rate
        pause(max(0, self._free_at - now))
        while self._ingesting():
            pause(0.2)

    @property
    def is_idle(self) -> bool:
        return time.monotonic() > self._read_at + _IDLE_SECONDS
