"""File system events. They are hints: any doubt about them ends in a rescan."""

from __future__ import annotations

import errno
import logging
import os
import threading
import time
import weakref
from collections import deque
from collections.abc import Callable
from pathlib import Path

from watchdog import events
from watchdog.observers import Observer

MAX_HINTS = 20_000  # beyond this, one scan is cheaper than so many small ones
_YOUNG_SECONDS = 1

# Opens and reads are left out: our own readers would flood the queue.
_WANTED: list[type[events.FileSystemEvent]] = [
    *(events.FileCreatedEvent, events.FileModifiedEvent, events.FileAttribEvent),
    *(events.FileDeletedEvent, events.FileMovedEvent),
    *(events.DirCreatedEvent, events.DirAttribEvent, events.DirDeletedEvent, events.DirMovedEvent),
    events.EventsLostEvent,
]
_SYSCTLS = {errno.ENOSPC: "fs.inotify.max_user_watches", errno.EMFILE: "fs.inotify.max_user_instances"}


class CannotWatch(Exception):
    pass


class Events(events.FileSystemEventHandler):
    def __init__(self, root: Path, wake: Callable[[], None]) -> None:
        self._prefix, self._wake = f"{str(root).rstrip('/')}/", wake
        self._lock = threading.Lock()
        self._hints: dict[str, bool] = {}
        self._fault: str | None = None
        self._young: deque[tuple[float, str]] = deque()  # folders whose watches were only just asked for
        self._observer = Observer()
        _live.add(self)
        try:
            self._observer.schedule(self, str(root), recursive=True, event_filter=_WANTED)
            self._observer.start()
        except OSError as error:
            self.close()
            limit = _SYSCTLS.get(error.errno or 0)
            raise CannotWatch(
                f"an inotify limit is reached; raise the sysctl {limit}" if limit else str(error)
            ) from None

    def on_any_event(self, event: events.FileSystemEvent) -> None:
        if isinstance(event, events.EventsLostEvent):
            self.fail("events were lost")
        elif not event.is_synthetic:
            if event.is_directory:
                self._check_for_race(event)
            with self._lock:
                was_idle = not self._hints
                for path in map(os.fsdecode, (event.src_path, event.dest_path)):
                    if path.startswith(self._prefix) and len(self._hints) <= MAX_HINTS:
                        self._hints[path.removeprefix(self._prefix)] = event.is_directory
            if was_idle:
                self._wake()

    def _check_for_race(self, event: events.FileSystemEvent) -> None:
        """watchdog watches a new folder by its name, and so misses what has another by then."""
        now, path = time.monotonic(), f"{os.fsdecode(event.src_path)}/"
        while self._young and self._young[0][0] < now - _YOUNG_SECONDS:
            self._young.popleft()
        if isinstance(event, events.DirCreatedEvent):
            self._young.append((now, path))
        elif isinstance(event, events.DirMovedEvent) and any(
            folder.startswith(path) or path.startswith(folder) for _, folder in self._young
        ):
            self.fail("a folder was renamed just after it was made")

    def watches(self, path: str) -> bool:
        return path.startswith(self._prefix)

    def fail(self, reason: str) -> None:
        self._fault = self._fault or reason
        self._wake()

    def take(self) -> dict[str, bool] | None:
        """Changed paths, and whether each is a folder. None if there were too many to keep."""
        with self._lock:
            hints, self._hints = self._hints, {}
        return hints if len(hints) <= MAX_HINTS else None

    @property
    def fault(self) -> str | None:
        """Why this watch can no longer be trusted."""
        threads = [self._observer, *self._observer.emitters]
        return self._fault or (None if all(thread.is_alive() for thread in threads) else "the observer died")

    def close(self) -> None:
        _live.discard(self)
        self._observer.stop()
        if self._observer.is_alive():
            self._observer.join(2)


_live: weakref.WeakSet[Events] = weakref.WeakSet()


class _OutOfWatches(logging.Handler):
    """Once it runs, watchdog only logs that it could not watch a new folder."""

    def emit(self, record: logging.LogRecord) -> None:
        if str(record.msg).startswith("Unable to watch") and isinstance(record.args, tuple):
            for watch in list(_live):
                if watch.watches(os.fsdecode(record.args[0])):  # type: ignore[arg-type]
                    watch.fail(f"a folder could not be watched; raise the sysctl {_SYSCTLS[errno.ENOSPC]}")


logging.getLogger("watchdog").addHandler(_OutOfWatches())
