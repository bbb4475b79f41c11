"""Mending files on storage: the copier's work, with another plan."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from datetime import UTC, datetime
from functools import partial
from typing import NamedTuple

from ingestd.catalogue.db.database import Catalogue
from ingestd.catalogue.store import kept, known_files, other_files, roots
from ingestd.config import Config
from ingestd.errors import Refusal
from ingestd.fixity.bundles import entry_now
from ingestd.lifecycle.copying import repairs
from ingestd.lifecycle.copying.repairs import Donor, Mend
from ingestd.lifecycle.facts import Copy, Root, once_per_copy
from ingestd.lifecycle.ledger import Entry
from ingestd.lifecycle.roots import has_left
from ingestd.system.workers import Lost, Worker
from ingestd.text import is_within, within
from ingestd.transfer.courier import Consignment, Courier, checked_presence, turn
from ingestd.transfer.folders import MountedStorage
from ingestd.transfer.looking import Presence
from ingestd.transfer.reading import Blame, Original, SetbackError
from ingestd.transfer.streams import Streams
from ingestd.transfer.writing import Delivery, Mirror

_NO_DONOR = "no copy is known that has its checksum, or that it is a cut copy of"
# One for all of a holder's files, so that their deep check is prepared once.
_listing_of = once_per_copy(lambda holder: holder.listing)


class Mending(NamedTuple):
    path: str  # below the root
    donor: str | None = None  # the absolute path of the file that it is mended from
    reason: str | None = None  # or why it is not mended


class _Patient(NamedTuple):
    mend: Mend
    experiment: Copy | None
    sources: Sequence[tuple[Donor, Entry]]  # the donors that are there now


class Repairer:
    def __init__(self, catalogue: Catalogue, config: Config, root: Root, say: Callable[[str], None]) -> None:
        if not root.storage:
            raise Refusal(f"the root {root.name} is no storage, and ingestd never writes to a PC")
        self._catalogue, self._config, self._root, self._say = catalogue, config, root, say
        self._worker, self._timeout = Worker(), config.watch.hang_seconds
        self._roots = {one.id: one for one in catalogue.read(roots.all_of) if not has_left(one)}
        self._presences: dict[int, Presence | str] = {}

    def close(self) -> None:
        self._worker.close()

    def _presence(self, id: int) -> Presence | str:
        if id not in self._presences:
            root = self._roots.get(id)
            found = (
                checked_presence(self._catalogue, root, self._worker, self._timeout)
                if root
                else "is not watched"
            )
            self._presences[id] = found
        return self._presences[id]

    def _entry(self, root_id: int, path: str) -> Entry | None:
        if isinstance(self._presence(root_id), str):
            return None
        (entry,) = self._worker.map(partial(entry_now, self._roots[root_id].path), [path], self._timeout)
        return None if isinstance(entry, Lost) else entry

    def repair(
        self, path: str, dry_run: bool, consumed: Callable[[int], None] = lambda size: None
    ) -> list[Mending]:
        """Mend all at or below `path` that the catalogue knows to be damaged or missing."""
        if isinstance(there := self._presence(self._root.id), str):
            raise Refusal(f"the root {self._root.name} {there}")
        patients, refused = list[_Patient](), list[Mending]()
        for found in self._diagnosed(path):
            if isinstance(found, Mending):
                refused.append(found)
            else:
                patients.append(found)
        if dry_run or not patients:
            return [
                *(Mending(one.mend.path, self._original(*one.sources[0]).place) for one in patients),
                *refused,
            ]
        with (
            turn(self._catalogue, self._root, self._say) as row,
            closing(Streams(self._catalogue, self._config, there.on_share, consumed)) as streams,
        ):
            place = self._root, MountedStorage(self._root.path, there.device)
            ids = {root.path: id for id, root in self._roots.items()}
            try:
                return [
                    *self._mended(
                        Courier(streams, self._worker, self._root, row, place, ids, self._timeout), patients
                    ),
                    *refused,
                ]
            except SetbackError as error:
                raise Refusal(f"the repair has stopped: {error}") from None

    def _diagnosed(self, path: str) -> Iterator[_Patient | Mending]:
        read, root = self._catalogue.read, self._root
        for copy, others in read(
            kept.with_holders, read(kept.troubled_at, root.id, path), {}, datetime.now(UTC)
        ):
            mends, own = repairs.needed(copy, others), copy.experiment.real_path
            if not mends:
                yield Mending(
                    own, reason="none of its files is known to be damaged or missing; see `ingestd show`"
                )
            for mend in mends:
                if is_within(own, path) or is_within(mend.path, path):
                    yield self._patient(mend, copy)
        for one in read(other_files.rotted, root.id, path):
            yield self._patient(Mend(one.path, one.stat, (), one.row.sha256), None)
        if versions := read(other_files.versions, root.id, {path}).get(path):
            longer = read(other_files.longer_namesakes, versions[-1])
            namesakes = [Donor(id, one.path, one.row.sha256) for id, one in longer]
            if named := repairs.of_other_file(path, versions, namesakes):
                yield self._patient(named, None)

    def _patient(self, mend: Mend, experiment: Copy | None) -> _Patient | Mending:
        now = self._entry(self._root.id, mend.path)
        if (now and now.stat) != mend.damaged:
            return Mending(mend.path, reason="it has changed since the last scan; scan it, and ask again")
        donors = list(mend.donors)
        if mend.sha256:
            equal = self._catalogue.read(known_files.with_checksums, [mend.sha256], self._roots.keys(), True)
            donors += (Donor(one.root_id, one.path, mend.sha256) for one in equal.get(mend.sha256, ()))
        places = {donor[:2]: donor for donor in reversed(donors) if donor[:2] != (self._root.id, mend.path)}
        entries = ((donor, self._entry(*donor[:2])) for donor in reversed(places.values()))
        if sources := [(donor, entry) for donor, entry in entries if entry and entry.target is None]:
            return _Patient(mend, experiment, sources)
        away = [
            self._roots[id].name
            for id, _ in places
            if id in self._roots and isinstance(self._presence(id), str)
        ]
        return Mending(
            mend.path, reason=f"its copy lies on {away[0]}, which is offline" if away else _NO_DONOR
        )

    def _original(self, donor: Donor, entry: Entry) -> Original:
        listing = _listing_of(donor.holder) if donor.holder and not donor.holder.is_a_stand_in else None
        return Original(self._roots[donor.root_id].path, entry.stat, listing)

    def _mended(self, courier: Courier, patients: Sequence[_Patient]) -> Iterator[Mending]:
        """A donor that turns out to have other bytes is dropped, and the next is tried."""
        courier.sweep()
        while patients:
            setbacks, rest = courier.deliver(list(self._consignments(patients))), []
            for patient in patients:
                donor, setback = self._original(*patient.sources[0]).place, setbacks.get(patient.mend.path)
                if setback and patient.sources[1:] and setback.blame is not Blame.STORAGE:
                    rest.append(patient._replace(sources=patient.sources[1:]))
                elif setback:
                    subject = "storage" if setback.blame is Blame.STORAGE else f"the copy at {donor}:"
                    yield Mending(patient.mend.path, reason=f"{subject} {setback.reason}")
                else:
                    yield Mending(patient.mend.path, donor)
            patients = rest
        courier.finish(set(courier.unfinished))

    def _consignments(self, patients: Sequence[_Patient]) -> Iterator[Consignment]:
        groups: dict[int | None, list[_Patient]] = {}
        for patient in patients:
            groups.setdefault(patient.experiment.id if patient.experiment else None, []).append(patient)
        for own in groups.values():
            deliveries, copy, marked = list(map(self._delivery, own)), own[0].experiment, None
            if copy and copy.experiment.is_folder:
                folder, first = copy.experiment.real_path, deliveries[0]
                depth = within(first.target, folder).count("/") + 1
                marked = Mirror(folder, os.path.normpath(first.original.place + "/.." * depth))
            yield Consignment(deliveries, (), marked)

    def _delivery(self, patient: _Patient) -> Delivery:
        mend, copy, ((donor, entry), *_) = patient
        return Delivery(
            *(self._original(donor, entry), mend.path, copy.experiment.real_path if copy else None),
            replaces=mend.damaged,
            sha256=donor.sha256,
            is_content=copy is not None,
            must_be_sound=mend.sha256 is None,
            continues=mend.is_cut,
        )
