"""Taking jobs from the queue, keeping their leases, and writing down how they ended."""

from __future__ import annotations

import queue as threads_queue
import threading
import time
from collections import Counter
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial
from pathlib import Path

import structlog

from ingestd.catalogue import CatalogueError
from ingestd.catalogue.db.database import Catalogue
from ingestd.catalogue.store import queue, roots
from ingestd.config import Config, ConfigError
from ingestd.fixity.output_folder import OutputFolder
from ingestd.jobs.attempt import Attempt, Executor, Work
from ingestd.jobs.local import Local
from ingestd.jobs.pauses import Pauses
from ingestd.jobs.tasks import Result
from ingestd.lifecycle.facts import Holdup, JobState, RootState
from ingestd.lifecycle.work.jobs import Ending
from ingestd.system import mounts
from ingestd.system.service import Service, Stopped, stop_with

_IDLE_SECONDS = 15
_LOG_CHARACTERS = 32 << 10
_DRAIN_WAITS_SECONDS = 30  # for a retry; one that is further off is left for the next run

log = structlog.get_logger()


def _output_folder(catalogue: Catalogue, config: Config) -> OutputFolder:
    if config.convert.output is None:
        raise ConfigError(
            "convert.output: is not set, so jobs have nowhere to write; set it, or pass --output"
        )
    output = mounts.resolve(config.convert.output)[0]
    for root in catalogue.read(roots.all_of):
        if Path(root.path).is_relative_to(output):
            raise ConfigError(
                f"convert.output: {output} holds the root {root.path}; give it a folder of its own"
            )
    folder = OutputFolder(catalogue, output, config.watch.hang_seconds)
    folder.note_its_volume()
    return folder


