"""Watching that a PC's data gets its copy within `copy_within_hours`."""

from __future__ import annotations

import time
from datetime import UTC, datetime

from ingestd.catalogue.db.database import Catalogue
from ingestd.decide import backlog
from ingestd.system.service import Service


class BacklogWatch(Service):
    vital = False

    def __init__(self, catalogue: Catalogue, root_id: int, within_hours: float | None) -> None:
        super().__init__("backlog")
        self._catalogue, self._root_id, self._hours = catalogue, root_id, within_hours

    def step(self) -> float:
        began = time.monotonic()
        backlog.check(self._catalogue, self._root_id, self._hours, datetime.now(UTC))
        rest = min(60, max(1, self._hours * 3600 / 20)) if self._hours else 86_400
        return max(rest, 50 * (time.monotonic() - began))
