"""Listing a PC, and making the plans for what it holds."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from ingestd.catalogue.db.database import Catalogue
from ingestd.catalogue.store import turns
from ingestd.config import Config
from ingestd.fixity.bundles import pages
from ingestd.lifecycle.copying import plans
from ingestd.lifecycle.copying.plans import Action, Inspected, Step
from ingestd.lifecycle.ledger import Bundle
from ingestd.system.service import check_stopping
from ingestd.system.workers import Lost, Worker
from ingestd.transfer import looking
from ingestd.transfer.cases import CaseFinder, Route
from ingestd.transfer.courier import checked_presence
from ingestd.transfer.looking import Presence, WantedInspection
from ingestd.transfer.recall import Recall
from ingestd.watch.finder import Tree

_AT_ONCE = 3000  # files that are planned together; a longer experiment is still planned whole


class Planner:
    def __init__(
        self,
        catalogue: Catalogue,
        config: Config,
        route: Route,
        say: Callable[[str], None],
        progress: Callable[[int, int], None] = lambda done, total: None,
    ) -> None:
        self.catalogue, self.config, self.route, self.say, self.progress = (
            catalogue,
            config,
            route,
            say,
            progress,
        )
        self.worker, self.recall = Worker(), Recall(config.watch)
        self.cases = CaseFinder(catalogue, self.worker, config.watch.hang_seconds)

    def close(self) -> None:
        self.worker.close()

    def presence(self, of_storage: bool) -> Presence | str:
        root = self.route.storage if of_storage else self.route.source
        return checked_presence(self.catalogue, root, self.worker, self.config.watch.hang_seconds)

    def batches(self, scope: str) -> Iterator[tuple[list[Bundle], float]]:
        """With the time at which each was listed, on the monotonic clock."""
        source = self.route.source
        detours = {one.path: one.target for one in self.catalogue.read(turns.detours, source.id)}
        self.route = self.route._replace(detours=detours)
        tree = Tree(Path(source.path), source.ignore_patterns)
        for page in pages(self.worker, tree, scope, self.config.watch.hang_seconds):
            listed_at, batch, count = time.monotonic(), list[Bundle](), 0
            for bundle in (part for whole in page for part in _parts(whole)):
                batch.append(bundle)
                if (count := count + len(bundle.entries) + 1) >= _AT_ONCE:
                    yield batch, listed_at
                    batch, count = [], 0
            yield batch, listed_at

    def plan(
        self, bundles: Sequence[Bundle], inspected: dict[str, tuple[Inspected, Inspected]]
    ) -> list[list[Step]]:
        """The steps for each bundle. An inspection that a plan asks for is made at once."""
        found = []
        for bundle, cases in zip(bundles, self.cases.cases(self.route, bundles), strict=True):
            place = self.route.place(bundle)
            steps = plans.planned(cases, inspected.get(place))
            if steps and steps[0].action is Action.INSPECT:
                inspected[place] = self._inspected(bundle, place)
                steps = plans.planned(cases, inspected[place])
            found.append(steps)
        return found

    def _inspected(self, bundle: Bundle, place: str) -> tuple[Inspected, Inspected]:
        def look(root: str, path: str) -> Inspected:
            assert bundle.listing
            wanted = WantedInspection(root, path, bundle.listing.format, bundle.listing.is_folder)
            timeout = self.config.watch.reader_timeout_seconds
            (found,) = self.worker.map(looking.inspected, [wanted], timeout, check_stopping)
            return Inspected() if isinstance(found, Lost) else found

        theirs = look(self.route.storage.path, place)
        return (look(self.route.source.path, bundle.path) if any(theirs) else Inspected()), theirs

    def dry_run(self, scope: str) -> Iterator[Step]:
        """The steps that a round would begin with. It writes nothing."""
        for bundles, _ in self.batches(scope):
            yield from (
                step for steps in self.plan(bundles, {}) for step in steps if step.action is not Action.LEAVE
            )


def _parts(bundle: Bundle) -> Iterator[Bundle]:
    """A folder can hold any number of other files."""
    size = len(bundle.entries) if bundle.listing else _AT_ONCE
    for start in range(0, len(bundle.entries) or 1, size or 1):
        yield bundle._replace(entries=bundle.entries[start : start + size])
