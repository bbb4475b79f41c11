"""Whether the output's disk is there. Unmounted, it would take new stores and show none of the old."""

from __future__ import annotations

import shlex
from pathlib import Path

from ingestd.catalogue.db.database import Catalogue
from ingestd.catalogue.store import outputs
from ingestd.lifecycle.work.outputs import why_away
from ingestd.model import RootSight, Volume
from ingestd.system import mounts
from ingestd.system.service import check_stopping
from ingestd.system.workers import Lost, Tick, Worker
from ingestd.watch.health import glance, volume_of


class OutputFolder:
    def __init__(self, catalogue: Catalogue, path: Path, timeout: float) -> None:
        self._catalogue, self.path, self._timeout = catalogue, path, timeout

    def note_its_volume(self) -> None:
        """It touches nothing, so it cannot hang."""
        self._is_off(volume_of(self.path, mounts.serving(self.path)[0]))

    def why_away(self, worker: Worker) -> str | None:
        # On a busy host a new worker is slow to start, which says nothing of the disk.
        list(worker.map(_start, [None], None, check_stopping))
        (sight,) = worker.map(_sight, [self.path], self._timeout, check_stopping)
        if isinstance(sight, Lost):
            return f"{self.path} does not answer" if sight.hung else None
        if sight.volume is None:
            return f"{self.path} {sight.error}"
        if off := self._is_off(sight.volume):
            return f"{self.path} {off}; if rightly, run: ingestd confirm {shlex.quote(str(self.path))}"
        return None

    def _is_off(self, found: Volume) -> str | None:
        usual = self._catalogue.read(outputs.usual_volume, str(self.path))
        off = why_away(str(self.path), usual, found)
        is_news = usual is None or (usual.kind, usual.source) != (found.kind, found.source)
        if is_news and not off and found.kind != "autofs":
            self._catalogue.write(outputs.set_usual_volume, str(self.path), found)
        return off


def _start(nothing: None, tick: Tick) -> None:
    pass


def _sight(folder: Path, tick: Tick) -> RootSight:
    """A folder that is yet to be made lies on the disk of the one above it."""
    try:
        sight = glance(next(one for one in (folder, *folder.parents) if one.exists())).sight
    except OSError as error:
        return RootSight(f"cannot be read: {error.strerror}")
    return sight._replace(volume=sight.volume and volume_of(folder, mounts.serving(folder)[0]))
