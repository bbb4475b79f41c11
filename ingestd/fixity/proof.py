"""Proving, at the moment of asking, that an experiment is safe to delete."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from ingestd.catalogue.db import bulk
from ingestd.catalogue.db.database import Catalogue, clock
from ingestd.catalogue.store import kept, roots
from ingestd.config import Config
from ingestd.fixity import inventory
from ingestd.fixity.full_read import FullRead
from ingestd.lifecycle import roots as root_rules
from ingestd.lifecycle.custody import wiping
from ingestd.lifecycle.custody.wiping import Inventory
from ingestd.lifecycle.facts import Copy, Root, RootState
from ingestd.system import mounts
from ingestd.system.workers import Lost, Worker
from ingestd.text import other_spelling
from ingestd.watch.absence import sight_of
from ingestd.watch.finder import Tree

_AT_ONCE = 100


class Proof(NamedTuple):
    copy: Copy
    kept: Copy | None  # the copy on storage that makes it safe
    reason: str | None = None  # or why there is none


class Prover:
    def __init__(self, catalogue: Catalogue, config: Config, verify: bool) -> None:
        self._catalogue, self._config, self._worker = catalogue, config, Worker()
        self._verify_before = datetime.now(UTC) if verify else None
        self._output = config.convert.output and mounts.resolve(config.convert.output)[0]
        self._listed = {str(mounts.resolve(root.path)[0]): root for root in config.roots}
        self._see_the_roots()

    def _see_the_roots(self) -> None:
        now = self._catalogue.read(clock)
        self.roots = {root.id: self._as_it_is(root, now) for root in self._catalogue.read(roots.all_of)}

    def close(self) -> None:
        self._worker.close()

    def _as_it_is(self, root: Root, now: datetime) -> Root:
        """By the config in hand and by a glance, neither of which the catalogue may have caught up with."""
        listed = self._listed.get(root.path)
        if listed is None and self._listed and not roots.is_watched(root, now):
            return root_rules.left(root)
        if listed and listed.storage != root.storage:
            return root_rules.offline(root, "has a new `storage` setting, and no scan since", now).root
        return self._glanced_at(root)

    def _glanced_at(self, root: Root) -> Root:
        if root.state is not RootState.ONLINE:
            return root
        (sight,) = self._worker.map(sight_of, [Path(root.path)], self._config.watch.hang_seconds)
        now = datetime.now(UTC)
        if isinstance(sight, Lost):
            return root_rules.offline(root, root_rules.HANGS, now).root
        return root_rules.sighted(root, sight, True, now).root

    def prove(self, ids: Sequence[int], progress: Callable[[int, int], None]) -> list[Proof]:
        # All reading comes first: it can take days, and no yes may be older than it must.
        parts, total = list(bulk.slices(ids, _AT_ONCE)), len(ids) * (2 if self._verify_before else 1)
        done, proofs = 0, []
        if self._verify_before:
            for part in parts:
                self._read_again(part)
                progress(done := done + len(part), total)
            self._see_the_roots()
        for part in parts:
            for copy, others in self._load(part):
                proofs.append(self._prove(copy, others))
                progress(done := done + 1, total)
        # A long proof can outlast a mount.
        self.roots = {id: self._glanced_at(root) for id, root in self.roots.items()}
        return [self._still(proof) for proof in proofs]

    def _load(self, ids: Sequence[int]) -> list[kept.WithTwins]:
        return self._catalogue.read(kept.with_twins, ids, self.roots, datetime.now(UTC))

    def _read_again(self, ids: Sequence[int]) -> None:
        full_read, now = FullRead(self._catalogue, self._config, self._worker), datetime.now(UTC)
        for copy, others in self._load(ids):
            stored = [
                twin for twin in wiping.candidates(others) if not root_rules.cannot_vouch(twin.root, now)
            ]
            if stored and not wiping.obstacle(copy, now):
                for one in (copy, *stored):
                    full_read.of(one.id, self._verify_before)

    def _prove(self, copy: Copy, others: Sequence[Copy]) -> Proof:
        copies, reason = wiping.answer(copy, others, datetime.now(UTC), self._verify_before)
        if copies and copy.experiment.holds_more:
            inside = self._catalogue.read(kept.inside, copy, self.roots, datetime.now(UTC))
            if reason := wiping.inner_obstacle(inside, datetime.now(UTC)):
                copies = ()
        for twin in copies:
            if (against := self._disproof(copy, twin)) is None:
                # The rest of them is not needed, and a facility has many.
                return Proof(Copy(copy.root, copy.experiment), twin._replace(images=(), checksums=()))
            reason = reason or against
        return Proof(Copy(copy.root, copy.experiment), None, reason)

    def _disproof(self, copy: Copy, twin: Copy) -> str | None:
        mine, theirs = self._inventories([copy, twin], frozenset())
        if reason := wiping.disproof(copy, twin, mine, theirs, hashed=False):
            return reason
        if unlisted := wiping.unlisted(copy, mine):
            spellings = frozenset(filter(None, (*unlisted, *map(other_spelling, unlisted))))
            mine, theirs = self._inventories([copy, twin], spellings)
        return wiping.disproof(copy, twin, mine, theirs)

    def _inventories(self, copies: Sequence[Copy], hashed: frozenset[str]) -> Iterator[Inventory]:
        for copy in copies:
            root, known = copy.root, copy.experiment
            tree = Tree(
                Path(root.path), root.ignore_patterns, True, (str(self._output),) if self._output else ()
            )
            wanted = inventory.Wanted(tree, known.path, known.format, known.is_folder, hashed)
            if self.roots[root.id].state is not RootState.ONLINE:
                yield Inventory(error="lies on a root that hangs")
                continue
            (found,) = self._worker.map(inventory.take, [wanted], self._config.watch.hang_seconds)
            if isinstance(found, Lost) and found.hung:
                self.roots[root.id] = root_rules.offline(root, root_rules.HANGS, datetime.now(UTC)).root
            yield (
                Inventory(error=f"could not be listed: the worker {found.reason}")
                if isinstance(found, Lost)
                else found
            )

    def _still(self, proof: Proof) -> Proof:
        now = datetime.now(UTC)
        for one in (proof.copy, proof.kept) if proof.kept else ():
            if reason := root_rules.cannot_vouch(self.roots[one.root.id], now):
                return Proof(proof.copy, None, reason)
        return proof
