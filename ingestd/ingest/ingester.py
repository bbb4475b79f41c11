"""The loop that decides, for one root, when an experiment is looked at and when it is judged.

It never touches the root, so it stays alive to say that the share has hung.
"""

from __future__ import annotations

import time
from collections import deque
from datetime import UTC, datetime

from ingestd.catalogue import presence
from ingestd.catalogue.verdicts import Verdict
from ingestd.findings import TRANSIENT_CODES
from ingestd.ingest.readers import AHEAD, Readers, lanes_for, loss
from ingestd.ingest.recorder import RootRecorder
from ingestd.ingest.tasks import Outcome, Task
from ingestd.ingest.timers import Pending, Timers
from ingestd.model import Inspection, Listing
from ingestd.system.service import Service, pause
from ingestd.system.workers import Lost
from ingestd.watch.scanner import Absent, Changed, Report, RootScanner, Sighting

_REPORTS_AHEAD = 2
_LONGEST_RETRY_SECONDS = 6 * 3600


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
        self._problem: str | None = None
        self._hung = False

    @property
    def busy(self) -> bool:
        return bool(self._readers.outstanding)

    def _start(self) -> RootScanner:
        recorder, now = self._recorder, datetime.now(UTC)
        for path, format, is_folder, stamp, changed_at in recorder.catalogue.read(
            presence.undecided, recorder.id
        ):
            # The stamp shows whether it has changed since, so the time that it has been quiet carries over.
            quiet = max(0.0, (now - changed_at).total_seconds())
            self._timers.touch(Pending(path, format, is_folder, stamp, time.monotonic() - quiet, fresh=False))
        scanner = recorder.scanner(recorder.catalogue.read(presence.known, recorder.id), self._report)
        scanner.start()
        recorder.log.info("watching", path=recorder.root.path)
        return scanner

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
        if not (self._problem or self._hung):
            self._hand_out(scanner)
        return max(0, min(0.25 if self.busy else 2, self._watch.hang_seconds, next_due - time.monotonic()))

    def _check_for_hang(self, scanner: RootScanner) -> None:
        silent = time.monotonic() - max(scanner.beat, self._recorder.catalogue.waited_at)
        if (silent > self._watch.hang_seconds) != self._hung:
            self._hung, scanner.was_away = not self._hung, True
            self._recorder.set_problem(
                "does not answer: its file system hangs" if self._hung else self._problem
            )

    def _take(self, report: Report) -> None:
        if isinstance(report, Changed):
            for seen in report.sightings:
                self._touch(seen, report.at, report.fresh)
            if len(self._unwritten) >= 1000:
                self._write_sightings()
        elif isinstance(report, Absent):
            self._write_sightings()
            for path in report.paths:
                self._timers.drop(path)
            self._recorder.note_absent(report, self._watch.rescan_seconds + 2 * self._watch.settle_seconds)
        else:
            self._problem = report.problem
            self._recorder.note_status(report)

    def _touch(self, seen: Sighting, at: float, fresh: bool) -> None:
        if self._timers.touch(Pending(*seen[:4], at, fresh)):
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
        verdicts, foreign = [], []
        for task, outcome in self._readers.collect():
            item, began = self._reading.pop(task.path)
            if self._timers.pending.get(task.path) is not item:
                continue
            if isinstance(outcome, Lost):
                seen = Sighting(task.path, task.format, task.is_folder, task.stamp or 0, 0, 0)
                verdicts += self._verdict(item, seen, loss(task, outcome))
            elif outcome.listing is None:
                self._timers.drop(task.path)
                scanner.doubted.append(task.path)
                scanner.woken.set()
            elif outcome.foreign:
                self._timers.drop(task.path)
                foreign.append(outcome.listing)
            elif outcome.part or outcome.inspection is None:
                verdicts += self._still_changing(item, outcome, time.monotonic() - began)
            else:
                verdicts += self._verdict(item, outcome.listing, outcome.inspection)
        if verdicts or foreign:
            self._write_sightings()
            self._recorder.record([*verdicts, *self._recorder.pass_over(foreign)])

    def _still_changing(self, item: Pending, outcome: Outcome, took: float) -> list[Verdict]:
        listing, now, settle = outcome.listing, time.monotonic(), self._watch.settle_seconds
        assert listing
        self._touch(Sighting.of(listing), now, fresh=True)
        due = item.changed_at + settle
        if listing.is_folder and (item.files is None or now - took >= item.files_at + settle):
            item.files, item.files_at = {file.path: file.stamp for file in listing.files}, now
        # Looking at a big folder must not take all of a reader's time.
        self._timers.defer(item, max(due, now + max(0.05, min(3 * took, 60) if outcome.part else 0)))
        if outcome.part and outcome.inspection and outcome.inspection.complete:
            return [Verdict(outcome.part, outcome.inspection, "it is still being written", partial=True)]
        return []

    def _verdict(self, item: Pending, listing: Listing | Sighting, inspection: Inspection) -> list[Verdict]:
        now, watch = time.monotonic(), self._watch
        transient = any(finding.code in TRANSIENT_CODES for finding in inspection.findings)
        if item.stamp not in (None, listing.stamp) or (transient and (self._hung or self._problem)):
            self._timers.defer(item, max(now + 0.05, item.changed_at + watch.settle_seconds))
            return []
        unfinished = [
            f"{finding.path}: {finding.message}" for finding in inspection.findings if finding.unfinished
        ]
        if isinstance(listing, Listing):
            unfinished += [f"{file.path}: is a temporary file" for file in listing.temporary]
        deadline = item.changed_at + max(watch.grace_seconds, inspection.patience_s)
        waiting = bool(unfinished) and now < deadline
        item.files = None
        if transient:
            item.tries += 1
            retry_at = now + min(
                max(watch.settle_seconds, 0.25) * 2 ** min(item.tries, 20), _LONGEST_RETRY_SECONDS
            )
            if any(finding.code == "file_unreadable" for finding in inspection.findings):
                retry_at = min(retry_at, now + watch.rescan_seconds)
            self._timers.defer(item, min(retry_at, deadline) if waiting else retry_at)
        elif waiting:
            self._timers.defer(item, deadline)
        else:
            self._timers.drop(item.path)
        return [Verdict(listing, inspection, unfinished[0].removeprefix(".: ") if waiting else None)]
