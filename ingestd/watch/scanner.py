"""The one thread that walks a root. If the share hangs, it hangs alone."""

from __future__ import annotations

import math
import os
import shutil
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol

import structlog

from ingestd.config import RootSettings, Watch
from ingestd.formats.leftovers import meant
from ingestd.model import RootSight, Sighting
from ingestd.system.service import Service, Stopped
from ingestd.text import folders_above, folders_holding
from ingestd.watch.close_watch import CloseWatch
from ingestd.watch.finder import Coverage, ExperimentFinder, Tree, is_under
from ingestd.watch.health import Glance, glance
from ingestd.watch.other_files import OtherFolders, OthersChanged
from ingestd.watch.stamps import Stamps

if TYPE_CHECKING:
    from ingestd.watch.events import Events

_PROBE_SECONDS = 2
_SLOWEST_PROBE_SECONDS = 60
_WATCHING_SECONDS = 600  # setting up the watches of a big tree gives no sign of life
_REPORT_EVERY = 1000


class Changed(NamedTuple):
    sightings: list[Sighting]
    fresh: bool  # as opposed to found by the first scan
    at: float


class Absent(NamedTuple):
    paths: list[str]
    confirmed: bool  # still absent a while later, so no rename is under way
    on_disk: frozenset[str] = frozenset()  # still there, but ignored or part of another experiment


class Scanned(NamedTuple):
    """A full scan has ended."""

    blind: tuple[str, ...]  # "path: reason" of what could not be listed
    free_bytes: int | None = None


Report = Changed | Absent | Scanned | OthersChanged


class Records(Protocol):
    """The scanner's questions to the catalogue."""

    def problem(self, sight: RootSight, mode: str) -> str | None:
        """Why nothing under the root can be judged now."""

    def expected(self) -> Stamps:
        """What should be under the root."""

    def other_folders(self) -> Stamps:
        """The folders that should hold other files."""


