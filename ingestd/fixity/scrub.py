"""The scrub: reading every file again, to see that it still has the bytes that it ought to."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta

import structlog

from ingestd.catalogue import readings, roots
from ingestd.catalogue.database import Catalogue
from ingestd.config import Config
from ingestd.fixity.files import PIECE
from ingestd.fixity.full_read import FullRead, Read
from ingestd.lifecycle import evidence
from ingestd.lifecycle.facts import RootState
from ingestd.system.service import Service, pause

_RETRY_SECONDS = 3600
_TOUCHED_SECONDS = 2  # between looks for files with new times
_MOST_SKIPPED = 10_000
_WORDS = {
    evidence.MISMATCH: "other bytes than at first in",
    evidence.DIFFER: "other bytes than a twin has in",
    evidence.EDITED: "an edit on storage of",
}

log = structlog.get_logger()


def complaint(read: Read) -> str | None:
    if read.error or read.changed:
        return read.error or "has changed since it was judged, and was left out"
    named = ((words, sorted(evidence.paths_with(read.copy, code))) for code, words in _WORDS.items())
    return "; ".join(f"{words} {', '.join(paths)}" for words, paths in named if paths) or None


class Scrubber:
    def __init__(
        self, catalogue: Catalogue, root_id: int, config: Config, consumed: Callable[[int], None]
    ) -> None:
        self._catalogue, self._root_id = catalogue, root_id
        self._full_read = FullRead(catalogue, config, consumed)
        self.skipped: set[int] = set()

    def run(self, quiet_since: datetime, before: datetime) -> Iterator[Read]:
        """Scrub what has not been since `before`."""
        read = self._catalogue.read
        while len(self.skipped) < _MOST_SKIPPED:
            if not (
                ids := read(readings.due, self._root_id, quiet_since, before, datetime.now(UTC), self.skipped)
            ):
                return
            for id in ids:
                # Off its usual mount, the root's files are somebody else's.
                if read(roots.get, self._root_id).state is not RootState.ONLINE:
                    return
                result = self._full_read.of(id, before)
                if (
                    result is None
                    or result.copy.experiment.scrubbed_at is None
                    or result.error
                    or result.changed
                ):
                    self.skipped.add(id)
                if result:
                    yield result


class Scrub(Service):
    """One root's scheduled scrub. It keeps to its rate, and stands aside while new data is being read."""

    vital = False

    def __init__(
        self, catalogue: Catalogue, root: roots.Claimed, config: Config, ingesting: Callable[[], bool]
    ) -> None:
        super().__init__(f"scrub {root.settings.name}")
        self._catalogue, self._root, self._settings, self._ingesting = (
            catalogue,
            root,
            config.scrub,
            ingesting,
        )
        self._scrubber = Scrubber(catalogue, root.id, config, self._consumed)
        self._free_at = self._retried_at = self._round_at = 0.0

    def _consumed(self, size: int) -> None:
        now = time.monotonic()
        # Small files cost seeks and commits, so each piece counts as a whole one.
        self._free_at = max(self._free_at, now - 0.1) + max(size, PIECE) / (
            self._settings.mb_per_second * 1e6
        )
        pause(max(0, self._free_at - now))
        while self._ingesting():
            pause(0.2)

    def step(self) -> float:
        settings, scrubber = self._settings, self._scrubber
        rest = min(settings.after_seconds, settings.interval_days * 86_400)
        if time.monotonic() > self._retried_at + min(_RETRY_SECONDS, rest):
            scrubber.skipped, self._retried_at = set(), time.monotonic()
        if time.monotonic() >= self._round_at or self._catalogue.read(
            readings.touched, self._root.id, scrubber.skipped
        ):
            if not self._round():
                return 0
            self._round_at = time.monotonic() + min(60, rest)
        return max(0.5, min(_TOUCHED_SECONDS, rest))

    def _round(self) -> bool:
        """False if it broke off, so that newer experiments come due."""
        settings, now, began = self._settings, datetime.now(UTC), time.monotonic()
        quiet_since, before = (
            now - timedelta(seconds=settings.after_seconds),
            now - timedelta(settings.interval_days),
        )
        for read in self._scrubber.run(quiet_since, before):
            if not read.changed and (reason := complaint(read)):
                log.error(
                    "the scrub found damage",
                    root=self._root.settings.name,
                    path=read.copy.experiment.path,
                    reason=reason,
                )
            if time.monotonic() > began + 60:
                self._round_at = 0
                return False
        return True
