"""Experiments that await a look, and when each is due. New data goes before the backlog."""

from __future__ import annotations

import heapq
import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(slots=True, eq=False)
class Pending:
    path: str
    format: str
    is_folder: bool
    stamp: int | None
    changed_at: float  # when we saw it change, on our own clock: an mtime proves nothing
    fresh: bool
    due: float = math.inf
    busy: bool = False  # queued for a reader, or being read
    tries: int = 0
    files: Mapping[str, int] | None = None  # a growing folder's stamps at the last look
    files_at: float = 0


class Timers:
    def __init__(self, settle_seconds: float) -> None:
        self._settle = settle_seconds
        self.pending: dict[str, Pending] = {}
        self._timers: list[tuple[float, str]] = []
        self.fresh: deque[Pending] = deque()
        self.backlog: deque[Pending] = deque()

    def touch(self, seen: Pending) -> bool:
        """Note a sighting, and say whether it was a change."""
        item = self.pending.setdefault(seen.path, seen)
        if item is not seen:
            if item.stamp == seen.stamp:
                return False
            item.format, item.is_folder, item.stamp = seen.format, seen.is_folder, seen.stamp
            item.changed_at, item.fresh, item.tries = seen.changed_at, seen.fresh or item.fresh, 0
        if not item.busy:
            quiet_at = item.changed_at + self._settle
            # A growing folder may never be quiet, so it is looked at on schedule, for its settled files.
            self.defer(item, min(item.due, quiet_at) if item.is_folder else quiet_at)
        return True

    def defer(self, item: Pending, until: float) -> None:
        if until != item.due or item.busy:
            heapq.heappush(self._timers, (until, item.path))
        item.due, item.busy = until, False

    def drop(self, path: str) -> None:
        self.pending.pop(path, None)

    def ripen(self, now: float) -> float:
        """Queue what is due, and return when the next will be."""
        while self._timers and self._timers[0][0] <= now:
            due, path = heapq.heappop(self._timers)
            item = self.pending.get(path)
            if item is not None and item.due == due and not item.busy:
                item.busy = True
                (self.fresh if item.fresh else self.backlog).append(item)
        return self._timers[0][0] if self._timers else math.inf
