"""The one answer to "is it lost?", asked of each file that leaves its place.

A move, a merge, a split, a rename and a wipe are all only files that leave, and files that arrive elsewhere.
A file that is excused by an unread copy is a debt: it stays pending, and is asked about again once that copy
has been read.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from datetime import datetime
from typing import NamedTuple

from ingestd.lifecycle.content import evidence
from ingestd.lifecycle.custody import holdings
from ingestd.lifecycle.custody.grades import UNTIL_READ, WORTH, differ
from ingestd.lifecycle.custody.holdings import Holding
from ingestd.lifecycle.custody.matching import Match, best, match
from ingestd.lifecycle.facts import Copy, Departed, Excuse, Fate, IncidentKind
from ingestd.model import Role, State
from ingestd.text import composed, storable

_ABOUT_FILES = (IncidentKind.BROKEN, IncidentKind.SUSPECT, IncidentKind.MISSING, IncidentKind.SCRUB_FAILED)


class Leave(NamedTuple):
    """The circumstances in which a file has left."""

    at: datetime
    from_storage: bool = False
    holder_id: int | None = None  # the experiment that was presumed to keep it, if this is a debt


def fate(file: Holding, matches: Sequence[Match], leave: Leave) -> tuple[Fate, Match | None]:
    """What has become of `file`, and by which candidate. What leaves storage must be kept on storage."""
    as_safe = [one for one in matches if one.holder.root.storage or not leave.from_storage]
    if (keeper := best(one for one in as_safe if one.excuses_a_loss)) and keeper.grade:
        is_debt = WORTH[keeper.grade].excuses_a_loss is UNTIL_READ and file.sha256 is not None
        return Fate.PENDING if is_debt else Fate.KEPT, keeper
    if stand_in := next((one for one in as_safe if _is_told_through(one, file, leave)), None):
        return Fate.PENDING, stand_in
    return Fate.LOST, None


def _is_told_through(match: Match, file: Holding, leave: Leave) -> bool:
    """Whether the copy that should have kept the file has failed since, so that its alert tells the loss.

    For example, a PC is wiped, and the copy on storage then turns out to differ. That is one alert, not two.
    """
    _, candidate, holder = match
    is_presumed = holder.id == leave.holder_id
    if not (is_presumed or (holder.root.storage and not leave.from_storage)) or not holder.is_watched:
        return False
    is_unread = candidate.sha256 is None and (is_presumed or candidate.size_bytes == file.size_bytes)
    had_it = file.sha256 in {candidate.sha256, *(item.sha256 for item in candidate.history)}
    has_its_size = file.sha256 is None and candidate.size_bytes == file.size_bytes
    # That a file with other bytes has gone too says nothing of ours, unless it was taken for ours.
    is_disputed = differ(file, candidate) and (is_presumed or (holder.is_present and not candidate.has_left))
    if not (is_unread or had_it or has_its_size or is_disputed):
        return False
    return _is_being_looked_for(candidate, holder) or any(
        at >= leave.at for at in _told_at(candidate, holder)
    )


def _is_being_looked_for(candidate: Holding, holder: Copy) -> bool:
    known = holder.experiment
    if not holder.is_present:
        return known.verdict not in (None, State.MISSING) and not known.held_at
    return candidate.has_left and any(row.is_sought and row.path == candidate.path for row in holder.departed)


def _told_at(candidate: Holding, holder: Copy) -> list[datetime]:
    """When people heard that this candidate, or all of its experiment, is damaged or gone."""
    known, path = holder.experiment, f"{storable(candidate.path)}/"
    about_it = [
        incident.opened_at
        for incident in holder.open_incidents
        if incident.kind in _ABOUT_FILES
        if incident.path is None or not known.is_folder or path.startswith(f"{incident.path}/")
    ]
    confirmed_at = known.acknowledged_at if known.excuse is Excuse.CONFIRMED else None
    return about_it + [at for at in (known.held_at, confirmed_at) if at]


class Leaver(NamedTuple):
    """A file that has left an experiment, both as the rules see it and as it is stored."""

    file: Holding
    row: Departed


class Ruling(NamedTuple):
    file: Holding
    row: Departed  # with its fate
    matches: Sequence[Match]
    keeper: Match | None

    @property
    def awaits_a_read(self) -> bool:
        return self.row.fate is Fate.PENDING and self.keeper is not None and self.keeper.excuses_a_loss


def leaving(copy: Copy, staying: Collection[str], now: datetime) -> list[Leaver]:
    """The experiment's files whose paths are not `staying`. Their fates are still to be ruled on."""
    if all(file.path in staying for file in copy.files):
        return []
    files = [holdings.worth_keeping(file) for file in holdings.of(copy) if file.path not in staying]
    if copy.experiment.verdict is None:  # a main file may be unfinished for as long as its run is
        files = [
            f._replace(is_damaged=True) if f.role is Role.METADATA and not f.sha256 else f for f in files
        ]
    inside = evidence.holders(copy, (file.path for file in files))
    by_stem = {evidence.stem(file.path): file.path for file in copy.files if file.stands_alone}

    def row(file: Holding) -> Departed:
        beside = by_stem.get(evidence.stem(file.path)) if file.role is Role.METADATA else None
        image = file.path if file.stands_alone else inside.get(file.path) or beside
        what = file.role, file.size_bytes, file.mtime_ns, file.slot, file.is_primary, file.stands_alone
        return Departed(file.path, image, *what, file.sha256, file.is_damaged, now, Fate.PENDING)

    return [Leaver(file, row(file)) for file in files]


def earlier(copy: Copy, *fates: Fate) -> list[Leaver]:
    """The files that left the experiment before, and have one of these fates so far."""
    rows = [row for row in copy.departed if row.fate in fates]
    return list(map(Leaver, holdings.of_departed(copy, rows), rows))


def rule(
    copy: Copy, leavers: Sequence[Leaver], holders: Sequence[Copy], beside: Collection[str]
) -> list[Ruling]:
    """The fate of each of `leavers`, which have left `copy`.

    `beside` are the paths of its other files. A candidate at one of those is that file, and no leaver.
    """
    matches = match([file for file, _ in leavers], holders, set(map(composed, beside)))
    # A transfer that is called off before anything was judged or read has taken nothing from storage.
    counted = copy.root.storage and bool(copy.experiment.verdict or copy.checksums)
    rulings = []
    for file, row in leavers:
        own = [one for one in matches[file.path] if not (one.holder.id == copy.id and one.candidate.has_left)]
        found, keeper = fate(file, own, Leave(row.left_at, counted, row.holder_id))
        rulings.append(
            Ruling(file, row._replace(fate=found, holder_id=keeper and keeper.holder.id), own, keeper)
        )
    return rulings


def still_sought(rulings: Sequence[Ruling]) -> list[Ruling]:
    """The same rulings while a root is unsearched: nothing is lost yet."""
    return [
        one._replace(row=one.row._replace(fate=Fate.PENDING)) if one.row.fate is Fate.LOST else one
        for one in rulings
    ]


def with_fates(copy: Copy, rulings: Sequence[Ruling]) -> Copy:
    """The experiment with these rulings stored. One that is gone keeps all its rows in `files`, so only its
    debts and losses need rows of their own."""
    rows = {row.path: row for row in copy.departed}
    rows |= {row.path: row for _, row, _, _ in rulings if row.path in rows or _needs_a_row(copy, row)}
    return copy._replace(departed=tuple(rows.values()))


def _needs_a_row(copy: Copy, row: Departed) -> bool:
    return copy.is_present or row.fate is not Fate.KEPT or row.is_archived  # which a person can take back
