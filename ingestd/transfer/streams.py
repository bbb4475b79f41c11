"""Several workers that read or copy side by side, at one rate."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from datetime import UTC, datetime
from functools import partial
from typing import TypeVar

from ingestd.catalogue.db.database import Catalogue
from ingestd.catalogue.store import receipts
from ingestd.config import Config
from ingestd.fixity.throttle import Throttle
from ingestd.lifecycle.ledger import Receipt
from ingestd.system.service import check_stopping, stop_with
from ingestd.system.workers import Lost, Tick, Worker
from ingestd.transfer import reading
from ingestd.transfer.reading import Blame, Checked, Original, Setback

Item = TypeVar("Item")
Result = TypeVar("Result")

# Streams. Small files and shares spend their time waiting; each stream of large images takes some 35 MiB.
_FOR_LARGE_FILES, _FOR_SMALL_FILES, _ON_A_SHARE = 2, 3, 8
_LARGE_BYTES = 1 << 20
_CHUNK_BYTES, _CHUNK_FILES = 64 << 20, 1000


class Streams:
    def __init__(
        self, catalogue: Catalogue, config: Config, on_share: bool, consumed: Callable[[int], None]
    ) -> None:
        self.catalogue, self._timeout, self._consumed = (
            catalogue,
            config.watch.reader_timeout_seconds,
            consumed,
        )
        rate, self._count = config.copier.mb_per_second, config.copier.streams or _ON_A_SHARE * on_share
        self._throttle = Throttle(rate, lambda: False, least=0) if rate else None
        self._stopping, self._pacing, self._own = threading.Event(), threading.Lock(), threading.local()
        self._threads = ThreadPoolExecutor(
            self._count or _FOR_SMALL_FILES, "stream", stop_with, (self._stopping,)
        )
        self._workers: list[Worker] = []

    def close(self) -> None:
        self._stopping.set()
        self._threads.shutdown(cancel_futures=True)
        for worker in self._workers:
            worker.close()

    def each_chunk(
        self,
        items: Sequence[Item],
        size: Callable[[Item], int],
        work: Callable[[Sequence[Item]], list[Result]],
    ) -> list[Result]:
        """One result for each item, in order. `work` runs on the streams' threads."""
        are_large = sum(map(size, items)) > len(items) * _LARGE_BYTES
        count = self._count or (_FOR_LARGE_FILES if are_large else _FOR_SMALL_FILES)
        chunks = list(self._chunks(items, size, count))
        numbers, results = iter(range(len(chunks))), dict[int, list[Result]]()

        def stream() -> None:
            for number in numbers:  # each stream takes the next one
                check_stopping()
                results[number] = work(chunks[number])

        running = [self._threads.submit(stream) for _ in chunks[:count]]
        while wait(running, 0.2).not_done:
            check_stopping()
        for one in running:
            one.result()
        return [result for number in range(len(chunks)) for result in results[number]]

    @staticmethod
    def _chunks(items: Sequence[Item], size: Callable[[Item], int], streams: int) -> Iterator[Sequence[Item]]:
        most, start, total = min(_CHUNK_FILES, max(4, math.ceil(len(items) / streams))), 0, 0
        for end, item in enumerate(items, 1):
            total += size(item)
            if total >= _CHUNK_BYTES or end - start >= most or end == len(items):
                yield items[start:end]
                start, total = end, 0

    def call(self, function: Callable[[Item, Tick], Result], item: Item, size: int = 0) -> Result | Lost:
        """In this thread's worker. `size` is all that the call reads, which counts towards the rate."""
        if (worker := getattr(self._own, "worker", None)) is None:
            self._workers.append(worker := Worker())
            self._own.worker = worker
        heard = 0

        def hear(size: int) -> None:
            nonlocal heard
            heard += size
            self._pace(size)

        (result,) = worker.map(function, [item], self._timeout, check_stopping, hear)
        self._pace(max(0, size - heard))
        return result

    def call_examining(
        self,
        function: Callable[[bool, Item, Tick], list[Result | Setback]],
        item: Item,
        count: int,
        size: int,
    ) -> list[Result | Setback]:
        """A deep check that crashes or hangs must not stop a copy, so then the call is made again without."""
        found = self.call(partial(function, True), item, size)
        found = self.call(partial(function, False), item) if isinstance(found, Lost) else found
        return [lost(found)] * count if isinstance(found, Lost) else found

    def _pace(self, size: int) -> None:
        with self._pacing:
            self._consumed(size)
            if self._throttle and size:
                self._throttle.consumed(size)

    def read(self, root_id: int, originals: Sequence[Original]) -> list[Receipt | Setback]:
        """Read these files of one root, and store their receipts."""

        def work(chunk: Sequence[Original]) -> list[Receipt | Setback]:
            found = self.call_examining(reading.read, chunk, len(chunk), sum(one.stat.size for one in chunk))
            pairs = zip(chunk, found, strict=True)
            done = [
                one if isinstance(one, Setback) else receipt_for(root_id, file, one) for file, one in pairs
            ]
            self.catalogue.write(receipts.add, [one for one in done if isinstance(one, Receipt)])
            return done

        return self.each_chunk(originals, lambda one: one.stat.size, work)


def lost(how: Lost) -> Setback:
    """A share that hangs is the daemon's to tell of."""
    return Setback(Blame.CHANGE if how.hung else Blame.FILE, f"the worker {how.reason}")


def receipt_for(root_id: int, original: Original, checked: Checked) -> Receipt:
    experiment = original.listing and original.listing.path
    return Receipt(
        root_id, *original.stat, checked.inode, checked.sha256, datetime.now(UTC), checked.flaws, experiment
    )
