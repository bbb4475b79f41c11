"""What a copier that follows a PC remembers between rounds, so that a round costs little but its listing."""

from __future__ import annotations

import time
from collections.abc import Mapping

from ingestd.config import Watch
from ingestd.lifecycle.ledger import Bundle
from ingestd.model import digest, stamps

_RETRY_SECONDS = 3600  # for what a person must mend; finding that out may take a whole copy
_LONGEST_PAUSE_SECONDS = 3600


class Recall:
    def __init__(self, watch: Watch) -> None:
        self._watch, self._forget_at = watch, 0.0
        self._done: set[int] = set()
        self._failed: dict[int, tuple[float, Mapping[str, str]]] = {}
        self._replaced: dict[str, tuple[float, float]] = {}  # by path: when, and the pause that follows

    def begin_round(self) -> None:
        """Now and then all is looked at again, since somebody may have deleted a copy."""
        if (now := time.monotonic()) > self._forget_at:
            self._done, self._forget_at = set(), now + self._watch.rescan_seconds
            self._failed = {key: one for key, one in self._failed.items() if now < one[0] + _RETRY_SECONDS}
            lately = now - 2 * _LONGEST_PAUSE_SECONDS
            self._replaced = {path: one for path, one in self._replaced.items() if one[0] > lately}

    @staticmethod
    def _key(bundle: Bundle) -> int:
        stats = [entry.stat for entry in bundle.entries]
        return digest(
            (bundle.folders, "/".join(stat.path for stat in stats), stamps(stat[1:] for stat in stats))
        )

    def is_done(self, bundle: Bundle, failed: dict[str, str]) -> bool:
        """Whether it is as an earlier round left it. If so, `failed` gets what could not be copied then."""
        if not (self._done or self._failed):
            return False
        if (key := self._key(bundle)) in self._failed:
            failed |= self._failed[key][1]
        return key in self._done or key in self._failed

    def note_done(self, bundle: Bundle, failed: Mapping[str, str]) -> None:
        if failed:
            self._failed[self._key(bundle)] = time.monotonic(), failed
        else:
            self._done.add(self._key(bundle))

    def may_replace(self, path: str) -> bool:
        """Each replaced copy is kept. So a file that changes again and again is copied ever more seldom."""
        now, (at, pause) = time.monotonic(), self._replaced.get(path, (0.0, 0.0))
        if now < at + pause:
            return False
        self._replaced[path] = now, min(2 * pause or self._watch.settle_seconds, _LONGEST_PAUSE_SECONDS)
        return True
