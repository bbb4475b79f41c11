"""Proving that all below a folder is safe to delete, or which parts of it are."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

from ingestd.catalogue.db import bulk
from ingestd.catalogue.store import presence
from ingestd.fixity import bundles
from ingestd.fixity.file_proof import FileProof
from ingestd.fixity.proof import Proof, Prover
from ingestd.lifecycle import roots as root_rules
from ingestd.lifecycle.custody import wiping
from ingestd.lifecycle.facts import Root, RootState
from ingestd.lifecycle.ledger import Bundle, Entry
from ingestd.text import is_within

_AT_ONCE = 2000
_NEW = "it has changed since the last scan"


class ProvenFile(NamedTuple):
    """An other file, or whatever else below the folder is no catalogued experiment."""

    path: str
    size_bytes: int
    proof: FileProof


class FolderProof(NamedTuple):
    root: Root
    path: str
    experiments: list[Proof]
    files: list[ProvenFile]
    largest_safe: list[str]  # folders and files, below the root

    @property
    def is_safe(self) -> bool:
        return all(one.kept for one in self.experiments) and not any(one.proof.reason for one in self.files)


def prove_folder(
    prover: Prover, root_id: int, path: str, progress: Callable[[int, int], None]
) -> FolderProof:
    if (root := prover.roots[root_id]).state is not RootState.ONLINE:
        return _unlisted(root, path, root_rules.cannot_vouch(root, datetime.now(UTC)))
    try:
        return _FolderProver(prover, root, path).prove(progress)
    except bundles.RootAway as error:
        return _unlisted(root, path, str(error))


def _unlisted(root: Root, path: str, reason: str | None) -> FolderProof:
    return FolderProof(root, path, [], [ProvenFile(path, 0, FileProof(reason))], [])


class _FolderProver:
    def __init__(self, prover: Prover, root: Root, path: str) -> None:
        self._prover, self._root, self._path = prover, root, path

    def _list(self) -> list[Bundle]:
        prover = self._prover
        pages = bundles.pages(prover.worker, prover.tree(self._root), self._path, prover.hang_seconds)
        return [bundle for page in pages for bundle in page]

    def prove(self, progress: Callable[[int, int], None]) -> FolderProof:
        prover, root, listed = self._prover, self._root, self._list()
        loose = [entry for bundle in listed if not bundle.listing for entry in bundle.entries]
        # A `.tif` of 1994 or a dead transfer's leftover is an experiment, though no listing shows that.
        paths = [*(bundle.path for bundle in listed if bundle.listing), *(entry.stat.path for entry in loose)]
        ids = prover.catalogue.read(presence.experiments_at, root.id, paths)
        loose = [entry for entry in loose if entry.stat.path not in ids]
        # All reading comes first, so that no yes is older than it must be.
        faults = (
            {one.path: one for one in self._files(loose, True) if one.proof.reason} if prover.verifies else {}
        )
        proofs = prover.prove(list(ids.values()), progress)
        files = [faults.get(one.path, one) for one in self._files(loose, False)]
        for bundle in listed:
            if reason := bundle.error or (_NEW if bundle.listing and bundle.path not in ids else None):
                files.append(
                    ProvenFile(bundle.path, sum(one.stat.size for one in bundle.entries), FileProof(reason))
                )
        files = self._with_news(listed, files)
        held = {*(one.copy.experiment.path for one in proofs if not one.kept)}
        held.update(one.path for one in files if one.proof.reason)
        return FolderProof(root, self._path, proofs, files, wiping.largest_safe(listed, held, self._path))

    def _files(self, entries: Sequence[Entry], verify: bool) -> Iterator[ProvenFile]:
        for part in bulk.slices(entries, _AT_ONCE):
            found = self._prover.file_prover().prove(self._prover.roots[self._root.id], part, verify)
            yield from (ProvenFile(one.stat.path, one.stat.size, found[one.stat.path]) for one in part)

    def _with_news(self, listed: Sequence[Bundle], files: list[ProvenFile]) -> list[ProvenFile]:
        """A proof takes time, in which files can come or change, and a mount can go."""
        before = {entry.stat for bundle in listed for entry in bundle.entries}
        again = self._list()
        news = {
            bundle.path if bundle.listing else entry.stat.path: entry.stat.size
            for bundle in again
            for entry in bundle.entries
            if entry.stat not in before
        }
        self._prover.glance_again()
        root, now = self._prover.roots[self._root.id], datetime.now(UTC)
        failing = {one.name: root_rules.cannot_vouch(one, now) for one in self._prover.roots.values()}
        if reason := failing[root.name]:
            return [ProvenFile(self._path, sum(one.size_bytes for one in files), FileProof(reason))]
        if not any(is_within(bundle.path, self._path) or bundle.entries or bundle.error for bundle in again):
            return [ProvenFile(self._path, 0, FileProof("it is not there"))]

        def still(one: ProvenFile) -> ProvenFile:
            reason = one.proof.copy_path and failing.get(one.proof.copy_root or "")
            return one._replace(proof=FileProof(reason)) if reason else one

        changed = (ProvenFile(path, size, FileProof("it changed just now")) for path, size in news.items())
        return [*(still(one) for one in files if one.path not in news), *changed]
