"""Running a job in a subprocess, at a priority that leaves the watcher its share."""

from __future__ import annotations

from collections.abc import Sequence

from ingestd.convert.request import Request
from ingestd.jobs import tasks
from ingestd.jobs.attempt import Attempt, Keep
from ingestd.jobs.tasks import Portion, Result, Spec
from ingestd.system.workers import Lost, Worker


class Local:
    portion_bytes = 4e9  # what a restart reads again

    def __init__(self) -> None:
        self.worker = Worker(nice=10)

    def convert(self, attempt: Attempt, request: Request) -> Result | None:
        (result,) = self.worker.map(
            tasks.convert, [Spec(request)], None, attempt.wanted, lambda size: attempt.advanced()
        )
        return _unless_lost(result, attempt)

    def read(self, attempt: Attempt, portions: Sequence[Portion], keep: Keep) -> Result | None:
        timeout = attempt.config.watch.reader_timeout_seconds
        for portion in portions:
            (outcome,) = self.worker.map(
                tasks.read, [portion], timeout, attempt.wanted, lambda size: attempt.advanced()
            )
            if (result := _unless_lost(outcome, attempt)) and result.readings:
                keep(result.readings)
            if result is None or result.error:
                return result
        return Result()

    def rest(self) -> None:
        self.worker.close()


def _unless_lost(result: Result | Lost, attempt: Attempt) -> Result | None:
    if not isinstance(result, Lost):
        return result
    return Result(error=f"the worker {result.reason}", lost=True) if attempt.wanted() else None
