"""One pass over some roots, judging at once: no settling and no grace."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable, Sequence

from ingestd.catalogue import presence
from ingestd.catalogue.verdicts import Verdict
from ingestd.ingest.ledger import Ledger
from ingestd.ingest.readers import lanes_for, look_at_all, loss
from ingestd.model import State
from ingestd.watch.surveyor import Absent, Changed, Report, Sighting
from ingestd.workers import Lost

Progress = Callable[[int, int], None]  # done, in all


class _Pass:
    def __init__(self, ledger: Ledger, recheck: bool) -> None:
        self.ledger, self.began = ledger, time.monotonic()
        self.sightings: list[Sighting] = []
        known = ledger.catalogue.read(presence.known, ledger.id)
        again = (
            known if recheck else [item.path for item in ledger.catalogue.read(presence.undecided, ledger.id)]
        )
        known |= dict.fromkeys(again)
        ledger.has_memos = bool(known) and not recheck
        self.surveyor = ledger.surveyor(known, self._take)

    def _take(self, report: Report) -> None:
        if isinstance(report, Changed):
            self.sightings += report.sightings
        elif isinstance(report, Absent):
            self.ledger.note_absent(report, time.monotonic() - self.began)
        else:
            self.ledger.note_status(report)

    def judge(self, advance: Callable[[int], None]) -> Counter[State]:
        ledger, watch = self.ledger, self.ledger.config.watch
        states: Counter[State] = Counter()
        stamps = {seen.path: seen for seen in self.sightings}
        tasks = (ledger.task(*seen[:3]) for seen in self.sightings)
        for batch in look_at_all(
            tasks, lanes_for(watch.workers, self.surveyor.slow), watch.reader_timeout_seconds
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
            ledger.note_arriving(changing)
            states.update(ledger.record([*verdicts, *ledger.pass_over(foreign)], log_whole=False))
            states[State.ARRIVING] += len(changing)
            advance(len(batch))
        return states


def scan(ledgers: Sequence[Ledger], recheck: bool, progress: Progress) -> Counter[State]:
    """Count the verdicts on what was new or changed."""
    # All roots are listed before any is judged, so that a move between them is seen as one.
    passes = [_Pass(ledger, recheck) for ledger in ledgers]
    for one in passes:
        one.surveyor.look_once()
    total, done = sum(len(one.sightings) for one in passes), 0

    def advance(count: int) -> None:
        nonlocal done
        done += count
        progress(done, total)

    states = sum((one.judge(advance) for one in passes), Counter[State]())
    for one in passes:
        one.surveyor.confirm()
    return states
