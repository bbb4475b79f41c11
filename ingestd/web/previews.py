"""Making preview pictures in the background: for new experiments, and for any that someone opens."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Collection
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from ingestd.catalogue.db.database import Catalogue
from ingestd.catalogue.store import previews
from ingestd.decide import readings
from ingestd.lifecycle.content import flaws
from ingestd.lifecycle.facts import WHOLE
from ingestd.system.service import Service
from ingestd.system.workers import Lost, Worker
from ingestd.web.picture import render

NEWEST = 100  # an archive's other pictures are made when asked for, so that a first scan stays cheap
_VISITOR_WAITS_SECONDS = 5
_TIMEOUT_SECONDS = 30
_POLL_SECONDS = 5


class Previews(Service):
    vital = False

    def __init__(
        self, catalogue: Catalogue, root_ids: Collection[int], ingesting: Callable[[], bool]
    ) -> None:
        super().__init__("previews")
        self._catalogue, self._root_ids, self._ingesting = catalogue, root_ids, ingesting
        self._asked: dict[int, threading.Event] = {}
        self._worker, self._used_at = Worker(nice=15), 0.0

    def fetch(self, id: int) -> bytes | None:
        """For a visitor, on the web server's threads."""
        read = self._catalogue.impatient().read
        if read(previews.lacking, self._root_ids, [id], NEWEST):
            made = self._asked.setdefault(id, threading.Event())
            self.woken.set()
            made.wait(_VISITOR_WAITS_SECONDS)
        return read(previews.picture, id)

    def step(self) -> float:
        asked = list(self._asked)
        if asked or not self._ingesting():
            rows = self._catalogue.read(previews.lacking, self._root_ids, asked or None, NEWEST)
            for row in rows if asked else rows[:5]:
                self._make(row)
            for id in asked:
                self._asked.pop(id).set()
            if rows:
                return 0
        if time.monotonic() > self._used_at + _POLL_SECONDS:
            self._worker.close()
        return _POLL_SECONDS

    def _make(self, row: previews.Lacking) -> None:
        task = Path(row.root_path), (sample := self._catalogue.read(previews.sample, row))
        (jpeg,) = self._worker.map(render, [task], _TIMEOUT_SECONDS, lambda: not self.stopping.is_set())
        if not self.stopping.is_set():
            if jpeg is None and row.state in WHOLE:
                rule = partial(flaws.suspected, paths={file.path for file in sample.files})
                self._catalogue.write(readings.change, row.id, rule, datetime.now(UTC))
            self._catalogue.write(
                previews.store, row.id, row.version, None if isinstance(jpeg, Lost) else jpeg
            )
        self._used_at = time.monotonic()

    def close(self) -> None:
        self._worker.close()
