"""Bringing what an earlier release has catalogued up to date, a little at a time and with no file opened."""

from __future__ import annotations

import time

from ingestd.catalogue.db.database import Catalogue
from ingestd.catalogue.store import profiles
from ingestd.system.service import Service

_IDLE_SECONDS = 86_400


class Profiler(Service):
    vital = False

    def __init__(self, catalogue: Catalogue) -> None:
        super().__init__("profiles")
        self._catalogue, self._after_id = catalogue, 0

    def _some(self) -> bool:
        """Return whether there were any. Looking takes no lock."""
        if found := self._catalogue.read(profiles.lacking, self._after_id):
            self._after_id = self._catalogue.write(profiles.fill_in, found[0].id - 1) or found[-1].id
        return bool(found)

    def step(self) -> float:
        began = time.monotonic()
        # New data gets at least half of the catalogue's time.
        return time.monotonic() - began if self._some() else _IDLE_SECONDS

    def finish(self) -> None:
        while self._some():
            pass
