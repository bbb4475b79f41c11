"""One pass over some roots, judging at once: no settling and no grace."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable, Sequence

from ingestd.catalogue import presence
from ingestd.catalogue.verdicts import Verdict
from ingestd.ingest.readers import lanes_for, look_at_all, loss
from ingestd.ingest.recorder import RootRecorder
from ingestd.model import State
from ingestd.system.workers import Lost
from ingestd.watch.scanner import Absent, Changed, Report, Sighting

Progress = Callable[[int, int], None]  # done, in all


class _Pass:
    def __init__(self, recorder: RootRecorder, recheck: bool) -> None:
        self.recorder, self.began = recorder, time.monotonic()
        self.sightings: list[Sighting] = []
        known = recorder.catalogue.read(presence.known, recorder.id)
        again = (
            known
            if recheck
            else [item.path for item in recorder.catalogue.read(presence.undecided, recorder.id)]
        )
        known |= dict.fromkeys(again)
        recorder.has_memos = bool(known) and not recheck
        self.scanner = recorder.scanner(known, self._take)

    def _take(self, report: Report) -> None:
        if isinstance(report, Changed):
            self.sightings += report.sightings
        elif isinstance(report, Absent):
            self.recorder.note_absent(report, time.monotonic() - self.began)
        else:
            self.recorder.note_status(report)

    def judge(self, advance: Callable[[int], None]) -> Counter[State]:
        recorder, watch = self.recorder, self.recorder.config.watch
        states: Counter[State] = Counter()
        stamps = {seen.path: seen for seen in self.sightings}
        tasks = (recorder.task(*seen[:3]) for seen in self.sightings)
        for batch in look_at_all(
            tasks, lanes_for(watch.workers, self.scanner.slow), watch.reader_timeout_seconds
        ):
            verdicts, foreign, changing = [], [], []
            for task, outcome in batch:
                if isinstance(outcome, Lost):
                    verdicts.append(Verdict(stamps[task.path], loss(task, outcome)))
                elif outcome.listing and outcome.inspection:
                    verdicts.append(Verdict(outcome.listing, outcome.inspection))
                elif outcome.listing and outcome.foreign:
                    foreign.append(outcome.listing)
                elif outcome.listing:
                    changing.append(Sighting.of(outcome.listing))
            recorder.note_arriving(changing)
            states.update(recorder.record([*verdicts, *recorder.pass_over(foreign)], log_whole=False))
            states[State.ARRIVING] += len(changing)
            advance(len(batch))
        return states


def scan(recorders: Sequence[RootRecorder], recheck: bool, progress: Progress) -> Counter[State]:
    """Count the verdicts on what was new or changed."""
    # All roots are listed before any is judged, so that a move between them is seen as one.
    passes = [_Pass(recorder, recheck) for recorder in recorders]
    for one in passes:
        one.scanner.look_once()
    total, done = sum(len(one.sightings) for one in passes), 0

    def advance(count: int) -> None:
        nonlocal done
        done += count
        progress(done, total)

    states = sum((one.judge(advance) for one in passes), Counter[State]())
    for one in passes:
        one.scanner.confirm()
    return states
