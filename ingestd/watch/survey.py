"""Where a scan found the latest activity, and so where the next is likely.

A *place* is a folder experiment, or any other folder. Times are only ever compared with other files' times.
"""

from __future__ import annotations

import heapq
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from operator import itemgetter
from typing import NamedTuple

from ingestd.model import Listing
from ingestd.text import folders_above
from ingestd.watch.probe import Stat
from ingestd.watch.walk import Folder

PLACES = 16  # from one scan by each of the two times, so that one big copy cannot crowd out all else
FILES = 4  # of one place: a file that is written in place leaves its folder as it was
_FOLDERS = 64  # of one place
_SHALLOWEST = 8  # where a run's next stack or a sample's next slice appears, however old the last one is
_MTIME, _CTIME = itemgetter(1), itemgetter(2)


class Hotspot(NamedTuple):
    """What is worth watching there, as the scan saw it. Paths are below the root, the likeliest first."""

    folders: dict[str, str]  # with their packed names
    files: dict[str, Stat]


class _Newest:
    def __init__(self) -> None:
        self._heap: list[tuple[int, str, Hotspot]] = []

    def takes(self, time: int) -> bool:
        return len(self._heap) < PLACES or time > self._heap[0][0]

    def add(self, time: int, path: str, place: Hotspot) -> None:
        if all(path != other for _, other, _ in self._heap):
            (heapq.heappush if len(self._heap) < PLACES else heapq.heappushpop)(
                self._heap, (time, path, place)
            )

    def __iter__(self) -> Iterator[tuple[int, str, Hotspot]]:
        return iter(self._heap)


class Survey:
    """Of one scan. With `since`, a place counts only if it has a later ctime, or an experiment changed."""

    def __init__(self, root: str, since: int | None = None) -> None:
        self._root, self._since = root, since
        self.latest = 0  # of all ctimes
        self.parents: dict[str, str] = {}  # the packed names of the folders that may lie above a place
        self._changed: dict[str, dict[str, Stat]] = {}
        # A copy keeps its old mtime, and one `chmod -R` spoils every ctime, so neither will do alone.
        self._by_mtime, self._by_ctime = _Newest(), _Newest()

    def changed(self, listing: Listing) -> None:
        """This comes before its place is `listed`, which a scan of one file never gets to."""
        files = self._changed.setdefault(listing.folder, {})
        if not listing.is_folder and len(files) < FILES:
            files[listing.path] = (listing.files or listing.temporary)[0][1:]

    def listed(self, folders: Sequence[Folder]) -> None:
        """All the folders of one place, its own first."""
        path = self._below(folders[0].path)
        if folders[0].folders:
            self.parents[path] = folders[0].names
        stats = [stat for folder in folders for stat in (folder.stat, *folder.files.values())]
        mtime, ctime = max(map(_MTIME, stats)), max(map(_CTIME, stats))
        self.latest, changed = max(self.latest, ctime), self._changed.pop(path, None)
        if changed is None and self._since is not None and ctime <= self._since:
            return
        ranks = ((self._by_mtime, mtime), (self._by_ctime, ctime))
        if takers := [(newest, time) for newest, time in ranks if newest.takes(time)]:
            place = Hotspot(self._likeliest_folders(folders), changed or self._newest_files(folders))
            for newest, time in takers:
                newest.add(time, path, place)

    def places(self) -> dict[str, Hotspot]:
        """The newest last."""
        ranked = sorted(chain(self._by_mtime, self._by_ctime), key=itemgetter(0))
        unlisted = {path: Hotspot({}, files) for path, files in islice(self._changed.items(), 2 * PLACES)}
        return unlisted | {path: place for _, path, place in ranked}

    def _below(self, path: str) -> str:
        return path[len(self._root) + 1 :] or "."

    def _likeliest_folders(self, folders: Sequence[Folder]) -> dict[str, str]:
        names = {self._below(folder.path): folder.names for folder in folders}
        shallowest = heapq.nsmallest(_SHALLOWEST, folders, key=lambda folder: folder.path.count("/"))
        newest = heapq.nlargest(_FOLDERS, folders, key=lambda folder: _CTIME(folder.stat))
        paths = with_ancestors(self._below(folder.path) for folder in (*shallowest, *newest))
        return dict(islice(((path, names[path]) for path in paths if path in names), _FOLDERS))

    def _newest_files(self, folders: Sequence[Folder]) -> dict[str, Stat]:
        files = (
            (_CTIME(stat), folder.path, name, stat)
            for folder in folders
            for name, stat in chain(folder.files.items(), folder.temporary.items())
        )
        return {self._below(f"{at}/{name}"): stat for _, at, name, stat in heapq.nlargest(FILES, files)}


def with_ancestors(paths: Iterable[str]) -> list[str]:
    """Each once, and after those above it."""
    return list(dict.fromkeys(one for path in paths for one in (*reversed(folders_above(path)), path)))
