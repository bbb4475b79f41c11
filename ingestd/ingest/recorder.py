"""One root's side of the catalogue, shared by the daemon and by `ingestd scan`."""

from __future__ import annotations

import time
from collections.abc import Callable, Collection, Iterator, Sequence
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import TypeVar

import structlog

from ingestd.catalogue.db import bulk
from ingestd.catalogue.db.database import Catalogue, Rejected
from ingestd.catalogue.store import absences, arrivals, contents, outbox, presence, roots, runs
from ingestd.config import Config
from ingestd.findings import NOTE, TRANSIENT_CODES, Finding
from ingestd.formats import FORMATS, leftovers
from ingestd.ingest.tasks import Task
from ingestd.lifecycle import roots as root_rules
from ingestd.lifecycle.content.looks import Look
from ingestd.lifecycle.custody.departures import Patience
from ingestd.lifecycle.facts import EMPTY, Context, Root, RootState
from ingestd.model import Inspection, Listing, RootSight, Sighting, State
from ingestd.watch.finder import Tree
from ingestd.watch.scanner import Report, RootScanner
from ingestd.watch.stamps import Stamps

Item = TypeVar("Item")

_SIGN_OF_LIFE_SECONDS = 2


class RootRecorder:
    def __init__(
        self, catalogue: Catalogue, root: roots.Claimed, config: Config, patient: bool = True
    ) -> None:
        """Unless `patient`, nobody will be here later to tell of an absence."""
        self._delay = timedelta(seconds=config.alerts.offline_seconds * patient)
        self.catalogue, self.id, self.root, self.config = catalogue, root.id, root.settings, config
        self.tree = Tree.of(self.root, config.convert.output)
        self.log = structlog.get_logger().bind(root=self.root.name)
        self.has_memos, self._has_scanned = True, False

    @property
    def _context(self) -> Context:
        return Context(datetime.now(UTC), self.config)

    def scanner(self, known: Stamps, report: Callable[[Report], None]) -> RootScanner:
        return RootScanner(self.root, self.tree, self.config.watch, known, self, report)

    def expected(self) -> Stamps:
        return self.catalogue.read(presence.known, self.id)

    def undecided(self) -> list[presence.Undecided]:
        return self.catalogue.read(presence.undecided, self.id, TRANSIENT_CODES)

    def task(self, path: str, format: str, is_folder: bool) -> Task:
        memos = self.catalogue.read(contents.memos_of, self.id, path) if is_folder and self.has_memos else {}
        return Task(
            self.tree,
            path,
            format,
            is_folder,
            self.root.timezone,
            memos=memos,
            signal=self.config.watch.signal and is_folder,
        )

    def tasks_at_once(self, sightings: Sequence[Sighting]) -> Iterator[Task]:
        """With no settling, except for a moment in which a running transfer can show that it is not dead."""
        lone = {seen.path for seen in sightings if leftovers.is_lone(seen.path, seen.is_folder)}
        if lone:
            time.sleep(min(self.config.watch.settle_seconds, _SIGN_OF_LIFE_SECONDS))
        for seen in sightings:
            task = self.task(seen.path, seen.format, seen.is_folder)
            yield task._replace(stamp=seen.stamp) if seen.path in lone else task

    # The root

    def problem(self, sight: RootSight, mode: str) -> str | None:
        root = self.catalogue.read(roots.get, self.id)
        as_ever = sight.volume == root.volume and not sight.empty  # then the answer does not matter
        expects_data = as_ever or self.catalogue.read(presence.expects_data, self.id)

        def rule(root: Root) -> root_rules.Changed:
            return root_rules.sighted(root._replace(mode=mode), sight, expects_data, datetime.now(UTC))

        if rule(root).root != root:
            root = self._change_root(rule)
        if root.untold_since:
            self.tell_if_overdue()
        return root_rules.stops_work(root)

    def note_hang(self) -> None:
        self._change_root(lambda root: root_rules.offline(root, root_rules.HANGS, datetime.now(UTC)))

    def tell_if_overdue(self) -> None:
        root = self.catalogue.read(roots.get, self.id)
        if (since := root.untold_since) is None:
            return
        read = self.catalogue.read
        growing = self.root.sleeps and read(presence.was_growing, self.id, since)
        absence = root_rules.Absence(
            self._delay, self.root.sleeps, growing, read(outbox.has_told, self.id, "offline")
        )

        def rule(root: Root) -> root_rules.Changed:
            return root_rules.overdue(root, absence, datetime.now(UTC))

        if rule(root).root != root:
            self._change_root(rule)

    def note_scanned(self, blind: Sequence[str], is_empty: bool = False) -> None:
        root = self._change_root(lambda root: root_rules.scanned(root, blind, datetime.now(UTC)))
        if is_empty and not self._has_scanned and not self.catalogue.read(presence.has_rows, self.id):
            self.log.warning("the root is empty, and always has been; is it mounted?", path=self.root.path)
        self._has_scanned = True
        if blind:
            self.log.warning("parts of the root cannot be listed", parts=root.unreadable)

    def _change_root(self, rule: Callable[[Root], root_rules.Changed]) -> Root:
        was = self.catalogue.read(roots.get, self.id).state
        root, alert = self.catalogue.write(roots.change, self.id, rule)
        if alert and alert.kind == RootState.OFFLINE:
            self.log.error("root offline", reason=root.reason)
        elif root.state is not was:
            self.log.info(f"root {root.state}", reason=root.reason)
        return root

    def check_runs(self) -> list[presence.Undecided]:
        """Return those that need a look first."""
        due = self.catalogue.read(runs.due, self.id, datetime.now(UTC))
        for id in due.checks:
            self.catalogue.write(runs.check, id, self._context)
        return due.looks

    # What goes

    def note_absent(self, paths: Sequence[str]) -> None:
        self.catalogue.write(absences.notice, self.id, paths, datetime.now(UTC))

    def settle_absent(
        self, paths: Sequence[str], on_disk: Collection[str], root_is_empty: bool, patience: Patience
    ) -> absences.Open:
        """Decide on what has stayed absent, and return what is left to ask about again."""
        lost, left = [], absences.Open([], [], [])
        for part in bulk.slices(paths, 200):
            found = self.catalogue.write(absences.explain, self.id, part, on_disk, patience, self._context)
            lost += found.lost
            left.undecided.extend(found.undecided)
            left.unread.extend(found.unread)
        if lost and root_is_empty:
            # Nothing is lost from a root that looks unmounted, until it shows that it is not.
            self._change_root(lambda root: root_rules.offline(root, EMPTY, datetime.now(UTC)))
            self.tell_if_overdue()
            left.undecided.extend(lost)
        elif lost:
            missing, held = self.catalogue.write(absences.declare_lost, self.id, lost, self._context)
            self.log.warning("experiments are gone", missing=missing, held_for_confirmation=held)
        return left

    # What comes

    def note_arriving(self, sightings: Sequence[Sighting], only_known: bool = False) -> None:
        def write(some: Sequence[Sighting], only_known: bool) -> None:
            self.catalogue.write(arrivals.record_sightings, self.id, some, datetime.now(UTC), only_known)

        # A file that has only our suffix, or may be on its way to its name, gets no row before a look.
        groups: dict[bool, list[Sighting]] = {False: [], True: []}
        for seen in sightings:
            groups[FORMATS[seen.format].sniffed or leftovers.is_lone(seen.path, seen.is_folder)].append(seen)
        for doubtful, chosen in groups.items():
            for part in bulk.slices(chosen, 1000):
                self._in_halves(part, partial(write, only_known=only_known or doubtful))

    def pass_over(self, foreign: Sequence[Listing]) -> list[Look]:
        """Those that were ours once are not foreign but broken, and come back as looks."""
        finished = (item for item in foreign if item.files)
        ruined = [item for item in finished if self.catalogue.read(presence.was_judged, self.id, item.path)]
        if others := [Sighting.of(listing) for listing in foreign if listing not in ruined]:
            self.catalogue.write(presence.pass_over, self.id, others, datetime.now(UTC))
        message = "no longer starts as the LSM file that it was"
        return [
            Look.of(
                item,
                Inspection(item.format, [Finding.of("file_not_recognised", item.files[0].path, message)]),
            )
            for item in ruined
        ]

    def _without_stale_leftovers(self, batch: Sequence[Look]) -> Sequence[Look]:
        """A leftover can outlive the copy that later succeeded, and the wiping of that copy too."""
        finished = {
            look.seen: path
            for look in batch
            if not (look.files or look.seen.is_folder) and (path := leftovers.meant(look.seen.path))
        }
        if not finished:
            return batch
        paths = {*finished.values(), *(seen.path for seen in finished)}
        held = self.catalogue.read(presence.once_held, self.id, self.root.name, paths)
        stale = {seen for seen, path in finished.items() if path in held and seen.path not in held}
        if stale:
            self.catalogue.write(presence.pass_over, self.id, list(stale), datetime.now(UTC))
        return [look for look in batch if look.seen not in stale]

    def record(self, batch: Sequence[Look], log_whole: bool = True) -> arrivals.Recorded:
        recorded, batch = arrivals.Recorded({}, []), self._without_stale_leftovers(batch)

        def write(some: Sequence[Look]) -> None:
            verdicts, displaced = self.catalogue.write(arrivals.record_looks, self.id, some, self._context)
            recorded.verdicts.update(verdicts)
            recorded.displaced.extend(displaced)

        for part in bulk.slices(batch):
            for look, error in self._in_halves(part, write):
                finding = Finding.of("reader_crashed", ".", f"what was read cannot be stored: {error}")
                self._in_halves(
                    [look._replace(inspection=Inspection(look.seen.format, [finding], complete=False))], write
                )
        for look in batch:
            if (state := recorded.verdicts.get(look.seen.path)) and (log_whole or state is not State.OK):
                codes = ", ".join(
                    dict.fromkeys(f.code for f in look.inspection.findings if f.severity is not NOTE)
                )
                say = self.log.info if state is State.OK else self.log.warning
                say(f"experiment {state}", path=look.seen.path, **({"findings": codes} if codes else {}))
        return recorded

    def _in_halves(
        self, items: Sequence[Item], write: Callable[[Sequence[Item]], None]
    ) -> list[tuple[Item, Rejected]]:
        """Write all that the database will take, so that one impossible row does not hold up the rest."""
        try:
            write(items)
        except Rejected as error:
            if len(items) > 1:
                middle = len(items) // 2
                return self._in_halves(items[:middle], write) + self._in_halves(items[middle:], write)
            self.log.error("an experiment cannot be stored", experiment=f"{items[0]!r:.200}", reason=error)
            return [(items[0], error)]
        return []
