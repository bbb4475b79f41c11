"""Which jobs to leave alone for a while, after one was held up."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable

from ingestd.catalogue.store.queue import Assignment, Scope
from ingestd.lifecycle.facts import Holdup

_LONGEST_SECONDS = 60
_MOST_TRIED = 500


class Pauses:
    def __init__(self, retry_seconds: float, for_good: bool) -> None:
        self._seconds = math.inf if for_good else max(1, min(retry_seconds, _LONGEST_SECONDS))
        self._roots: dict[int, float] = {}  # the catalogue learns late that one is away, or never
        self._room = (0, 0.0)  # the largest experiment that is worth trying, and until when
        self._tried: tuple[frozenset[int], float] = (frozenset(), 0.0)  # those that did not fit, likewise
        self._all_until = 0.0

    def after(self, assigned: Assignment, holdup: Holdup, took_s: float) -> None:
        until = time.monotonic() + self._seconds
        if holdup is Holdup.ROOT:
            self._roots[assigned.root.id] = until
        elif holdup is Holdup.ROOM:
            # Smaller ones may fit. And a quota shows only by writing up to it, which must not go on all day.
            if until < math.inf or assigned.job.holdup is not Holdup.ROOM:
                self._room = assigned.experiment.size_bytes - 1, until + took_s
            # Then the next has its turn, since a compressed source can need more room than a larger one.
            tried = self._resting() if len(self._resting()) < _MOST_TRIED else frozenset()
            self._tried = tried | {assigned.id}, until + took_s + self._seconds
        else:
            self._all_until = until

    def narrowed(self, scope: Scope, all_roots: Callable[[], Iterable[int]]) -> Scope:
        now, (most_bytes, room_until), root_ids = time.monotonic(), self._room, scope.root_ids
        if now < self._all_until:
            return scope._replace(root_ids=())
        if resting := {id for id, until in self._roots.copy().items() if now < until}:
            root_ids = set(all_roots() if root_ids is None else root_ids) - resting
        most = most_bytes if now < room_until else None
        return scope._replace(root_ids=root_ids, most_bytes=most, but=self._resting())

    def _resting(self) -> frozenset[int]:
        ids, until = self._tried
        return ids if time.monotonic() < until else frozenset()
