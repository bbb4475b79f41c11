"""What stands in for events on a polled root: a few paths where data is likely to come, probed often.

Like events it gives only hints, and what it misses is left to the next full scan.
"""

from __future__ import annotations

import time
from dataclasses import dataclass
from itertools import islice

from ingestd.watch import probe
from ingestd.watch.finder import ExperimentFinder
from ingestd.watch.survey import FILES, PLACES, Hotspot, Survey, with_ancestors

MOST_PATHS = 512
PROBE_SECONDS = 4.0  # longer than the coarsest step of an mtime, which is FAT's 2 s
_SLOWEST_PROBE_SECONDS = 10.0
_REST_PER_WORK = 4
_MOST_PLACES = 128
_ACTIVE_SECONDS = 86_400


@dataclass(slots=True)
class _File:
    stat: probe.Stat


@dataclass(slots=True)
class _Folder:
    names: str | None  # None if no scan has told them
    stat: probe.Stat | None = None
    sure: bool = False  # listed again after its times had stood still, so that no change hides behind them


class CloseWatch:
    def __init__(self, finder: ExperimentFinder) -> None:
        self._finder, self._root = finder, str(finder.tree.path).rstrip("/")
        self._at_start: dict[str, Hotspot] = {}
        self._active: dict[str, tuple[float, Hotspot]] = {}  # with when we saw it change; the latest last
        self._watched: dict[str, _File | _Folder] = {}
        self._latest: int | None = None  # the latest ctime that the last full scan met
        self._probed_at = self._due_at = time.monotonic()

    def survey(self, whole: bool) -> Survey:
        return Survey(self._root, self._latest if whole else None)

    def watch_top(self, survey: Survey) -> None:
        """So that news at the top need not wait for the end of a first scan."""
        if "." in survey.parents:
            self._watched.setdefault(".", _Folder(survey.parents["."]))

    def learn(self, survey: Survey, whole: bool) -> None:
        now, places = time.monotonic(), survey.places()
        if whole and self._latest is None:
            self._at_start = dict(reversed(places.items()))
        else:
            for path, place in places.items():
                _, old = self._active.pop(path, (now, self._at_start.get(path, place)))
                files = place.files | {name: old.files[name] for name in old.files if name not in place.files}
                merged = Hotspot(place.folders or old.folders, dict(islice(files.items(), FILES)))
                self._active[path] = now, merged
        if whole:
            self._latest = survey.latest or self._latest
        # The last few stay for good, or every Monday's folder would wait for a full scan.
        for rank, (path, (seen_at, _)) in enumerate(reversed(list(self._active.items()))):
            if rank >= _MOST_PLACES or (rank >= PLACES and now - seen_at > _ACTIVE_SECONDS):
                del self._active[path]
        self._choose(survey)

    def _choose(self, survey: Survey) -> None:
        places = {path: place for path, (_, place) in reversed(self._active.items())}
        places |= {path: place for path, place in self._at_start.items() if path not in places}
        # Every place gets its own folder and those above it, before any gets its inside.
        wanted: dict[str, _File | _Folder] = {
            path: _Folder(survey.parents.get(path)) for path in with_ancestors([".", *places])
        }
        for place in places.values():
            wanted |= {path: _Folder(names) for path, names in place.folders.items()}
            wanted |= {path: _File(stat) for path, stat in place.files.items()}
        # What is watched already keeps its own past: a scan of a part has not taken up all its changes.
        self._watched = {
            path: old if type(old := self._watched.get(path, new)) is type(new) else new
            for path, new in islice(wanted.items(), MOST_PATHS)
        }

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due_at

    def take(self) -> dict[str, bool]:
        """Changed paths, and whether each is a folder."""
        if not self.is_due:
            return {}
        self._probed_at = time.monotonic()
        found = self._finder.overlapped(self._probe, list(self._watched))
        self.rest()
        return {path: is_folder for hints in found for path, is_folder in hints.items()}

    def rest(self) -> None:
        """The longer the last probe took, with the scan that it led to, the later comes the next."""
        now = time.monotonic()
        earned = min(_REST_PER_WORK * (now - self._probed_at), _SLOWEST_PROBE_SECONDS)
        self._due_at = now + max(PROBE_SECONDS, earned)

    def _probe(self, path: str) -> dict[str, bool]:
        watched, absolute = self._watched[path], f"{self._root}/{path}"
        try:
            stat = probe.fresh_stat(absolute)
            if isinstance(watched, _File):
                before, watched.stat = watched.stat, stat
                return {} if stat == before else {path: False}
            if watched.sure and stat == watched.stat:
                return {}
            names = probe.names_in(absolute)
        except OSError:
            return {}  # if it has gone, the folder above it says so
        changed = probe.differing(names if watched.names is None else watched.names, names)
        watched.names, watched.stat, watched.sure = names, stat, stat == watched.stat and not changed
        prefix = "" if path == "." else f"{path}/"
        return {prefix + name.rstrip("/"): name.endswith("/") for name in changed}