class RootScanner(Service):
    vital = False

    def __init__(
        self,
        root: RootSettings,
        tree: Tree,
        watch: Watch,
        known: Stamps,
        records: Records,
        report: Callable[[Report], None],
    ) -> None:
        super().__init__(f"scan {root.name}")
        self._root, self._watch, self._known = root, watch, known
        self._records, self._report = records, report
        self.glance = Glance(RootSight())
        self.problem: str | None = None
        self.was_away = False  # also set by whoever saw this thread hang
        self._log = structlog.get_logger().bind(root=root.name)
        self.finder = ExperimentFinder(tree, self._tick)
        self.doubted: deque[str] = deque()  # paths that a reader did not find; filled by another thread
        self._others = OtherFolders(records.other_folders(), report)
        self._absent: dict[str, float] = {}
        self._leftovers: set[str] = set()  # the lone ones among the known
        self._events: Events | None = None
        self._close_watch: CloseWatch | None = None  # while there are no events
        self._meanwhile: Callable[[], None] | None = None  # what a full scan does between its calls
        self._watched: object = None
        self._scan_at = self._rest_until = self._away_probe = 0.0
        self._fresh = False  # whether the first scan is over
        self._again = False  # whether a scan has met news that calls for another

    def _tick(self) -> None:
        self.beat = time.monotonic()
        if self.stopping.is_set():
            raise Stopped
        if self._meanwhile:
            self._meanwhile()

    def close(self) -> None:
        if self._events:
            self._events.close()
            self._events = None

    def step(self) -> float:
        # Rest between scans, or a busy copy would have us list its folder without a pause.
        if (rest := self._rest_until - time.monotonic()) > 0:
            self.beat = self._rest_until
            self.stopping.wait(rest)
        began = time.monotonic()
        if not self._is_online(self.glance.witness):
            self.close()
            self._scan_at, self._absent = 0, {}
            # Under an automounter each probe is a login, and too many failed ones lock a Windows account.
            self._away_probe = min(2 * self._away_probe or _PROBE_SECONDS, _SLOWEST_PROBE_SECONDS)
            return min(self._away_probe, self._watch.rescan_seconds)
        self._away_probe = 0
        hints = self._hints(began)
        self._close_watch = None if self._events else self._close_watch or CloseWatch(self.finder)
        if self._close_watch and hints is not None:
            hints = self._close_watch.take()
        scheduled = hints is None or began >= self._scan_at
        probed = bool(hints)
        scopes = self._scopes(hints or {}, began)
        if scheduled or "." in scopes:
            self._again = False
            self.scan(["."], self._fresh)
            self._scan_at = time.monotonic() + (0 if self._again else self._watch.rescan_seconds)
        elif scopes:
            self.scan(scopes)
            if self._close_watch and probed:
                self._close_watch.rest()
        if scopes and not scheduled:
            self._rest_until = time.monotonic() + min(5, max(0.05, 2 * (time.monotonic() - began)))
        confirm_at = min(self._absent.values(), default=math.inf) + self.confirm_seconds
        return max(0.02, min(_PROBE_SECONDS, min(self._scan_at, confirm_at) - time.monotonic()))

    @property
    def confirm_seconds(self) -> float:
        return 2 * self._watch.settle_seconds + 0.2

    @property
    def slow(self) -> bool:
        return self.glance.on_share or self.finder.slow

    def _is_online(self, witness: str | None = None) -> bool:
        self.glance = glance(self._root.path, witness)
        self.problem = self._records.problem(self.glance.sight, "events" if self._events else "poll")
        if self.was_away and not self.problem:
            # What a person has called gone meanwhile is news when it is back. What was absent is open.
            expected = self._records.expected()
            self._known.doubt(self._known.lacking_in(expected))
            self._known.doubt(path for path, stamp in expected.items() if not stamp)
            self._scan_at = 0
        self.was_away = bool(self.problem)
        return self.problem is None

    def _scopes(self, hints: dict[str, bool], now: float) -> list[str]:
        while self.doubted:
            path = self.doubted.popleft()
            if path in self._known:
                self._known[path] = None
            hints[path] = self.finder.lone_format(path) is None
        for path, since in self._absent.items():
            if now >= since + self.confirm_seconds:
                hints[path] = self.finder.lone_format(path) is None
        # A leftover ends when its finished file comes, though nothing happens to it.
        hints |= {path: False for path in self._leftovers if meant(path) in hints}
        if "." in hints or len(hints) > 20_000:
            return ["."]
        scopes = {
            self.finder.scope_of(path, is_folder, self._is_folder_experiment)
            for path, is_folder in hints.items()
        }
        # What has become litter or lies in it is scanned by its own name, and found absent.
        scopes |= {path for path in hints if path in self._absent and self.finder.ignores(path)}
        return _outermost(filter(None, scopes))

    def _is_folder_experiment(self, path: str) -> bool:
        return path in self._known and path not in self._absent

    def _hints(self, now: float) -> dict[str, bool] | None:
        """None calls for a full scan."""
        if self._root.mode == "poll" or (self._root.mode == "auto" and self.glance.on_share):
            self.close()
            remounted, self._watched = self._watched != self.glance.identity, self.glance.identity
            return None if remounted else {}
        remounted = self._watched != self.glance.identity
        fault = self._events and (self._events.fault or (remounted and "the root was mounted anew"))
        if self._events and not fault:
            return self._events.take()
        if not (fault or remounted or now >= self._scan_at):
            return {}
        from ingestd.watch.events import CannotWatch, Events

        if fault:
            self._log.warning("watching afresh", reason=fault)
        self.close()
        self._watched = self.glance.identity
        self.beat = time.monotonic() + _WATCHING_SECONDS
        try:
            self._events = Events(self._root.path, self.woken.set)
        except CannotWatch as error:
            self._log.warning("polling, since the root cannot be watched", reason=error)
        return None

    def look_once(self) -> None:
        if self._is_online():
            self.scan(["."])

    def _scan_news(self) -> Stamps:
        """In the middle of a long scan, so that new data does not wait for its end. Returns what was seen."""
        source = self._events or self._close_watch
        meanwhile, self._meanwhile = self._meanwhile, None
        try:
            hints = source.take() if source else {}
            scopes = ["."] if hints is None else self._scopes(hints, -math.inf)
            if "." in scopes:
                self._again = True
            elif scopes:
                return self.scan(scopes)
            return Stamps()
        finally:
            self._meanwhile = meanwhile

    def _walk(self, scopes: Sequence[str], fresh: bool) -> Coverage:
        """Report what has changed."""
        whole, close_watch = "." in scopes, self._close_watch
        survey = close_watch.survey(whole) if close_watch else None
        coverage = Coverage(
            self._known, survey=survey, others=self._others if self._root.other_files else None
        )
        if whole:
            self._others.begin_full_scan()
        batch: list[Sighting] = []

        def report() -> None:
            if batch:
                self._report(Changed(batch.copy(), fresh, time.monotonic()))
                batch.clear()

        def probe_if_due() -> None:
            if close_watch and survey and close_watch.is_due:
                report()
                close_watch.watch_top(survey)
                coverage.seen.update(self._scan_news().items())

        # A rescan of a big share takes minutes, in which it may find nothing to report.
        self._meanwhile = probe_if_due if whole else None
        try:
            for listing in self.finder.scan(coverage, scopes):
                batch.append(Sighting.of(listing))
                self._known[listing.path] = batch[-1].stamp
                self._absent.pop(listing.path, None)
                if survey and fresh:
                    survey.changed(listing)
                if len(batch) >= _REPORT_EVERY:
                    report()
                    if whole:
                        coverage.seen.update(self._scan_news().items())
        finally:
            self._meanwhile = None
        report()
        self._others.flush()
        if close_watch and survey:
            close_watch.learn(survey, whole)
        return coverage

    def scan(self, scopes: Sequence[str], fresh: bool = True) -> Stamps:
        coverage, whole = self._walk(scopes, fresh), "." in scopes
        self._leftovers |= coverage.leftovers
        if whole:
            self._fresh = True
            if coverage.symlinks:
                self._log.warning(
                    "symbolic links out of the root are not followed", paths=coverage.symlinks[:5]
                )
        unseen = self._unseen(scopes, coverage.seen)
        # A folder that cannot be listed can also hide what makes its parent an experiment.
        above_blind = folders_holding(coverage.blind.keys() - {"."})
        gone = [path for path in unseen if path not in above_blind and not is_under(path, coverage.blind)]
        for path in unseen.difference(gone):
            self._absent.pop(path, None)
        # The root may have gone while we walked, so look again before anything is called absent.
        if (gone or whole) and self._is_online():
            self._note_absent(gone)
            if whole:
                self._others.end_full_scan()
                blind = sorted(coverage.blind.items())
                self._report(
                    Scanned(tuple(f"{path}: {reason}" for path, reason in blind), self._free_bytes())
                )
        return coverage.seen

    def _free_bytes(self) -> int | None:
        try:
            return shutil.disk_usage(self._root.path).free
        except OSError:
            return None

    def _unseen(self, scopes: Sequence[str], seen: Stamps) -> set[str]:
        own = {scope for scope in scopes if scope in self._known}
        folders = [scope for scope in scopes if not (scope in own and self.finder.lone_format(scope))]
        below = self._known.lacking_in(seen, folders) if folders else ()
        return {path for path in own if path not in seen}.union(below)

    def _note_absent(self, gone: list[str]) -> None:
        now = time.monotonic()
        due = [path for path in gone if now >= self._absent.get(path, now) + self.confirm_seconds]
        if new := [path for path in gone if path not in self._absent]:
            self._absent |= dict.fromkeys(new, now)
            self._known.doubt(new)  # so that a return is a change
            self._report(Absent(new, confirmed=False))
        self.confirm(due)

    def confirm(self, paths: Iterable[str] | None = None) -> None:
        """Call these gone for good; by default, all that are absent."""
        paths = list(self._absent if paths is None else paths)
        for path in paths:
            del self._known[path], self._absent[path]
            self._leftovers.discard(path)
        if paths:
            self._report(Absent(paths, True, frozenset(filter(self._is_on_disk, paths))))

    def _is_on_disk(self, path: str) -> bool:
        place = self._root.path / path
        there = os.path.exists if self.finder.ignores(path) else os.path.isfile
        return there(place) and not os.path.islink(place)


def _outermost(scopes: Iterable[str]) -> list[str]:
    unique = set(scopes)
    return sorted(scope for scope in unique if unique.isdisjoint(folders_above(scope)))