class Runner(Service):
    """Of one kind of job, so that hours of scrubbing keep no conversion waiting."""

    def __init__(
        self,
        work: Work,
        catalogue: Catalogue,
        config: Config,
        root_ids: Collection[int] | None,
        drain: bool = False,
    ) -> None:
        super().__init__("scrub jobs" if work.scrubs else "jobs")
        self._work, self._catalogue, self._config, self._settings = work, catalogue, config, config.convert
        self._scope, self._drain = queue.Scope(root_ids, scrubs=work.scrubs), drain
        is_local = config.convert.executor == "local"
        self._folder = None if is_local and not work.writes else _output_folder(catalogue, config)
        self._executor: Callable[[], Executor] = Local
        self._slots = work.local_slots
        if self._folder and not is_local:
            from ingestd.jobs import slurm

            self._executor = partial(slurm.Cluster, slurm.Queue(config.convert.slurm), self._folder.path)
            self._slots = config.convert.slurm.max_jobs
        self._attempts: dict[int, Attempt] = {}
        self._waiting: threads_queue.SimpleQueue[Attempt | None] = threads_queue.SimpleQueue()
        self._threads: list[threading.Thread] = []
        self._renewed_at = self._searched_at = 0.0
        self._pauses = Pauses(config.convert.retry_seconds, for_good=drain)
        self.endings: Counter[str] = Counter()
        self.drained = False

    def step(self) -> float:
        catalogue, lease = self._catalogue, self._settings.lease_seconds
        self._attempts = {id: attempt for id, attempt in self._attempts.items() if not attempt.ended.is_set()}
        if self._attempts:
            for id in self._attempts.keys() - catalogue.read(queue.held, list(self._attempts)):
                self._attempts[id].cancelled = True
            offline = {root.id for root in catalogue.read(roots.all_of) if root.state is RootState.OFFLINE}
            for attempt in self._attempts.values():
                if (root := attempt.assigned.root).id in offline:
                    attempt.away = Result(error=f"the root {root.name} is offline", holdup=Holdup.ROOT)
            if time.monotonic() > self._renewed_at + lease / 4:
                self._renewed_at = time.monotonic()
                catalogue.write(queue.renew, list(self._attempts), lease)
        if time.monotonic() > self._searched_at + min(lease, 5) or (self._drain and not self._attempts):
            self._searched_at = time.monotonic()
            self._adopt_orphans()
        scope = self._pauses.narrowed(self._scope, lambda: (root.id for root in catalogue.read(roots.all_of)))
        while len(self._attempts) < self._slots and catalogue.read(queue.has_work, scope):
            if (job := catalogue.write(queue.claim, scope, lease)) is None:
                break
            self._begin(job)
        if self._drain and not self._attempts:
            due_in = catalogue.read(queue.next_due_in, scope)
            self.drained = due_in is None or due_in > _DRAIN_WAITS_SECONDS
            return 1 if self.drained else 0.1
        return min(1, lease / 4)

    def _adopt_orphans(self) -> None:
        for id in self._catalogue.read(queue.orphans, self._scope):
            if id in self._attempts or not (
                assigned := self._catalogue.write(queue.adopt, id, self._settings.lease_seconds)
            ):
                continue
            if assigned.job.handle and self._settings.executor == "slurm":
                log.info("job taken up again", job=id)
                self._begin(assigned)
            else:
                self._end(
                    self._attempt(assigned), Result(error="its worker died, or lost its lease", lost=True)
                )

    def _attempt(self, assigned: queue.Assignment) -> Attempt:
        return Attempt(
            assigned, assigned.job.handle, self.stopping, self._catalogue, self._config, self._folder
        )

    def _begin(self, assigned: queue.Assignment) -> None:
        self._attempts[assigned.id], self.drained = self._attempt(assigned), False
        self._waiting.put(self._attempts[assigned.id])
        self._threads = [thread for thread in self._threads if thread.is_alive()]
        if len(self._threads) < len(self._attempts):
            self._threads.append(threading.Thread(target=self._serve, name="job", daemon=True))
            self._threads[-1].start()

    def _serve(self) -> None:
        executor = self._executor()
        stop_with(self.stopping)
        with suppress(Stopped):
            while True:
                try:
                    attempt = self._waiting.get(timeout=_IDLE_SECONDS)
                except threads_queue.Empty:
                    executor.rest()
                    continue
                if attempt is None:
                    break
                self._run(executor, attempt)
        executor.rest()

    def _run(self, executor: Executor, attempt: Attempt) -> None:
        id, job, known, root = attempt.assigned
        if not job.holdup:
            log.info(
                "job started", job=id, kind=job.kind, root=root.name, path=known.path, attempt=job.attempts
            )
        mounted = mounts.serving(Path(root.path, known.path))[0]
        try:
            try:
                result = self._work.do(executor, attempt)
            except Stopped:
                result = None
            except CatalogueError:
                raise
            except Exception as error:  # it must cost one attempt, and not this thread
                result = Result(error=f"the executor failed: {error!r}")
            if result and result.error and not result.holdup:
                result = self._explained(result, executor, attempt, mounted)
            elif result is None and not attempt.handle:
                result = attempt.away
            self._end(attempt, result)
        except CatalogueError as error:
            log.error("the end of a job was not stored; its lease will run out", job=id, reason=error)
        finally:
            attempt.ended.set()
            self.woken.set()

    def _explained(
        self, failure: Result, executor: Executor, attempt: Attempt, mounted: mounts.Mount
    ) -> Result:
        """With the holdup, if the source's share or the output's was away at some time in the attempt."""
        with suppress(Stopped):  # in doubt it costs no attempt
            if not mounted.is_share or mounted in mounts.table():
                return attempt.away or attempt.what_is_away(executor.worker) or failure
        return failure._replace(holdup=Holdup.ROOT)

    def _end(self, attempt: Attempt, result: Result | None) -> None:
        id = attempt.assigned.id
        runs_on = result is None and attempt.handle and not attempt.cancelled
        # An absent disk has nothing to sweep, and may hang.
        if not runs_on and not (result and (result.output or result.holdup is Holdup.OUTPUT)):
            self._work.tidy_up(attempt)
        if result is None and not attempt.cancelled:
            self._catalogue.write(queue.release, id)
            return
        if result and result.holdup and not attempt.cancelled:
            self._pauses.after(attempt.assigned, result.holdup, time.monotonic() - attempt.began)
            self._catalogue.write(queue.put_back, id, result.holdup, result.error or "", self._config)
            if result.holdup is not attempt.assigned.job.holdup:
                log.warning("job waits", job=id, holdup=result.holdup, reason=result.error)
            return
        result = result or Result(error="cancelled")
        ending = Ending(
            str(result.output) if result.output else None, result.error, result.permanent, result.lost
        )
        state = self._catalogue.write(
            queue.finish, id, ending, result.log[-_LOG_CHARACTERS:], self._settings, result.contents
        )
        self.endings[state or JobState.CANCELLED] += 1
        if state is JobState.DONE:
            log.info("job done", job=id, output=ending.output)
        else:
            fate = "will be tried again" if state is JobState.QUEUED else state or JobState.CANCELLED
            log.warning(f"job {fate}", job=id, reason=result.error)

    def close(self) -> None:
        self.stopping.set()
        for _ in self._threads:
            self._waiting.put(None)
        deadline = time.monotonic() + 3
        for thread in self._threads:
            thread.join(max(0, deadline - time.monotonic()))
