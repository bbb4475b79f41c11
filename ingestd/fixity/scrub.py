"""The scrub: reading every file again, to see that it still has the bytes that it ought to."""

from __future__ import annotations

import math
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing
from datetime import UTC, datetime, timedelta
from queue import SimpleQueue

import structlog

from ingestd.catalogue.db.database import Catalogue
from ingestd.catalogue.store import readings, roots, scrub_jobs
from ingestd.catalogue.store.readings import Lane, Schedule
from ingestd.config import Config
from ingestd.decide import receipts
from ingestd.findings import NOTE
from ingestd.fixity.full_read import FullRead, Read
from ingestd.fixity.other_scrub import OtherScrubber
from ingestd.fixity.throttle import Throttle
from ingestd.lifecycle.content import evidence, flaws
from ingestd.lifecycle.facts import Context, RootState
from ingestd.system.service import Service, stop_with
from ingestd.system.workers import Worker
from ingestd.text import placed

_RETRY_SECONDS = 3600
_TOUCHED_SECONDS = 2  # between looks for files with new times
_OTHERS_SECONDS = 5  # spent on other files, before the experiments have their turn again
_MOST_SKIPPED = 10_000
_MOST_READERS = 8
_MB_A_READER = 400  # in a second; also the least that is worth starting one for
_WORDS = {
    evidence.MISMATCH: "other bytes than at first in",
    evidence.DIFFER: "other bytes than a twin has in",
    evidence.EDITED: "an edit on storage of",
}

log = structlog.get_logger()


def reader_count(configured: int, mb: float) -> int:
    """As many as it takes to read `mb` in a second, if the config names no number and the cores allow."""
    return configured or min(len(os.sched_getaffinity(0)), _MOST_READERS, math.ceil(mb / _MB_A_READER) or 1)


def lanes(root_id: int, configured: int, mb: float, jobs_from: int | None = None) -> list[Lane]:
    count = reader_count(configured, mb)
    return [Lane(root_id, number, count, jobs_from) for number in range(count)]


def complaint(read: Read) -> str | None:
    if read.error or read.changed:
        return read.error or "has changed since it was judged, and was left out"
    named = ((words, sorted(evidence.paths_with(read.copy, code))) for code, words in _WORDS.items())
    changes = [f"{words} {', '.join(paths)}" for words, paths in named if paths]
    damage = [
        placed(flaw.path, flaw.message) for flaw in flaws.of(read.copy.files) if flaw.severity is not NOTE
    ]
    return "; ".join([*changes, *damage[:3]]) or None


class Scrubber:
    def __init__(self, catalogue: Catalogue, lane: Lane, full_read: FullRead) -> None:
        self._catalogue, self._lane, self._full_read = catalogue, lane, full_read
        self.skipped: set[int] = set()

    def run(self, schedule: Schedule) -> Iterator[Read]:
        def due() -> Sequence[int]:
            by_now = schedule._replace(now=datetime.now(UTC))
            return self._catalogue.read(readings.due, self._lane, by_now, self.skipped)

        return self._all(due, schedule.before)

    def settle_questions(self) -> Iterator[Read]:
        return self._all(lambda: self._catalogue.read(readings.in_question, self._lane, self.skipped), None)

    def follow_growth(self) -> None:
        for id in self._catalogue.read(readings.growing, self._lane):
            if self._is_online():
                self._full_read.of_settled(id)

    def _is_online(self) -> bool:
        """Off its usual mount, the root's files are somebody else's."""
        return self._catalogue.read(roots.get, self._lane.root_id).state is RootState.ONLINE

    def _all(self, due: Callable[[], Sequence[int]], before: datetime | None) -> Iterator[Read]:
        while len(self.skipped) < _MOST_SKIPPED and (ids := due()):
            for id in ids:
                if not self._is_online():
                    return
                read = self._full_read.of(id, before)
                if read is None or read.copy.experiment.scrubbed_at is None or read.error or read.changed:
                    self.skipped.add(id)
                if read:
                    yield read


