"""One root's side of the catalogue, shared by the daemon and by `ingestd scan`."""

from __future__ import annotations

import time
from collections.abc import Callable, Collection, Iterator, Sequence
from datetime import UTC, datetime
from functools import partial
from typing import TypeVar

import structlog

from ingestd.catalogue.db import bulk
from ingestd.catalogue.db.database import Catalogue, Rejected
from ingestd.catalogue.store import contents, presence, roots
from ingestd.catalogue.store import other_files as stored_others
from ingestd.catalogue.store import runs as stored_runs
from ingestd.catalogue.store.absences import seeking
from ingestd.config import Config
from ingestd.decide import absences, arrivals, backlog, custody, other_files, receipts, runs
from ingestd.decide import roots as root_decisions
from ingestd.findings import NOTE, TRANSIENT_CODES, Finding
from ingestd.formats import FORMATS, leftovers
from ingestd.ingest.tasks import Task
from ingestd.lifecycle import roots as root_rules
from ingestd.lifecycle.content.looks import Look
from ingestd.lifecycle.facts import Context, RootState
from ingestd.model import Inspection, Listing, RootSight, Sighting, State
from ingestd.watch.finder import Tree
from ingestd.watch.other_files import OtherListing
from ingestd.watch.scanner import Report, RootScanner
from ingestd.watch.stamps import Stamps

Item = TypeVar("Item")

_SIGN_OF_LIFE_SECONDS = 2


class RootRecorder:
    def __init__(
        self, catalogue: Catalogue, root: roots.Claimed, config: Config, patient: bool = True
    ) -> None:
        """Unless `patient`, nobody will be here later to tell of an absence."""
        self._at_once = not patient
        self.catalogue, self.id, self.root, self.config = catalogue, root.id, root.settings, config
        self.tree = Tree.of(self.root, config.convert.output)
        self.log = structlog.get_logger().bind(root=self.root.name)
        self.has_memos, self._has_scanned = True, False

    @property
    def _context(self) -> Context:
        return Context(datetime.now(UTC), self.config, self._at_once)

    def scanner(self, known: Stamps, report: Callable[[Report], None]) -> RootScanner:
        return RootScanner(self.root, self.tree, self.config.watch, known, self, report)

    def expected(self) -> Stamps:
        return self.catalogue.read(presence.known, self.id)

    def other_folders(self) -> Stamps:
        return self.catalogue.read(stored_others.stamps, self.id)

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
        was, root = self.catalogue.read(root_decisions.foreseen, self.id, sight, mode, datetime.now(UTC))
        if root != was:
            root = self.catalogue.write(root_decisions.glanced_at, self.id, sight, mode, self._context)
        if root.state is not was.state:
            self.log.info(f"root {root.state}", reason=root.reason)
        if root.state is RootState.OFFLINE:
            self.tell_if_overdue()
        return root_rules.stops_work(root)

    def note_hang(self) -> None:
        root = self.catalogue.write(root_decisions.away, self.id, root_rules.HANGS, self._context)
        self.log.info(f"root {root.state}", reason=root.reason)

    def tell_if_overdue(self) -> None:
        is_due = self.catalogue.read(root_decisions.is_to_be_told, self.id, self._context)
        if is_due and (root := self.catalogue.write(root_decisions.tell_of_absence, self.id, self._context)):
            self.log.error("root offline", reason=root.reason)

    def note_scanned(
        self, blind: Sequence[str], is_empty: bool = False, free_bytes: int | None = None
    ) -> None:
        root = self.catalogue.write(root_decisions.scanned, self.id, blind, datetime.now(UTC), free_bytes)
        if is_empty and not self._has_scanned and not self.catalogue.read(presence.has_rows, self.id):
            self.log.warning("the root is empty, and always has been; is it mounted?", path=self.root.path)
        self._has_scanned = True
        if blind:
            self.log.warning("parts of the root cannot be listed", parts=root.unreadable)

    def check_runs(self) -> list[presence.Undecided]:
        """Return those that need a look first."""
        due = self.catalogue.read(stored_runs.due, self.id, datetime.now(UTC))
        for id in due.checks:
            self.catalogue.write(runs.check, id, self._context)
        return due.looks

    def check_copies(self) -> None:
        self.catalogue.write(runs.check_copies, self.id, self._context)

    def check_backlog(self) -> None:
        backlog.check(self.catalogue, self.id, self.root.copy_within_hours, datetime.now(UTC))

    def redeem_receipts(self) -> None:
        receipts.redeem_all(self.catalogue, self.id, self._context)

    def note_others(self, listings: Sequence[OtherListing]) -> None:
        self.catalogue.write(other_files.record_listings, self.id, listings, datetime.now(UTC))

    # What goes

    def note_absent(self, paths: Sequence[str]) -> None:
        self.catalogue.write(absences.notice, self.id, paths, datetime.now(UTC))

    def settle_absent(self, paths: Sequence[str], on_disk: Collection[str], root_is_empty: bool) -> list[str]:
        """Decide on what has stayed absent, and return the paths to ask about again."""
        lost, undecided = list[str](), list[str]()
        for part in bulk.slices(paths, absences.AT_ONCE):
            found = self.catalogue.write(absences.explain, self.id, part, on_disk, self._context)
            lost += found.lost
            undecided += found.undecided
        if not lost:
            return undecided
        losses = self.catalogue.write(absences.declare_lost, self.id, lost, root_is_empty, self._context)
        if losses.doubted:
            self.tell_if_overdue()
            return undecided + lost
        self.log.warning("experiments are gone", missing=losses.missing, held_for_confirmation=losses.held)
        return undecided

    def settle_sought(self) -> None:
        """The same for files that have left experiments which stay."""
        if self.catalogue.read(seeking, self.id):
            self.catalogue.write(custody.settle_sought, self.id, self._context)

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
        return (
            self.catalogue.write(arrivals.pass_over, self.id, foreign, datetime.now(UTC)) if foreign else []
        )

    def record(self, batch: Sequence[Look], log_whole: bool = True) -> arrivals.Recorded:
        recorded = arrivals.Recorded({}, [])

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
