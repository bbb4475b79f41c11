"""Proving, at the moment of asking, that an experiment is safe to delete."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ingestd.catalogue.db import bulk
from ingestd.catalogue.db.database import Catalogue, clock
from ingestd.catalogue.store import kept, roots
from ingestd.config import Config
from ingestd.fixity import inventory
from ingestd.fixity.file_proof import FileProver
from ingestd.fixity.full_read import FullRead
from ingestd.lifecycle import roots as root_rules
from ingestd.lifecycle.custody import wiping
from ingestd.lifecycle.custody.wiping import Inventory, Keeper
from ingestd.lifecycle.facts import Copy, Root, RootState
from ingestd.lifecycle.ledger import Entry
from ingestd.system import mounts
from ingestd.system.workers import Lost, Worker
from ingestd.text import other_spelling
from ingestd.watch.absence import sight_of
from ingestd.watch.finder import Tree

_AT_ONCE = 100


class Proof(NamedTuple):
    copy: Copy
    keepers: tuple[Copy, ...] = ()  # the experiments on storage that together make it safe
    verified_at: datetime | None = None  # the oldest reading of a file in them that it rests on
    reason: str | None = None  # or why it is not safe

    @property
    def kept(self) -> Copy | None:
        """The keeper with the most of its files."""
        return next(iter(self.keepers), None)


class Prover:
    def __init__(self, catalogue: Catalogue, config: Config, verify: bool) -> None:
        self.catalogue, self._config, self.worker = catalogue, config, Worker()
        self.verifies, self.hang_seconds = verify, config.watch.hang_seconds
        self._verify_before = datetime.now(UTC) if verify else None
        self._output = config.convert.output and mounts.resolve(config.convert.output)[0]
        self._listed = {str(mounts.resolve(root.path)[0]): root for root in config.roots}
        self._see_the_roots()

    def _see_the_roots(self) -> None:
        now = self.catalogue.read(clock)
        self.roots = {root.id: self._as_it_is(root, now) for root in self.catalogue.read(roots.all_of)}

    def close(self) -> None:
        self.worker.close()

    def glance_again(self) -> None:
        """A long proof can outlast a mount."""
        self.roots = {id: self._glanced_at(root) for id, root in self.roots.items()}

    def tree(self, root: Root) -> Tree:
        return Tree(Path(root.path), root.ignore_patterns, True, (str(self._output),) if self._output else ())

    def file_prover(self) -> FileProver:
        return FileProver(self.catalogue, self._config, self.roots, self.worker)

    def _as_it_is(self, root: Root, now: datetime) -> Root:
        """By the config in hand and by a glance, neither of which the catalogue may have caught up with."""
        listed = self._listed.get(root.path)
        if listed is None and self._listed and not roots.is_watched(root, now):
            return root_rules.left(root)
        if listed and listed.storage != root.storage:
            return root_rules.offline(root, "has a new `storage` setting, and no scan since", now)
        return self._glanced_at(root._replace(trust_mount=listed.trust_mount) if listed else root)

    def _glanced_at(self, root: Root) -> Root:
        if root.state is not RootState.ONLINE:
            return root
        (sight,) = self.worker.map(sight_of, [Path(root.path)], self.hang_seconds)
        now = datetime.now(UTC)
        if isinstance(sight, Lost):
            return root_rules.offline(root, root_rules.HANGS, now)
        return root_rules.sighted(root, sight, True, now)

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
        self.glance_again()
        return [self._still(proof) for proof in proofs]

    def _load(self, ids: Sequence[int]) -> list[kept.WithHolders]:
        now = datetime.now(UTC)
        return self.catalogue.read(
            kept.with_holders, ids, self.roots, now, partial(wiping.needs_no_search, now=now)
        )

    def _read_again(self, ids: Sequence[int]) -> None:
        full_read, now = FullRead(self.catalogue, self._config, self.worker), datetime.now(UTC)
        for copy, others in self._load(ids):
            stored = [
                twin
                for twin in wiping.candidates(copy, others)
                if not root_rules.cannot_vouch(twin.root, now)
            ]
            if stored and not wiping.obstacle(copy, now):
                for one in (one for one in (copy, *stored) if not one.is_a_stand_in):
                    full_read.of(one.id, self._verify_before)

    def _prove(self, copy: Copy, others: Sequence[Copy]) -> Proof:
        keepers, reason = wiping.answer(copy, others, datetime.now(UTC), self._verify_before)
        if keepers and copy.experiment.holds_more:
            inside = self.catalogue.read(kept.inside, copy, self.roots, datetime.now(UTC))
            reason = wiping.inner_obstacle(inside, datetime.now(UTC))
        found = Proof(copy, reason=reason) if reason else self._compared(copy, keepers, frozenset())
        # The rest of them is not needed, and a facility has many.
        slim = tuple(Copy(one.root, one.experiment) for one in found.keepers)
        return found._replace(copy=Copy(copy.root, copy.experiment), keepers=slim)

    def _compared(self, copy: Copy, keepers: Sequence[Keeper], hashed: frozenset[str]) -> Proof:
        """List both sides again. If all else holds, do it once more to checksum what scans leave out."""
        mine = self._inventory(copy, hashed)
        if reason := wiping.own_disproof(copy, mine):
            return Proof(copy, reason=reason)
        unproven, reasons, used = dict(mine.entries), dict[str, str](), list[Copy]()
        verified: list[datetime] = []
        for keeper in keepers:
            found = self._disproofs(copy, keeper, unproven, hashed)
            reasons = (
                {path: reason for path, reason in found.items() if reason} | reasons
                if any(found.values())
                else reasons
            )
            proven = [path for path, reason in found.items() if reason is None]
            for path in proven:
                del unproven[path]
            used += [keeper.copy] * bool(proven)
            verified += filter(
                None, (keeper.files[path].verified_at for path in proven if path in keeper.files)
            )
            if not unproven:
                break
        if lone := self._first_with_no_copy(copy, unproven):
            return Proof(copy, reason=reasons.get(lone, f"no copy on storage has {lone}"))
        if not hashed and (
            unlisted := [path for path in wiping.unlisted(copy, mine) if path not in unproven]
        ):
            spellings = frozenset(filter(None, (*unlisted, *map(other_spelling, unlisted))))
            return self._compared(copy, keepers, spellings)
        return Proof(copy, tuple(used), min(verified))

    def _disproofs(
        self, copy: Copy, keeper: Keeper, entries: Mapping[str, Entry], hashed: frozenset[str]
    ) -> dict[str, str | None]:
        if keeper.copy.is_a_stand_in:
            own = {path: entries[path] for path in keeper.files if path in entries}
            return dict.fromkeys(own) if keeper.copy.is_an_archive else self._by_checksums(copy, own)
        # A lone image that lies in a large run needs only itself listed there.
        is_part = keeper.copy.experiment.is_folder and not copy.experiment.is_folder
        only = frozenset(file.path for file in keeper.files.values()) if is_part else None
        return wiping.disproofs(
            copy, keeper, entries, self._inventory(keeper.copy, hashed, only), bool(hashed)
        )

    def _by_checksums(self, copy: Copy, entries: Mapping[str, Entry]) -> dict[str, str | None]:
        """For each entry, why no file anywhere on storage is a copy of it, or None if one is."""
        placed = {
            path: one._replace(stat=one.stat._replace(path=copy.below_root(path)))
            for path, one in entries.items()
        }
        found = self.file_prover().prove(self.roots[copy.root.id], list(placed.values()), self.verifies)
        return {
            path: (reason := found[one.stat.path].reason) and f"{path}: {reason}"
            for path, one in placed.items()
        }

    def _first_with_no_copy(self, copy: Copy, unproven: Mapping[str, Entry]) -> str | None:
        """Of the entries that no keeper has. The copy of a hidden or ignored file may lie anywhere."""
        listed = {file.path for file in copy.files} if unproven else set()
        for path, entry in unproven.items():
            if path in listed or (entry.target is not None and not copy.root.storage):
                return path
        reasons = self._by_checksums(copy, unproven) if unproven else {}
        return next((path for path, reason in reasons.items() if reason), None)

    def _inventory(self, copy: Copy, hashed: frozenset[str], only: frozenset[str] | None = None) -> Inventory:
        root, known = copy.root, copy.experiment
        if self.roots[root.id].state is not RootState.ONLINE:
            return Inventory(error="lies on a root that hangs")
        wanted = inventory.WantedInventory(
            self.tree(root), known.path, known.format, known.is_folder, hashed, only
        )
        (found,) = self.worker.map(inventory.take, [wanted], self.hang_seconds)
        if not isinstance(found, Lost):
            return found
        if found.hung:
            self.roots[root.id] = root_rules.offline(root, root_rules.HANGS, datetime.now(UTC))
        return Inventory(error=f"could not be listed: the worker {found.reason}")

    def _still(self, proof: Proof) -> Proof:
        now = datetime.now(UTC)
        for one in (proof.copy, *proof.keepers) if proof.keepers else ():
            if not one.is_an_archive and (reason := root_rules.cannot_vouch(self.roots[one.root.id], now)):
                return Proof(proof.copy, reason=reason)
        return proof
