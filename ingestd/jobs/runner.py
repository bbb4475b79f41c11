"""Taking jobs from the queue, keeping their leases, and writing down how they ended."""

from __future__ import annotations

import queue as threads_queue
import threading
import time
from collections import Counter
from collections.abc import Callable, Collection
from contextlib import closing, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

import structlog

from ingestd.catalogue import CatalogueError, queue, roots
from ingestd.catalogue.database import Catalogue
from ingestd.config import Config, ConfigError, Convert
from ingestd.convert import staging
from ingestd.convert.request import Request
from ingestd.fixity.full_read import FullRead
from ingestd.fixity.output_folder import OutputFolder
from ingestd.jobs import preparation
from ingestd.jobs.local import Local
from ingestd.jobs.pauses import Pauses
from ingestd.jobs.tasks import Executor, Result
from ingestd.lifecycle.facts import Holdup, JobState, RootState
from ingestd.lifecycle.jobs import Ending
from ingestd.model import OutputFormat
from ingestd.system import mounts
from ingestd.system.service import Service, Stopped, stop_with
from ingestd.system.workers import Worker
from ingestd.watch import absence
from ingestd.watch.finder import Tree

_IDLE_SECONDS = 15
_LOG_CHARACTERS = 32 << 10
_DRAIN_WAITS_SECONDS = 30  # for a retry; one that is further off is left for the next run

log = structlog.get_logger()


class _Unwanted(Exception):
    pass


@dataclass
class _Attempt:
    assigned: queue.Assignment
    request: Request
    handle: str | None
    stopping: threading.Event
    catalogue: Catalogue
    config: Config
    folder: OutputFolder
    began: float = field(default_factory=time.monotonic)
    quiet_since: float = field(default_factory=time.monotonic)
    cancelled: bool = False
    away: Result | None = None  # its root or the output, at some time in the attempt
    ended: threading.Event = field(default_factory=threading.Event)

    def wanted(self) -> bool:
        """On a share that hangs it would keep its slot for good. One that runs elsewhere may get through."""
        if self.cancelled or self.stopping.is_set():
            return False
        is_silent = time.monotonic() > self.quiet_since + self.config.watch.hang_seconds
        if is_silent and not (self.handle or self.away):
            with closing(Worker()) as worker, suppress(Stopped, CatalogueError):
                self.away = self.what_is_away(worker)
            self.advanced()
        return bool(self.handle) or not self.away

    def advanced(self) -> None:
        self.quiet_since = time.monotonic()

    def what_is_away(self, worker: Worker) -> Result | None:
        _, _, known, root = self.assigned
        if why := self.folder.why_away(worker):
            return Result(error=why, holdup=Holdup.OUTPUT)
        holder = absence.holder(root.path, root.mounts, known.path)
        why = absence.why_away(worker, holder, self.config.watch.hang_seconds)
        return Result(error=why, holdup=Holdup.ROOT) if why else None

    def is_cancelled(self) -> bool:
        return self.cancelled

    def save_handle(self, handle: str) -> None:
        self.handle = handle
        self.catalogue.write(queue.set_handle, self.assigned.id, handle)

    def waits(self, holdup: Holdup | None, reason: str) -> None:
        self.catalogue.write(queue.hold_up, self.assigned.id, holdup, reason, self.config)


