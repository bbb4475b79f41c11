"""Running a job in a subprocess, at a priority that leaves the watcher its share."""

from __future__ import annotations

from ingestd.jobs.tasks import Attempt, Result, Spec, run
from ingestd.system.workers import Lost, Worker


class Local:
    def __init__(self) -> None:
        self.worker = Worker(nice=10)

    def execute(self, attempt: Attempt) -> Result | None:
        (result,) = self.worker.map(
            run, [Spec(attempt.request)], wanted=attempt.wanted, pace=lambda size: attempt.advanced()
        )
        if not isinstance(result, Lost):
            return result
        return Result(error=f"the worker {result.reason}", lost=True) if attempt.wanted() else None

    def rest(self) -> None:
        self.worker.close()
