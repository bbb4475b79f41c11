"""One pass over some roots, judging at once: no settling and no grace."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import closing
from datetime import UTC, datetime

from ingestd.catalogue.store.readings import Lane
from ingestd.fixity.full_read import FullRead
from ingestd.fixity.scrub import Scrubber
from ingestd.formats import leftovers
from ingestd.ingest.readers import lanes_for, look_at_all, loss
from ingestd.ingest.recorder import RootRecorder
from ingestd.lifecycle.content.looks import Look
from ingestd.lifecycle.content.settling import BEING_COPIED
from ingestd.model import Sighting, State
from ingestd.system.workers import Lost, Worker
from ingestd.watch.other_files import OthersChanged
from ingestd.watch.scanner import Absent, Changed, Report

Progress = Callable[[int, int], None]  # done, in all


class _Pass:
    def __init__(self, recorder: RootRecorder, recheck: bool) -> None:
        self._recorder = recorder
        self.sightings: list[Sighting] = []
        self._gone: list[str] = []
        self._verdicts: dict[str, State] = {}  # all but the ok ones
        self._on_disk: set[str] = set()
        known = recorder.expected()
        again = list(known) if recheck else [item.path for item in recorder.undecided()]
        self._stamps = {
            path: known.get(path) for path in again
        }  # of what is read whether or not it has changed
        self._is_first, recorder.has_memos = not known, bool(known) and not recheck
        known.doubt(again)
        self._scanner = recorder.scanner(known, self._take)

    def look(self) -> None:
        self._scanner.look_once()
        self._listed_at = datetime.now(UTC)
        # What has changed must not be named as the whole copy of something that is judged before it.
        changed = [seen for seen in self.sightings if self._stamps.get(seen.path) != seen.stamp]
        self._recorder.note_arriving([] if self._is_first else changed, only_known=True)

    def _take(self, report: Report) -> None:
        if isinstance(report, Changed):
            self.sightings += report.sightings
        elif isinstance(report, OthersChanged):
            self._recorder.note_others(report.listings)
        elif not isinstance(report, Absent):
            self._recorder.note_scanned(report.blind, self._scanner.glance.sight.empty, report.free_bytes)
        elif report.confirmed:
            self._gone += report.paths
            self._on_disk |= report.on_disk
        else:
            self._recorder.note_absent(report.paths)

    def judge(self, advance: Callable[[int], None]) -> Counter[State]:
        recorder, watch = self._recorder, self._recorder.config.watch
        states: Counter[State] = Counter()
        by_path = {seen.path: seen for seen in self.sightings}
        tasks = recorder.tasks_at_once(self.sightings)
        for batch in look_at_all(
            tasks, lanes_for(watch.workers, self._scanner.slow), watch.reader_timeout_seconds
        ):
            looks, foreign, changing = [], [], []
            for task, outcome in batch:
                if isinstance(outcome, Lost):
                    looks.append(Look(by_path[task.path], loss(task, outcome)))
                elif outcome.listing and outcome.inspection:
                    waiting_for = BEING_COPIED if leftovers.is_being_copied(outcome.listing) else None
                    looks.append(Look.of(outcome.listing, outcome.inspection, waiting_for))
                elif outcome.listing and outcome.foreign:
                    foreign.append(outcome.listing)
                elif outcome.listing:
                    changing.append(Sighting.of(outcome.listing))
            recorder.note_arriving(changing)
            # Or of two twins, the one that is read later would seem to have come later.
            looks = [look._replace(listed_at=self._listed_at) for look in looks]
            recorded = recorder.record([*looks, *recorder.pass_over(foreign)], log_whole=False)
            self._gone += recorded.displaced
            states.update(recorded.verdicts.values())
            self._verdicts |= {
                path: state for path, state in recorded.verdicts.items() if state is not State.OK
            }
            states[State.ARRIVING] += len(changing)
            advance(len(batch))
        return states

    def settle_questions(self, worker: Worker) -> Counter[State]:
        """Read what may have been mended, or is presumed to keep a lost file.

        Return how that changes the count of the verdicts."""
        recorder, changes = self._recorder, Counter[State]()
        full_read = FullRead(recorder.catalogue, recorder.config, worker)
        for read in Scrubber(recorder.catalogue, Lane(recorder.id), full_read).settle_questions():
            if was := self._verdicts.get(read.copy.experiment.path):
                changes[was] -= 1
                changes[read.copy.experiment.state] += 1
        return changes

    def settle_absences(self) -> None:
        self._scanner.confirm()
        self._recorder.settle_absent(self._gone, self._on_disk, self._scanner.glance.sight.empty)
        self._recorder.settle_sought()


def scan(recorders: Sequence[RootRecorder], recheck: bool, progress: Progress) -> Counter[State]:
    """Count the verdicts on what was new or changed."""
    # All roots are listed before any is judged, so that a move between them is seen as one.
    passes = [_Pass(recorder, recheck) for recorder in recorders]
    for one in passes:
        one.look()
    total, done = sum(len(one.sightings) for one in passes), 0

    def advance(count: int) -> None:
        nonlocal done
        done += count
        progress(done, total)

    states = sum((one.judge(advance) for one in passes), Counter[State]())
    for recorder in recorders:
        recorder.redeem_receipts()
    for one in passes:
        one.settle_absences()
    with closing(Worker()) as worker:
        for one in passes:
            states.update(one.settle_questions(worker))
    for recorder in recorders:
        recorder.check_copies()
        recorder.check_backlog()
    return +states
