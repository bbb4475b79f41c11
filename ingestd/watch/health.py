"""Whether a root is there. An unmounted share is an empty folder, and must not pass as one emptied."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable
from itertools import islice
from pathlib import Path

from ingestd.system import mounts
from ingestd.watch.ignore import is_litter


class Health:
    def __init__(self, root: Path, points: Iterable[str]) -> None:
        self._root = root
        self.points = set(points)  # the mounts that have served this root
        self.lost: list[str] = []  # folders below the root whose mount has gone
        self.on_share = False
        self.identity: object = None  # changes with a remount, after which a watch is blind
        self.vacant = False  # readable, but without its data

    def problem(self, known: Collection[str]) -> str | None:
        """Why nothing under the root can be judged now. `known` are the experiments that should be there."""
        self.vacant = False
        try:
            found = os.stat(self._root)
            with os.scandir(self._root) as entries:
                empty = all(is_litter(entry.name) for entry in entries)
        except OSError as error:
            return f"cannot be read: {error.strerror}"
        serving = mounts.serving(self._root)
        self.on_share = any(mount.is_share for mount in serving)
        self.identity = found.st_dev, None if self.on_share else found.st_ino, serving
        lost = self.points - {mount.point for mount in serving}
        above = {
            point for point in lost if self._root.is_relative_to(point) and len(point) > len(serving[0].point)
        }
        if known and (
            empty or (above and not any(os.path.lexists(self._root / path) for path in islice(known, 50)))
        ):
            self.vacant = True
            return f"is no longer mounted at {max(above)}" if above else "is empty, as an unmounted share is"
        inside = [point for point in lost if Path(point).parent.is_relative_to(self._root)]
        self.lost = [os.path.relpath(point, self._root) for point in inside]
        self.points = {*inside, *(mount.point for mount in serving)}
        return None

    def forget(self, folders: Iterable[str]) -> None:
        self.points -= {str(self._root / folder) for folder in folders}
