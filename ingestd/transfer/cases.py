"""Gathering, from the catalogue and from both disks, all that the plan for some files goes by."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import NamedTuple

from ingestd.catalogue.db.database import Catalogue
from ingestd.catalogue.store import archives, known_files, other_files, receipts, roots
from ingestd.fixity.bundles import entry_now
from ingestd.formats import FORMATS
from ingestd.lifecycle.copying.plans import FileCase, Occupant, is_flawed
from ingestd.lifecycle.custody.wiping import are_one_file
from ingestd.lifecycle.facts import Root, RootState
from ingestd.lifecycle.ledger import Bundle, Entry, KnownFile, bytes_of
from ingestd.model import Role
from ingestd.system.service import check_stopping
from ingestd.system.workers import Lost, Worker
from ingestd.text import is_within, joined, last_name, parent, within
from ingestd.transfer import looking
from ingestd.transfer.reading import SetbackError
from ingestd.transfer.streams import lost


class Route(NamedTuple):
    """From a PC to a folder on storage."""

    source: Root
    storage: Root
    folder: str
    detours: Mapping[str, str] = {}  # by the path on the PC: where it goes instead, since its name was taken

    def usual_place(self, path: str) -> str:
        return joined(self.folder, path)

    def place(self, bundle: Bundle) -> str:
        detour = self.detours.get(bundle.path) if bundle.listing else None
        return detour or self.usual_place(bundle.path)

    def target(self, bundle: Bundle, path: str) -> str:
        """Of a file or a folder in the bundle."""
        if bundle.listing and not bundle.listing.is_folder:
            return joined(parent(self.place(bundle)), last_name(path))
        detour = self.detours.get(path) if path != bundle.path else None
        return detour or joined(self.place(bundle), within(path, bundle.path))


def roles(bundle: Bundle) -> dict[str, Role]:
    """Of the files that its experiment lists, by their paths below the root."""
    if (listing := bundle.listing) is None:
        return {}
    own = FORMATS[listing.format].roles({file.path for file in listing.files})
    return {joined(listing.folder, file.path): own.get(file.path, Role.IMAGE) for file in listing.files}


class CaseFinder:
    def __init__(self, catalogue: Catalogue, worker: Worker, timeout: float) -> None:
        self._read, self._worker, self._timeout = catalogue.read, worker, timeout

    def cases(self, route: Route, bundles: Sequence[Bundle]) -> list[list[FileCase]]:
        """For each bundle."""
        bare = [
            [
                FileCase(one, route.target(bundle, one.stat.path), own.get(one.stat.path, Role.OTHER))
                for one in bundle.entries
            ]
            for bundle, own in ((bundle, roles(bundle)) for bundle in bundles)
        ]
        cases = self._with_occupants(route, [case for own in bare for case in own])
        cases, oughts = self._with_checksums(route, cases)
        found = iter(self._with_copies(route, cases, oughts))
        return [[next(found) for _ in own] for own in bare]

    def _with_occupants(self, route: Route, cases: Sequence[FileCase]) -> list[FileCase]:
        look, targets = partial(looking.occupants, route.storage.path), [case.target for case in cases]
        (there,) = self._worker.map(look, [targets], self._timeout, check_stopping)
        if isinstance(there, Lost):
            raise SetbackError(*lost(there))
        known = self._read(known_files.at, route.storage.id, there.keys())
        receipted = self._read(receipts.at, route.storage.id, there.keys())

        names = {case.entry.stat.path for case in cases if case.target in receipted}
        versions = self._read(other_files.versions, route.source.id, names)

        def with_occupant(case: FileCase, occupant: Occupant) -> FileCase:
            own = list(receipted.get(case.target, {}).values())
            sha256 = occupant.entry and bytes_of(occupant.entry.stat, known.get(case.target), own)
            # A new file under the name of one that was wiped is no edit of that, whose copy is the only one.
            rows = versions.get(case.entry.stat.path, ())
            latest = {row.sha256: row for row in rows}
            wiped = {sha256 for sha256, row in latest.items() if row.gone_at and not row.rewritten}
            written = [receipt for receipt in own if receipt.is_written and receipt.sha256 not in wiped]
            return case._replace(occupant=occupant._replace(sha256=sha256), written=written)

        return [with_occupant(case, there[case.target]) if case.target in there else case for case in cases]

    def _with_checksums(
        self, route: Route, cases: Sequence[FileCase]
    ) -> tuple[list[FileCase], dict[str, str]]:
        """Also gives, by path, the checksum that each file had when it was last held to be right."""
        paths, found, oughts = {case.entry.stat.path for case in cases}, [], {}
        known, receipted = (
            self._read(known_files.at, route.source.id, paths),
            self._read(receipts.at, route.source.id, paths),
        )
        for case in cases:
            stat = case.entry.stat
            was, own = known.get(stat.path), receipted.get(stat.path, {}).values()
            if was and was.sha256 and was.size_bytes == stat.size:
                oughts[stat.path] = was.sha256
            if sha256 := bytes_of(stat, was, own):
                case = case._replace(
                    sha256=sha256,
                    has_flaws=any(map(is_flawed, (one for one in own if one.sha256 == sha256))),
                    has_rotted=bool(was and was.has_rotted_to(stat, sha256)),
                    is_vouched_for=bool(was and was.sha256 == sha256),
                )
            found.append(case)
        return found, oughts

    def _with_copies(
        self, route: Route, cases: Sequence[FileCase], oughts: Mapping[str, str]
    ) -> list[FileCase]:
        def wanted(case: FileCase) -> str | None:
            """Of a file that has rotted, it is the sound bytes that need a copy."""
            return case.sha256 if case.sha256 and not case.has_rotted else oughts.get(case.entry.stat.path)

        def is_open(case: FileCase) -> bool:
            is_there = case.sha256 and case.occupant and case.occupant.sha256 == case.sha256
            return not is_there and case.entry.target is None

        stored = {
            one.id: one for one in self._read(roots.all_of) if one.storage and one.state is RootState.ONLINE
        }
        stored[route.storage.id] = route.storage
        open_cases = list(filter(is_open, cases))
        checksums = set(filter(None, map(wanted, open_cases)))
        copies = self._read(known_files.with_checksums, checksums, stored.keys())
        archived = set[str]().union(*self._read(archives.holding, checksums).values())
        there = self._still_there([copy for own in copies.values() for copy in own], stored)
        looks = {case.entry.stat[1:3] for case in open_cases if not case.sha256 and case.entry.stat.size}
        alike = self._read(known_files.lookalikes, looks, stored.keys())
        mirrors = self._mirrors(route, there.keys())

        def with_copy(case: FileCase) -> FileCase:
            others = (one for one in copies.get(wanted(case) or "", ()) if one in there)
            others = (one for one in others if (one.root_id, one.path) != (route.storage.id, case.target))
            # Many folders can have the same protocol.txt, and each is to keep its own.
            others = (one for one in others if case.role is not Role.OTHER or one not in mirrors)
            has_one = wanted(case) in archived or any(
                not are_one_file(case.entry, there[one]) for one in others
            )
            return case._replace(
                is_kept=has_one and bool(case.sha256), may_be_kept=has_one or case.entry.stat[1:3] in alike
            )

        return [with_copy(case) if is_open(case) else case for case in cases]

    def _entries(self, root: Root, paths: Sequence[str]) -> list[Entry | None]:
        found = []
        for entry in self._worker.map(partial(entry_now, root.path), paths, self._timeout, check_stopping):
            if isinstance(entry, Lost):
                self._worker.close()
                raise SetbackError(*lost(entry))
            found.append(entry)
        return found

    def _still_there(self, copies: Sequence[KnownFile], stored: Mapping[int, Root]) -> dict[KnownFile, Entry]:
        there = dict[KnownFile, Entry]()
        for root in stored.values():
            own = [copy for copy in copies if copy.root_id == root.id]
            entries = zip(own, self._entries(root, [copy.path for copy in own]), strict=True)
            # A move or a `chmod` changes only the ctime. That is no reason to copy a terabyte again.
            there |= {copy: entry for copy, entry in entries if entry and entry.stat[1:3] == copy.stat[1:3]}
        return there

    def _mirrors(self, route: Route, copies: Collection[KnownFile]) -> set[KnownFile]:
        """Those that are the copies of files which the PC still has under the same paths."""
        own = [one for one in copies if one.root_id == route.storage.id and is_within(one.path, route.folder)]
        entries = self._entries(route.source, [within(one.path, route.folder) for one in own])
        return {copy for copy, entry in zip(own, entries, strict=True) if entry}