class Runner(Service):
    def __init__(
        self, catalogue: Catalogue, config: Config, root_ids: Collection[int] | None, drain: bool = False
    ) -> None:
        super().__init__("jobs")
        settings = config.convert
        if settings.output is None:
            raise ConfigError(
                "convert.output: is not set, so jobs have nowhere to write; set it, or pass --output"
            )
        output = mounts.resolve(settings.output)[0]
        for root in catalogue.read(roots.all_of):
            if Path(root.path).is_relative_to(output):
                raise ConfigError(
                    f"convert.output: {output} holds the root {root.path}; give it a folder of its own"
                )
        self._catalogue, self._settings, self._output = catalogue, settings, output
        self._config, self._root_ids, self._drain = config, root_ids, drain
        self._slots, self._executor = self._executors(settings, output)
        self._attempts: dict[int, _Attempt] = {}
        self._waiting: threads_queue.SimpleQueue[_Attempt | None] = threads_queue.SimpleQueue()
        self._threads: list[threading.Thread] = []
        self._renewed_at = self._searched_at = 0.0
        self._pauses = Pauses(settings.retry_seconds, for_good=drain)
        self._folder = OutputFolder(catalogue, output, config.watch.hang_seconds)
        self._folder.note_its_volume()
        self.endings: Counter[str] = Counter()
        self.drained = False

    @staticmethod
    def _executors(settings: Convert, output: Path) -> tuple[int, Callable[[], Executor]]:
        if settings.executor == "local":
            return max(settings.workers, 1), Local
        from ingestd.jobs import slurm

        shared = slurm.Queue(settings.slurm)
        return settings.slurm.max_jobs, lambda: slurm.Cluster(shared, output)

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
        scope = self._pauses.scope(self._root_ids, lambda: (root.id for root in catalogue.read(roots.all_of)))
        while len(self._attempts) < self._slots and catalogue.read(queue.has_work, scope):
            if (job := catalogue.write(queue.claim, scope, lease)) is None:
                break
            self._begin(job)
        if self._drain and not self._attempts:
            due_in = catalogue.read(queue.next_due_in, scope)
            if due_in is None or due_in > _DRAIN_WAITS_SECONDS:
                self.drained = True
                self.stop()
            return 0.1
        return min(1, lease / 4)

    def _adopt_orphans(self) -> None:
        for id in self._catalogue.read(queue.orphans, self._root_ids):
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

    def _attempt(self, assigned: queue.Assignment) -> _Attempt:
        id, job, known, root = assigned
        rule = self._settings.rule_for(root.name, known.format)
        request = Request(
            tree=Tree(Path(root.path), root.ignore_patterns, tiff=True, excluded=(str(self._output),)),
            path=known.path,
            format=known.format,
            is_folder=known.is_folder,
            signature=known.signature or 0,
            destination=staging.destination(self._output, root.name, known.path, job.makes),
            token=f"{id}-{job.attempts}-{(job.started_at or job.created_at).timestamp() * 1000:.0f}",
            timezone=root.timezone,
            version=job.version,
            verify=self._settings.verify,
            numbered=True,
            command=rule.command if job.makes is OutputFormat.ZARR else (),
            content_key=job.content_key,
        )
        return _Attempt(
            assigned, request, job.handle, self.stopping, self._catalogue, self._config, self._folder
        )

    def _begin(self, assigned: queue.Assignment) -> None:
        self._attempts[assigned.id] = self._attempt(assigned)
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

    def _run(self, executor: Executor, attempt: _Attempt) -> None:
        id, job, known, root = attempt.assigned
        if not job.holdup:
            log.info("job started", job=id, root=root.name, path=known.path, attempt=job.attempts)
        mounted = mounts.serving(Path(root.path, known.path))[0]
        try:
            try:
                result = self._execute(executor, attempt)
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
        self, failure: Result, executor: Executor, attempt: _Attempt, mounted: mounts.Mount
    ) -> Result:
        """With the holdup, if the source's share or the output's was away at some time in the attempt."""
        with suppress(Stopped):  # in doubt it costs no attempt
            if not mounted.is_share or mounted in mounts.table():
                return attempt.away or attempt.what_is_away(executor.worker) or failure
        return failure._replace(holdup=Holdup.ROOT)

    def _execute(self, executor: Executor, attempt: _Attempt) -> Result | None:
        def go_on() -> None:
            if not attempt.wanted():
                raise _Unwanted

        def consumed(size: int) -> None:
            attempt.advanced()
            go_on()

        full_read = FullRead(self._catalogue, self._config, executor.worker, consumed, go_on)
        id = attempt.assigned.experiment.id
        with suppress(_Unwanted, Stopped):
            if not attempt.handle:
                read = full_read.of(id, before=None)  # first, since the disk may go in the hours it takes
                if away := self._folder.why_away(executor.worker):
                    return Result(error=away, holdup=Holdup.OUTPUT)
                ready = preparation.prepare(
                    self._catalogue, self._output, attempt.assigned, attempt.request, read
                )
                if not isinstance(ready, Request):
                    return ready
                attempt.request = ready
            began = datetime.now(UTC)
            if (result := executor.execute(attempt)) and result.damaged:
                full_read.of(id, before=began)  # which names the file, and makes the damage a finding
            return result
        return None

    def _end(self, attempt: _Attempt, result: Result | None) -> None:
        id = attempt.assigned.id
        runs_on = result is None and attempt.handle and not attempt.cancelled
        # An absent disk has nothing to sweep, and may hang.
        if not runs_on and not (result and (result.output or result.holdup is Holdup.OUTPUT)):
            with suppress(OSError):
                staging.sweep(attempt.request.destination)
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
