"""A pool of worker processes that look at experiments. It grows with the work, and ends when idle."""

from __future__ import annotations

import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from ingestd.findings import Finding
from ingestd.ingest.spread import Spread
from ingestd.ingest.tasks import Outcome, Task, look
from ingestd.model import Inspection
from ingestd.system.workers import Lost, Worker

AHEAD = 512  # tasks handed out and not yet collected
_WORTH_A_TRANSACTION = 200
_ON_SLOW_SHARE = 16
_IDLE_SECONDS = 15
_BATCH_SECONDS = 0.1

Done = tuple[Task, Outcome | Lost]


class _Turn(NamedTuple):
    task: Task
    urgent: bool
    spread: Spread | None = None  # of which it is a share, or the look proper


def lanes_for(configured: int, slow: bool) -> int:
    """A reader on a slow share mostly waits, so there the cores are no limit."""
    return configured or (_ON_SLOW_SHARE if slow else min(len(os.sched_getaffinity(0)), 8))


def loss(task: Task, lost: Lost) -> Inspection:
    name = "." if task.is_folder else task.path.rpartition("/")[2]
    finding = Finding.of(
        "reader_timeout" if lost.hung else "reader_crashed", name, f"the reader {lost.reason}"
    )
    return Inspection(task.format, [finding], complete=False)


class Readers:
    def __init__(self, lanes: int, timeout: float, wake: Callable[[], None] = lambda: None) -> None:
        self.lanes, self.outstanding = lanes, 0
        self._timeout, self._wake = timeout, wake
        self._change = threading.Condition()
        self._urgent: deque[_Turn] = deque()
        self._ordinary: deque[_Turn] = deque()
        self._done: deque[Done] = deque()
        self._threads: dict[int, threading.Thread] = {}
        self._spreads = 0
        self._closed = False

    def submit(self, tasks: Iterable[Task], urgent: bool = False) -> None:
        with self._change:
            for task in tasks:
                self.outstanding += 1
                (self._urgent if urgent else self._ordinary).append(_Turn(task, urgent))
            # Lane -1 takes only new data, which so never waits behind a large old experiment.
            spare = [-1] if self._urgent and (self._spreads or self.outstanding > self.lanes) else []
            self._start([*range(min(self.lanes, self.outstanding)), *spare])

    def _start(self, lanes: Iterable[int]) -> None:
        for lane in lanes:
            if lane not in self._threads:
                self._threads[lane] = threading.Thread(
                    target=self._serve, args=[lane], name="reader", daemon=True
                )
                self._threads[lane].start()
        self._change.notify_all()

    def collect(self) -> list[Done]:
        done = [self._done.popleft() for _ in range(len(self._done))]
        self.outstanding -= len(done)
        return done

    def close(self) -> None:
        with self._change:
            self._closed = True
            self._change.notify_all()
            threads = list(self._threads.values())
        for thread in threads:
            thread.join(2)

    def _take(self, lane: int, most: int) -> list[_Turn]:
        """The next tasks. None at all means that the lane has ended."""
        with self._change:
            self._change.wait_for(
                lambda: self._closed or self._urgent or (lane >= 0 and self._ordinary), _IDLE_SECONDS
            )
            queue = self._urgent or (self._ordinary if lane >= 0 else None)
            if self._closed or not queue:
                del self._threads[lane]
                return []
            take = queue.pop if queue is self._urgent else queue.popleft
            most = 1 if self._spreads else min(most, len(queue) // self.lanes)
            return [take() for _ in range(max(1, most))]

    def _serve(self, lane: int) -> None:
        worker, most = Worker(), 1
        try:
            while turns := self._take(lane, most):
                began, tasks = time.monotonic(), list(map(self._as_sent, turns))
                outcomes = worker.map(look, tasks, self._timeout, lambda: not self._closed)
                for turn, outcome in zip(turns, outcomes, strict=True):
                    if self._closed:
                        break
                    self._go_on(turn, outcome)
                # Small files go in batches, so that a worker does not wait for this thread after each.
                most = min(64, int(_BATCH_SECONDS * len(turns) / (time.monotonic() - began)))
        finally:
            worker.close()

    def _as_sent(self, turn: _Turn) -> Task:
        may_spread = turn.task.is_folder and self.lanes > 1 and not turn.spread
        return turn.task._replace(may_spread=True) if may_spread else turn.task

    def _go_on(self, turn: _Turn, outcome: Outcome | Lost) -> None:
        task, urgent, spread = turn
        with self._change:
            if spread and task.share:
                if proper := spread.take(outcome):
                    self._put_first([proper], urgent, spread)
            elif spread:
                self._spreads -= 1
                self._finish(spread.task, spread.completed(outcome))
            elif isinstance(outcome, Outcome) and outcome.listing and outcome.unread:
                self._spreads += 1
                spread = Spread(task, outcome.listing, outcome.unread, self.lanes)
                self._put_first(spread.shares, urgent, spread)
            else:
                self._finish(task, outcome)

    def _put_first(self, tasks: Sequence[Task], urgent: bool, spread: Spread) -> None:
        put = self._urgent.extend if urgent else self._ordinary.extendleft
        put(_Turn(task, urgent, spread) for task in reversed(tasks))
        self._start(range(min(self.lanes, len(tasks))))

    def _finish(self, task: Task, outcome: Outcome | Lost) -> None:
        self._done.append((task, outcome))
        if len(self._done) >= min(self.outstanding, _WORTH_A_TRANSACTION):
            self._wake()


def look_at_all(tasks: Iterable[Task], lanes: int, timeout: float) -> Iterator[list[Done]]:
    """The outcomes, in batches and in no particular order."""
    ready, waiting = threading.Event(), iter(tasks)
    readers = Readers(lanes, timeout, ready.set)
    try:
        readers.submit(islice(waiting, AHEAD))
        while readers.outstanding:
            ready.wait(0.5)
            ready.clear()
            done = readers.collect()
            readers.submit(islice(waiting, len(done)))
            yield done
    finally:
        readers.close()
