"""One root's side of the catalogue, shared by the daemon and by `ingestd scan`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

import structlog

from ingestd.catalogue import absence, bulk, contents, presence, roots, verdicts
from ingestd.catalogue.database import Catalogue, Rejected
from ingestd.catalogue.verdicts import Verdict
from ingestd.config import Config
from ingestd.findings import NOTE, Finding
from ingestd.formats import FORMATS
from ingestd.ingest.tasks import Task
from ingestd.model import Inspection, Listing, State
from ingestd.watch.finder import Tree
from ingestd.watch.health import Health
from ingestd.watch.scanner import Absent, Expected, Report, RootScanner, Sighting, Status

Item = TypeVar("Item")


class RootRecorder:
    def __init__(self, catalogue: Catalogue, root: roots.Claimed, config: Config) -> None:
        self.catalogue, self.id, self.root, self.config = catalogue, root.id, root.settings, config
        output = config.convert.output
        self.tree = Tree(self.root.path, self.root.ignore, self.root.tiff, (str(output),) if output else ())
        self.log = structlog.get_logger().bind(root=self.root.name)
        self.has_memos = True

    def scanner(self, known: dict[str, int | None], report: Callable[[Report], None]) -> RootScanner:
        health = Health(self.root.path, self.catalogue.read(roots.mounts_of, self.id))
        read = self.catalogue.read
        expected = Expected(
            lambda: read(presence.expects_data, self.id), lambda: read(presence.known, self.id)
        )
        return RootScanner(self.root, self.tree, self.config.watch, known, health, report, expected)

    def task(self, path: str, format: str, is_folder: bool) -> Task:
        memos = self.catalogue.read(contents.memos_of, self.id, path) if is_folder and self.has_memos else {}
        return Task(self.tree, path, format, is_folder, self.root.timezone, memos=memos)

    def set_problem(self, problem: str | None) -> None:
        if self.catalogue.write(roots.set_state, self.id, problem):
            (self.log.error if problem else self.log.info)(
                f"root {'offline' if problem else 'online'}", reason=problem
            )

    def note_status(self, status: Status) -> None:
        self.set_problem(status.problem)
        self.catalogue.write(
            roots.describe, self.id, status.mode, status.mounts, status.blind, status.scanned
        )
        if status.scanned and status.blind:
            self.log.warning("parts of the root cannot be listed", parts="; ".join(status.blind))

    def note_absent(self, absent: Absent, window_s: float) -> None:
        if not absent.confirmed:
            self.catalogue.write(absence.note_absent, self.id, absent.paths)
            return
        missing, held = self.catalogue.write(
            absence.settle, self.id, absent.paths, absent.unwatched, absent.unmounted, window_s
        )
        if missing or held:
            self.log.warning("experiments are gone", missing=missing, held_for_confirmation=held)

    def note_arriving(self, sightings: Sequence[Sighting]) -> None:
        # A file that has only our suffix gets no row until its content has been seen.
        ours = [seen for seen in sightings if not FORMATS[seen.format].sniffed]
        for part in bulk.slices(ours, 1000):
            self._in_halves(part, lambda some: self.catalogue.write(presence.arriving, self.id, some))

    def pass_over(self, foreign: Sequence[Listing]) -> list[Verdict]:
        """Those that were ours once are not foreign but broken, and come back as verdicts."""
        ruined = [
            listing for listing in foreign if self.catalogue.read(presence.was_judged, self.id, listing.path)
        ]
        if others := [listing for listing in foreign if listing not in ruined]:
            self.catalogue.write(presence.pass_over, self.id, others)
        message = "no longer starts as the LSM file that it was"
        return [
            Verdict(
                listing,
                Inspection(
                    listing.format, [Finding.of("file_not_recognised", listing.files[0].path, message)]
                ),
            )
            for listing in ruined
        ]

    def record(self, batch: Sequence[Verdict], log_whole: bool = True) -> list[State]:
        judged: dict[str, State] = {}

        def write(some: Sequence[Verdict]) -> None:
            judged.update(self.catalogue.write(verdicts.record, self.id, some, self.priority))

        for part in bulk.slices(batch):
            for verdict, error in self._in_halves(part, write):
                finding = Finding.of("reader_crashed", ".", f"what was read cannot be stored: {error}")
                self._in_halves(
                    [
                        verdict._replace(
                            inspection=Inspection(verdict.listing.format, [finding], complete=False)
                        )
                    ],
                    write,
                )
        for listing, inspection, *_ in batch:
            if (state := judged.get(listing.path)) and (log_whole or state is not State.OK):
                codes = ", ".join(
                    dict.fromkeys(f.code for f in inspection.findings if f.severity is not NOTE)
                )
                say = self.log.info if state is State.OK else self.log.warning
                say(f"experiment {state}", path=listing.path, **({"findings": codes} if codes else {}))
        return list(judged.values())

    def priority(self, format: str) -> int | None:
        return self.config.convert.priority_for(self.root.name, format)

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
