"""The loop that decides, for one root, when an experiment is looked at and when it is judged.

It never touches the root, so it stays alive to say that the share has hung.
"""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Sequence
from datetime import UTC, datetime

from ingestd.catalogue.store.presence import Undecided
from ingestd.formats import leftovers
from ingestd.ingest.readers import AHEAD, Readers, lanes_for, loss
from ingestd.ingest.recorder import RootRecorder
from ingestd.ingest.tasks import Outcome, Task
from ingestd.ingest.timers import Pending, Timers
from ingestd.lifecycle.content import settling
from ingestd.lifecycle.content.looks import Look
from ingestd.model import Sighting
from ingestd.system.service import Service, pause
from ingestd.system.workers import Lost
from ingestd.watch.other_files import OthersChanged
from ingestd.watch.scanner import Absent, Changed, Report, RootScanner

_REPORTS_AHEAD = 2


class RootIngester(Service):
    def __init__(self, recorder: RootRecorder) -> None:
        super().__init__(f"ingest {recorder.root.name}")
        self._recorder, self._watch = recorder, recorder.config.watch
        self._timers = Timers(self._watch.settle_seconds)
        self._readers = Readers(1, self._watch.reader_timeout_seconds, self.woken.set)
        self._reports: deque[Report] = deque()
        self._scanner: RootScanner | None = None
        self._unwritten: list[Sighting] = []
        self._reading: dict[str, tuple[Pending, float]] = {}
        self._gone: dict[str, float] = {}  # absences that await a decision, and when to ask for it
        self._on_disk: set[str] = set()
        self._hung = False
        self._check_runs_at = self._seek_at = 0.0
        self._overdue: set[str] = set()  # the runs for whose deadlines a look has been asked

    @property
    def busy(self) -> bool:
        return bool(self._readers.outstanding)

    @property
    def _is_away(self) -> bool:
        return self._hung or bool(self._scanner and self._scanner.problem)

    def _start(self) -> RootScanner:
        recorder = self._recorder
        for known in recorder.undecided():
            self._resume(known, fresh=False)
        scanner = recorder.scanner(recorder.expected(), self._report)
        scanner.start()
        recorder.log.info("watching", path=recorder.root.path)
        return scanner

    def _resume(self, known: Undecided, fresh: bool) -> None:
        """The stamp shows whether it has changed since, so the time that it has been quiet carries over."""
        path, format, is_folder, stamp, changed_at = known
        quiet = max(0.0, (datetime.now(UTC) - changed_at).total_seconds())
        self._timers.touch(Pending(path, format, is_folder, stamp, time.monotonic() - quiet, fresh))

    def _check_runs(self) -> None:
        overdue, now = self._recorder.check_runs(), time.monotonic()
        for known in overdue:
            if (item := self._timers.pending.get(known.path)) is None:
                self._resume(known, fresh=True)
            elif not (item.busy or known.path in self._overdue):
                self._timers.defer(item, now)
        self._overdue, self._check_runs_at = {known.path for known in overdue}, now + 1

    def _report(self, report: Report) -> None:
        self._reports.append(report)
        self.woken.set()
        while len(self._reports) > _REPORTS_AHEAD and self._scanner:  # a first scan outruns the catalogue
            self._scanner.beat = time.monotonic()
            pause(0.02)

    def close(self) -> None:
        if self._scanner:
            self._scanner.stop()
        self._readers.close()
        if self._scanner:
            self._scanner.join(1)

    def step(self) -> float:
        scanner = self._scanner = self._scanner or self._start()
        if not scanner.is_alive():
            raise RuntimeError("the thread that walks the root has ended")
        self._check_for_hang(scanner)
        for _ in range(len(self._reports)):
            self._take(self._reports.popleft())
        self._judge(scanner)
        self._write_sightings()
        next_due = self._timers.ripen(time.monotonic())
        if not self._is_away:
            self._hand_out(scanner)
            self._settle_absences(scanner)
            self._settle_sought()
            if time.monotonic() >= self._check_runs_at:
                self._check_runs()
            next_due = min([next_due, *self._gone.values()])
        return max(0, min(0.25 if self.busy else 2, self._watch.hang_seconds, next_due - time.monotonic()))

    def _check_for_hang(self, scanner: RootScanner) -> None:
        silent = time.monotonic() - max(scanner.beat, self._recorder.catalogue.waited_at)
        if (silent > self._watch.hang_seconds) != self._hung:
            self._hung, scanner.was_away = not self._hung, True
            if self._hung:  # the scanner itself says when it is back
                self._recorder.note_hang()
        if self._is_away:
            self._recorder.tell_if_overdue()

    def _take(self, report: Report) -> None:
        if isinstance(report, Changed):
            for seen in report.sightings:
                self._touch(seen, report.at, report.fresh)
            if len(self._unwritten) >= 1000:
                self._write_sightings()
            return
        if isinstance(report, OthersChanged):
            self._recorder.note_others(report.listings)
            self.beat = time.monotonic()
            return
        self._write_sightings()
        if not isinstance(report, Absent):
            is_empty = bool(self._scanner and self._scanner.glance.sight.empty)
            self._recorder.note_scanned(report.blind, is_empty, report.free_bytes)
            return
        for path in report.paths:
            self._timers.drop(path)
        if report.confirmed:
            self._gone |= dict.fromkeys(report.paths, 0)
            self._on_disk |= report.on_disk
        else:
            self._recorder.note_absent(report.paths)

    def _settle_absences(self, scanner: RootScanner) -> None:
        began = time.monotonic()
        if not (paths := [path for path, due in self._gone.items() if due <= began]):
            return
        empty = scanner.glance.sight.empty
        undecided = self._recorder.settle_absent(paths, self._on_disk, empty)
        for path in paths:
            del self._gone[path]
        now = self.beat = time.monotonic()
        self._gone |= dict.fromkeys(undecided, now + max(self._watch.settle_seconds, 0.2, 10 * (now - began)))
        self._on_disk.intersection_update(self._gone)

    def _settle_sought(self) -> None:
        if (began := time.monotonic()) >= self._seek_at:
            self._recorder.settle_sought()
            self._seek_at = time.monotonic() + max(
                self._watch.settle_seconds, 10 * (time.monotonic() - began)
            )

    def _touch(self, seen: Sighting, at: float, fresh: bool) -> None:
        self._gone.pop(seen.path, None)
        if self._timers.touch(Pending(seen.path, seen.format, seen.is_folder, seen.stamp, at, fresh)):
            self._unwritten.append(seen)

    def _write_sightings(self) -> None:
        self._recorder.note_arriving(self._unwritten)
        self._unwritten, self.beat = [], time.monotonic()

    def _hand_out(self, scanner: RootScanner) -> None:
        self._readers.lanes = lanes_for(self._watch.workers, scanner.slow)
        # While sightings are pouring in, the backlog waits, so that each round of this loop stays short.
        backlog = 0 if self._reports else AHEAD
        for queue, ahead in ((self._timers.fresh, AHEAD + 64), (self._timers.backlog, backlog)):
            tasks: list[Task] = []
            while queue and self._readers.outstanding + len(tasks) < ahead:
                item, now = queue.pop(), time.monotonic()
                if self._timers.pending.get(item.path) is not item:
                    continue
                quiet_at = item.changed_at + self._watch.settle_seconds
                if item.path in self._reading or (now < quiet_at and not item.is_folder):
                    self._timers.defer(item, max(quiet_at, now + 0.1))
                    continue
                self._reading[item.path] = item, now
                task = self._recorder.task(item.path, item.format, item.is_folder)
                settled = item.files if now >= item.files_at + self._watch.settle_seconds else None
                tasks.append(task._replace(stamp=item.stamp, quiet=now >= quiet_at, settled=settled))
            self._readers.submit(reversed(tasks), urgent=queue is self._timers.fresh)

    def _judge(self, scanner: RootScanner) -> None:
        looks, foreign = [], []
        for task, outcome in self._readers.collect():
            item, began = self._reading.pop(task.path)
            if self._timers.pending.get(task.path) is not item:
                continue
            if isinstance(outcome, Lost):
                seen = Sighting(task.path, task.format, task.is_folder, task.stamp or 0, 0)
                looks += self._with_patience(item, Look(seen, loss(task, outcome)), ())
            elif outcome.listing is None:
                self._timers.drop(task.path)
                scanner.doubted.append(task.path)
                scanner.woken.set()
            elif outcome.foreign:
                self._timers.drop(task.path)
                foreign.append(outcome.listing)
            elif outcome.part or outcome.inspection is None:
                looks += self._still_changing(item, outcome, time.monotonic() - began)
            else:
                look = Look.of(outcome.listing, outcome.inspection, disk=outcome.disk)
                looks += self._with_patience(item, look, leftovers.awaited(outcome.listing))
        if looks or foreign:
            self._write_sightings()
            displaced = self._recorder.record([*looks, *self._recorder.pass_over(foreign)]).displaced
            self._gone |= dict.fromkeys(displaced, time.monotonic() + scanner.confirm_seconds)

    def _still_changing(self, item: Pending, outcome: Outcome, took: float) -> list[Look]:
        listing, now, settle = outcome.listing, time.monotonic(), self._watch.settle_seconds
        assert listing
        self._touch(Sighting.of(listing), now, fresh=True)
        due = item.changed_at + settle
        if listing.is_folder and (item.files is None or now - took >= item.files_at + settle):
            item.files, item.files_at = {file.path: file.stamp for file in listing.files}, now
        # Looking at a big folder must not take all of a reader's time.
        self._timers.defer(item, max(due, now + max(0.05, min(3 * took, 60) if outcome.part else 0)))
        if outcome.part and outcome.inspection and outcome.inspection.complete:
            return [
                Look.of(outcome.part, outcome.inspection, "it is still being written", outcome.disk)._replace(
                    partial=True
                )
            ]
        return []

    def _with_patience(self, item: Pending, look: Look, temporary: Sequence[str]) -> list[Look]:
        """The look as it is to be stored, if at all. Sets the timer for the next."""
        now, transient = time.monotonic(), settling.is_transient(look.inspection)
        if item.stamp not in (None, look.seen.stamp) or (transient and self._is_away):
            self._timers.defer(item, max(now + 0.05, item.changed_at + self._watch.settle_seconds))
            return []
        item.files, item.tries = None, item.tries + transient
        waiting_for, again_in_s = settling.patience(
            look.inspection, temporary, now - item.changed_at, item.tries, self._watch
        )
        if again_in_s is None:
            self._timers.drop(item.path)
        else:
            self._timers.defer(item, now + again_in_s)
        return [look._replace(waiting_for=waiting_for)]
