"""Proving, at the moment of asking, that single files have copies: by checksum, anywhere on storage."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from functools import partial
from typing import NamedTuple

from ingestd.catalogue.db.database import Catalogue
from ingestd.catalogue.store import archives, known_files, receipts
from ingestd.config import Config
from ingestd.decide.receipts import redeem_all
from ingestd.fixity import files
from ingestd.fixity.bundles import entry_now
from ingestd.lifecycle import roots as root_rules
from ingestd.lifecycle.custody import wiping
from ingestd.lifecycle.facts import Context, Root
from ingestd.lifecycle.ledger import Entry, KnownFile, Receipt, bytes_of
from ingestd.model import FileStat
from ingestd.system.workers import Lost, Tick, Worker


class FileProof(NamedTuple):
    reason: str | None = None  # why it is not safe to delete
    copy_root: str | None = None  # or an archive's label
    copy_path: str | None = None
    verified_at: datetime | None = None


def checksum_now(root: str, stat: FileStat, tick: Tick) -> str | None:
    try:
        return files.sha256(root, stat, tick)
    except (OSError, files.FileChanged):
        return None


class FileProver:
    """With `verify`, every byte of both sides is read again."""

    def __init__(
        self, catalogue: Catalogue, config: Config, roots: Mapping[int, Root], worker: Worker
    ) -> None:
        self._catalogue, self._config, self._roots, self._worker = catalogue, config, roots, worker
        self._timeout = config.watch.hang_seconds

    def prove(self, root: Root, entries: Sequence[Entry], verify: bool = False) -> dict[str, FileProof]:
        """By path. `entries` are as they have just been listed."""
        now = datetime.now(UTC)
        if reason := root_rules.cannot_vouch(root, now):
            return {entry.stat.path: FileProof(reason) for entry in entries}
        # What leaves storage must be in an archive.
        stored = [id for id, one in self._roots.items() if self._guards_files(one) and not root.storage]
        links = (entry for entry in entries if entry.target is not None)
        found = {link.stat.path: FileProof() for link in links}  # a link holds no data
        checksums = self._checksums(
            root, [one for one in entries if one.target is None], stored, verify, found
        )
        wanted = set(checksums.values())
        copies = self._catalogue.read(known_files.with_checksums, wanted, stored)
        archived = {
            sha256: one
            for one, own in self._catalogue.read(archives.holding, wanted).items()
            for sha256 in own
        }
        there = self._as_they_are([copy for own in copies.values() for copy in own], now)
        for entry, sha256 in checksums.items():
            reasons = []
            for copy in copies.get(sha256, ()):
                home = self._roots[copy.root_id]
                reason = root_rules.cannot_vouch(home, now) or wiping.file_disproof(
                    entry, copy, there.get(copy), home
                )
                if not reason and verify and (now_has := self._read(home, [copy.stat])[0]) != sha256:
                    reason = f"the copy at {home.path}/{copy.path} has other bytes now"
                    self._remember(home, there[copy], now_has)
                if not reason:
                    found[entry.stat.path] = FileProof(None, home.name, copy.path, copy.verified_at)
                    break
                reasons.append(reason)
            else:
                archive, lack = archived.get(sha256), wiping.no_copy(root)
                found[entry.stat.path] = (
                    FileProof(None, archive.label, None, archive.recorded_at)
                    if archive
                    else FileProof(next(iter(reasons), lack))
                )
        return found

    def _guards_files(self, root: Root) -> bool:
        """With `other_files = false`, no scrub would ever notice that a copy there has rotted."""
        return root.storage and all(one.other_files for one in self._config.roots if one.name == root.name)

    def _remember(self, root: Root, entry: Entry, sha256: str | None) -> None:
        """Rot that a proof has found is told like any other, and no later proof may pass over it."""
        if sha256:
            now = datetime.now(UTC)
            self._catalogue.write(
                receipts.add, [Receipt(root.id, *entry.stat, entry.inode % 2**63, sha256, now)]
            )
            redeem_all(self._catalogue, root.id, Context(now, self._config))

    def _checksums(
        self,
        root: Root,
        entries: Sequence[Entry],
        stored: Sequence[int],
        verify: bool,
        found: dict[str, FileProof],
    ) -> dict[Entry, str]:
        """The entries' checksums, read now if storage may have a match. `found` gets reasons for the rest."""
        read, paths = self._catalogue.read, {entry.stat.path for entry in entries}
        known, receipted = read(known_files.at, root.id, paths), read(receipts.at, root.id, paths)
        checksums, unread = {}, []
        for entry in entries:
            path = entry.stat.path
            sha256 = (
                None if verify else bytes_of(entry.stat, known.get(path), receipted.get(path, {}).values())
            )
            if sha256:
                checksums[entry] = sha256
            else:
                unread.append(entry)
        sizes = {entry.stat.size for entry in unread}
        if not (verify or (unread and read(archives.any_at_all))):
            sizes = read(known_files.sizes_with_a_checksum, sizes, stored)
        found |= {
            one.stat.path: FileProof(wiping.no_copy(root)) for one in unread if one.stat.size not in sizes
        }
        unread = [entry for entry in unread if entry.stat.size in sizes]
        for entry, sha256 in zip(unread, self._read(root, [one.stat for one in unread]), strict=True):
            if sha256:
                checksums[entry] = sha256
            else:
                found[entry.stat.path] = FileProof("it cannot be read, or changed while it was read")
        for entry, sha256 in list(checksums.items()):
            if (was := known.get(entry.stat.path)) and was.has_rotted_to(entry.stat, sha256):
                found[entry.stat.path] = FileProof("it has other bytes than it had")
                del checksums[entry]
                self._remember(root, entry, sha256 if sha256 != was.found_sha256 else None)
        return checksums

    def _read(self, root: Root, stats: Sequence[FileStat]) -> list[str | None]:
        found = self._worker.map(partial(checksum_now, root.path), stats, self._timeout)
        return [None if isinstance(one, Lost) else one for one in found]

    def _as_they_are(self, copies: Sequence[KnownFile], now: datetime) -> dict[KnownFile, Entry]:
        there = {}
        for root in (self._roots[id] for id in {copy.root_id for copy in copies}):
            own = (
                []
                if root_rules.cannot_vouch(root, now)
                else [one for one in copies if one.root_id == root.id]
            )
            entries = self._worker.map(
                partial(entry_now, root.path), [one.path for one in own], self._timeout
            )
            for copy, entry in zip(own, entries, strict=False):
                if isinstance(entry, Lost):  # it hangs, and would for each file
                    self._worker.close()
                    break
                if entry:
                    there[copy] = entry
        return there