def at_full_speed(
    catalogue: Catalogue,
    config: Config,
    root_id: int,
    schedule: Schedule,
    consumed: Callable[[int], None],
    worker: Worker,
) -> Iterator[Read]:
    """Scrub a root once. The first lane runs on this thread, in `worker`."""
    mb = catalogue.read(readings.bytes_due, root_id, schedule) / 1e6
    first, *others = lanes(root_id, config.scrub.readers, mb)
    found: SimpleQueue[Read] = SimpleQueue()
    stopping = threading.Event()

    def run(lane: Lane, worker: Worker) -> Iterator[Read]:
        return Scrubber(catalogue, lane, FullRead(catalogue, config, worker, consumed)).run(schedule)

    def beside(lane: Lane) -> None:
        stop_with(stopping)
        with closing(Worker()) as own:
            for read in run(lane, own):
                found.put(read)

    def so_far() -> list[Read]:
        return [found.get() for _ in range(found.qsize())]

    with ThreadPoolExecutor(len(others) or 1, "scrub") as threads:
        try:
            running = [threads.submit(beside, lane) for lane in others]
            for read in run(first, worker):
                yield from (read, *so_far())
            while wait(running, 1).not_done:
                yield from so_far()
            for one in running:
                one.result()
            yield from so_far()
        finally:
            stopping.set()


class Scrub(Service):
    """A lane of a root's scheduled scrub. It keeps to its rate, and stands aside while new data is read.

    Turned off, it reads only what a verdict waits for.
    """

    vital = False

    def __init__(
        self, catalogue: Catalogue, root_name: str, lane: Lane, config: Config, ingesting: Callable[[], bool]
    ) -> None:
        super().__init__(f"scrub {root_name}")
        self._catalogue, self._settings = catalogue, config.scrub
        self._root_name, self._lane = root_name, lane
        self._worker, self._throttle = (
            Worker(nice=10),
            Throttle(config.scrub.mb_per_second / lane.out_of, ingesting),
        )
        self._scrubber = Scrubber(
            catalogue, lane, FullRead(catalogue, config, self._worker, self._throttle.consumed)
        )
        self._others = OtherScrubber(catalogue, config, lane.root_id, self._worker, self._throttle.consumed)
        self._config, self._retried_at, self._round_at = config, 0.0, 0.0
        self._withdraws_jobs = lane.number == 0 and lane.jobs_from is None

    def step(self) -> float:
        settings, scrubber = self._settings, self._scrubber
        if self._withdraws_jobs:
            self._catalogue.write(scrub_jobs.withdraw_all, self._lane.root_id)
            self._withdraws_jobs = False
        rest = min(settings.after_seconds, settings.interval_days * 86_400)
        if time.monotonic() > self._retried_at + min(_RETRY_SECONDS, rest):
            scrubber.skipped, self._retried_at = set(), time.monotonic()
        if self._throttle.is_idle:
            self._worker.close()
        if self._lane.number == 0:
            receipts.redeem_all(self._catalogue, self._lane.root_id, Context(datetime.now(UTC), self._config))
        if not settings.enabled:
            for read in scrubber.settle_questions():
                self._log(read)
            return _TOUCHED_SECONDS
        scrubber.follow_growth()
        if time.monotonic() >= self._round_at or self._catalogue.read(
            readings.urgent, self._lane, scrubber.skipped
        ):
            if not self._round():
                return 0
            self._round_at = time.monotonic() + min(60, rest)
        return max(0.5, min(_TOUCHED_SECONDS, rest))

    def _round(self) -> bool:
        """False if it broke off, so that newer experiments come due."""
        settings, now, began = self._settings, datetime.now(UTC), time.monotonic()
        schedule = Schedule(
            now - timedelta(seconds=settings.after_seconds), now - timedelta(settings.interval_days), now
        )
        root_id, number, _, jobs_from = self._lane
        if number == 0 and jobs_from is not None:
            self._catalogue.write(scrub_jobs.keep_queued, root_id, jobs_from, schedule)
        for read in self._scrubber.run(schedule):
            self._log(read)
            if time.monotonic() > began + 60:
                self._round_at = 0
                return False
        for problem in (
            self._others.run(schedule, until=time.monotonic() + _OTHERS_SECONDS) if number == 0 else ()
        ):
            log.error("the scrub found damage", root=self._root_name, reason=problem)
        if self._others.has_more:
            self._round_at = 0
        return not self._others.has_more

    def _log(self, read: Read) -> None:
        if not read.changed and (reason := complaint(read)):
            path = read.copy.experiment.path
            log.error("the scrub found damage", root=self._root_name, path=path, reason=reason)

    def close(self) -> None:
        self._worker.close()
