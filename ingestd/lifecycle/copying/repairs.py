"""Which files of an experiment on storage need mending, and which copies may mend them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ingestd.findings import LINK_CODES
from ingestd.lifecycle.content import evidence
from ingestd.lifecycle.custody import holdings
from ingestd.lifecycle.custody.grades import Grade
from ingestd.lifecycle.custody.holdings import Holding
from ingestd.lifecycle.custody.matching import Match, match
from ingestd.lifecycle.facts import Copy, Fate
from ingestd.lifecycle.ledger import OtherFile
from ingestd.model import FileStat, Role, State
from ingestd.text import composed, storable


class Donor(NamedTuple):
    """A file to mend from. It is checked as it is copied, so it need only be likely."""

    root_id: int
    path: str  # below its root
    sha256: str | None  # what it must turn out to have, if that is known
    holder: Copy | None = None  # its experiment


class Mend(NamedTuple):
    path: str  # below the root
    damaged: FileStat | None  # the file that has this name now
    donors: Sequence[Donor]  # the best first
    sha256: str | None = None  # of the right bytes, if it ever had those
    is_cut: bool = False  # it never had them, and so a donor must have every byte that it has


def needed(copy: Copy, others: Sequence[Copy]) -> list[Mend]:
    """For each file that is damaged, has gone, or never arrived."""
    if copy.experiment.excuse or (copy.is_present and not copy.problems):
        return []
    there = {file.path: file.stat for file in copy.files} if copy.is_present else {}
    named = {one.path for one in evidence.damage(copy) if one.code not in LINK_CODES}
    own = [
        file
        for file in holdings.of(copy)
        if not there or storable(file.path) in named or file.has_rotted or file.is_disputed
    ]
    lost = [
        row for row in copy.departed if row.fate is not Fate.KEPT and (row.is_primary or row.image in there)
    ]
    files = {file.path: file for file in holdings.of_departed(copy, lost) if file.path not in there}
    files |= {file.path: holdings.worth_keeping(file) for file in own}
    matches = match(
        list(files.values()), [one for one in others if not one.is_an_archive], set(map(composed, there))
    )
    mends = [_mend(copy, file, there.get(path), matches[path]) for path, file in files.items()]
    return [*mends, *(_never_arrived(copy, others, {*there, *files}) if there else ())]


def _mend(copy: Copy, file: Holding, stat: FileStat | None, matches: Sequence[Match]) -> Mend:
    path, is_cut = copy.below_root(file.path), file.is_damaged and stat is not None
    sha256 = None if file.is_damaged or file.is_disputed else file.sha256

    def will_do(one: Match) -> bool:
        if not one.is_there or one.candidate.is_damaged or one.candidate.has_rotted:
            return False
        if is_cut:
            return one.candidate.size_bytes >= file.size_bytes
        if file.is_disputed:
            return one.grade is Grade.SUPERSEDED  # a person has said which of the two is right
        return one.grade in (Grade.PROVEN, Grade.PRESUMED, *[Grade.MENDS] * file.is_damaged)

    donors = [
        Donor(holder.root.id, holder.below_root(candidate.path), sha256 or candidate.sha256, holder)
        for _, candidate, holder in sorted(filter(will_do, matches), key=lambda one: one.preference)
    ]
    return Mend(path, stat and stat._replace(path=path), donors, sha256, is_cut)


def of_other_file(path: str, versions: Sequence[OtherFile], namesakes: Sequence[Donor]) -> Mend | None:
    """For an other file that a person names, and that was deleted or may be cut.

    Deleting or shortening one is normal, so naming only its folder does not bring it back. `namesakes` are
    the longer files of its name.
    """
    checksums = [row.sha256 for row in versions if row.sha256]
    if (now := next((row for row in versions if not row.gone_at), None)) is None:
        return Mend(path, None, (), checksums[-1]) if checksums else None
    # Any two files of one format begin alike, so the name and the first bytes are not enough.
    donors = [one for one in namesakes if one.sha256 in checksums or f"/{path}".endswith(f"/{one.path}")]
    stat = FileStat(path, now.size_bytes, now.mtime_ns, now.ctime_ns)
    return Mend(path, stat, donors, is_cut=True) if donors and not now.found_sha256 else None


def _never_arrived(copy: Copy, others: Sequence[Copy], known: set[str]) -> Iterator[Mend]:
    """The primary files that only a whole twin has, as after a transfer that died between two files."""
    slots, names = {file.slot for file in copy.files if file.is_primary} - {None}, set(map(composed, known))
    for twin in sorted(
        filter(lambda one: _is_its_original(one, copy), others), key=lambda one: -len(one.files)
    )[:1]:
        for file in twin.files:
            if file.is_primary and file.slot not in slots and composed(file.path) not in names:
                donor = Donor(twin.root.id, twin.below_root(file.path), file.sha256, twin)
                yield Mend(copy.below_root(file.path), None, [donor])


def _is_its_original(twin: Copy, copy: Copy) -> bool:
    """A folder of another name may have been made by filtering, unless it shares some image's bytes."""
    ours, theirs = copy.experiment, twin.experiment
    if not (ours.is_folder and theirs.is_folder and ours.acquisition_id and twin.may_be_there):
        return False
    if ours.acquisition_id != theirs.acquisition_id or theirs.state is not State.OK or twin.is_being_wiped:
        return False
    images = {file.sha256 for file in copy.files} - {None}
    shares_bytes = any(file.sha256 in images and file.role is Role.IMAGE for file in twin.files)
    return not evidence.paths_with(copy, evidence.DIFFER) and (twin.name == copy.name or shares_bytes)
