"""An answer that takes too long to work out for every visitor."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Generic, TypeVar

from ingestd.catalogue import CatalogueError

Value = TypeVar("Value")

_QUICK_SECONDS = 0.05
_OLDEST_SECONDS = 600


class CachedAnswer(Generic[Value]):
    """Fresh while that is quick. Otherwise a visitor gets a recent answer, and sets off the next."""

    def __init__(self, work: Callable[[], Value]) -> None:
        self._work, self._lock = work, threading.Lock()
        self._last: tuple[Value, float, float] | None = None  # with when it was done, and how long it took

    def get(self) -> Value:
        if self._last is None or self._last[2] < _QUICK_SECONDS:
            return self._refresh()
        value, done_at, took = self._last
        if (age := time.monotonic() - done_at) > _OLDEST_SECONDS:
            return self._refresh()  # last month's totals would pass for today's
        if age > 10 * took:
            self.refresh_in_background()
        return value

    def refresh_in_background(self) -> None:
        def refresh() -> None:
            with suppress(CatalogueError):
                self._refresh()

        if not self._lock.locked():
            threading.Thread(target=refresh, name="refresh", daemon=True).start()

    def _refresh(self) -> Value:
        with self._lock:
            began = time.monotonic()
            value = self._work()
            self._last = value, time.monotonic(), time.monotonic() - began
            return value
