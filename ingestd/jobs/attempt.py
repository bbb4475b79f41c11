"""One try at one job, and what a kind of job must provide."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from typing import Protocol

from ingestd.catalogue import CatalogueError
from ingestd.catalogue.db.database import Catalogue
from ingestd.catalogue.store import queue
from ingestd.config import Config
from ingestd.convert.request import Request
from ingestd.fixity.output_folder import OutputFolder
from ingestd.jobs.tasks import Portion, Result
from ingestd.lifecycle.facts import Holdup
from ingestd.model import Reading
from ingestd.system.service import Stopped
from ingestd.system.workers import Worker
from ingestd.watch import absence

Keep = Callable[[Sequence[Reading]], None]


@dataclass
class Attempt:
    assigned: queue.Assignment
    handle: str | None
    stopping: threading.Event
    catalogue: Catalogue
    config: Config
    folder: OutputFolder | None  # if it writes there
    began: float = field(default_factory=time.monotonic)
    quiet_since: float = field(default_factory=time.monotonic)
    cancelled: bool = False
    away: Result | None = None  # its root or the output, at some time in the attempt
    ended: threading.Event = field(default_factory=threading.Event)

    @property
    def token(self) -> str:
        """Names what it leaves on a disk, and is the same for whoever takes it up again."""
        id, job, *_ = self.assigned
        return f"{id}-{job.attempts}-{(job.started_at or job.created_at).timestamp() * 1000:.0f}"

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

    def output_away(self, worker: Worker) -> Result | None:
        why = self.folder and self.folder.why_away(worker)
        return Result(error=why, holdup=Holdup.OUTPUT) if why else None

    def what_is_away(self, worker: Worker) -> Result | None:
        if away := self.output_away(worker):
            return away
        _, _, known, root = self.assigned
        holder = absence.holder(root.path, root.mounts, known.path)
        why = absence.why_away(worker, holder, self.config.watch.hang_seconds)
        return Result(error=why, holdup=Holdup.ROOT) if why else None

    def save_handle(self, handle: str) -> None:
        self.handle = handle
        self.catalogue.write(queue.set_handle, self.assigned.id, handle)

    def waits(self, holdup: Holdup | None, reason: str) -> None:
        self.catalogue.write(queue.hold_up, self.assigned.id, holdup, reason, self.config)


class Executor(Protocol):
    """Where the work is done. A result of None says that the attempt stopped being wanted."""

    worker: Worker  # on this host
    portion_bytes: float  # the most that is worth reading in one go

    def convert(self, attempt: Attempt, request: Request) -> Result | None: ...

    def read(self, attempt: Attempt, portions: Sequence[Portion], keep: Keep) -> Result | None:
        """`keep` gets what has been read, also if the rest fails."""

    def rest(self) -> None:
        """Let go of what an idle executor does not need."""


class Work(Protocol):
    """A kind of job."""

    scrubs: bool
    local_slots: int
    writes: bool  # to the output folder, wherever it runs

    def do(self, executor: Executor, attempt: Attempt) -> Result | None: ...

    def tidy_up(self, attempt: Attempt) -> None:
        """After an attempt that has made nothing."""
