"""Which copy to name when an experiment is damaged or gone. People overwrite their data on this word."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ingestd.findings import Rescue
from ingestd.lifecycle.content import evidence
from ingestd.lifecycle.custody import holdings, removals
from ingestd.lifecycle.custody.grades import NO, WITH_A_CAUTION, WORTH
from ingestd.lifecycle.custody.holdings import Holding
from ingestd.lifecycle.custody.matching import Match, best, match
from ingestd.lifecycle.facts import WHOLE, Copy, Fate, Output, OutputState
from ingestd.model import OutputFormat, State
from ingestd.text import storable


class _Offer(NamedTuple):
    """A whole experiment that has all the files which are needed."""

    holder: Copy
    matches: Sequence[tuple[Holding, Match]]


def rescue(copy: Copy, others: Sequence[Copy]) -> Rescue:
    """Where to get the experiment again: a whole copy that has all its primary and its damaged files."""
    needed, named = _needed(copy), {problem.path for problem in copy.problems}
    advised: dict[int, dict[str, Match]] = {}
    for path, matches in match(needed, others, [file.name for file in holdings.of(copy)]).items():
        for one in sorted(filter(_is_advised, matches), key=lambda one: one.preference):
            advised.setdefault(one.holder.id, {}).setdefault(path, one)
    offers = [
        _Offer(holder, [(file, advised[holder.id][file.path]) for file in needed])
        for holder in others
        if needed and len(advised.get(holder.id, ())) == len(needed)
    ]
    offer = min((one for one in offers if _is_beyond_doubt(one, copy)), key=_preference, default=None)
    on_pc = [twin for twin in others if not twin.root.storage and _is_its_original(twin, copy)]
    damaged = {file.path for file in needed if storable(file.path) in named or not copy.is_present}
    out = bool(on_pc) and not any(_may_help(twin, damaged, advised.get(twin.id, {}), copy) for twin in on_pc)
    if offer is None:
        return Rescue(None, copy.root.storage, out)
    doubts = [
        file for file, one in offer.matches if one.grade and WORTH[one.grade].is_advised is WITH_A_CAUTION
    ]
    unread = any(file.sha256 and not file.is_damaged for file in doubts)
    unproven = not unread and any(file.path in damaged for file in doubts)
    can_repair = copy.root.storage and not (offer.holder.is_a_stand_in or copy.experiment.excuse)
    can_repair &= {problem.code for problem in copy.problems} != {evidence.EDITED}
    place = storable(_place(offer, copy))
    return Rescue(place, copy.root.storage, out, unread, unproven, can_repair=can_repair)


def _is_its_original(twin: Copy, copy: Copy) -> bool:
    """By its name, or by a checksum, since people rename what is on storage."""
    own = {item.sha256 for item in copy.checksums}
    return twin.name == copy.name or any(item.sha256 in own for item in twin.checksums)


def _needed(copy: Copy) -> list[Holding]:
    named = {problem.path for problem in copy.problems}
    gone = [row for row in copy.departed if row.fate is not Fate.KEPT or copy.experiment.excuse]
    files = {file.path: file for file in holdings.of_departed(copy, gone)}
    files |= {file.path: holdings.worth_keeping(file, before_edits=True) for file in holdings.of(copy)}
    return [file for file in files.values() if file.is_primary or storable(file.path) in named]


def _is_advised(one: Match) -> bool:
    return one.is_there and one.grade is not None and WORTH[one.grade].is_advised is not NO


def _is_beyond_doubt(offer: _Offer, copy: Copy) -> bool:
    holder = offer.holder
    # What is gone can be restored from its equal, whatever was odd about both.
    states = WHOLE if not copy.is_present or copy.is_being_wiped else (State.OK,)
    if not holder.is_judged or holder.experiment.state not in states or holder.is_being_wiped:
        return False
    if evidence.paths_with(copy, evidence.INCOMPLETE) and _primary_count(holder) <= _primary_count(copy):
        return False
    # Damage that only a full read finds may be in the twin too, until that has had its own.
    flawed = {file.path for file in copy.files if file.flaws}
    examined = {file.path for file in holder.files if file.flaws == ()} if flawed else set()
    return all(one.candidate.path in examined for file, one in offer.matches if file.path in flawed)


def _primary_count(copy: Copy) -> int:
    return sum(file.is_primary for file in copy.files)


def _preference(offer: _Offer) -> tuple[int, ...]:
    is_unread = any(not one.candidate.is_read for _, one in offer.matches)
    worst = max(one.preference for _, one in offer.matches)
    return is_unread, *worst


def _may_help(twin: Copy, damaged: set[str], advised: dict[str, Match], copy: Copy) -> bool:
    """Whether a PC's copy may have the damaged files, even if it cannot be named as a whole one."""
    if not twin.may_be_there or twin.experiment.verdict in (State.BROKEN, State.SUSPECT):
        return False
    return damaged <= advised.keys() or not (twin.checksums and copy.checksums)


def _place(offer: _Offer, copy: Copy) -> str:
    """A lone image may be kept inside a folder, and then that very file is named."""
    if copy.experiment.is_folder or offer.holder.is_a_stand_in or not offer.holder.experiment.is_folder:
        return offer.holder.place
    image = next((one for file, one in offer.matches if file.stands_alone), offer.matches[0][1])
    return f"{offer.holder.folder}/{image.candidate.path}"


def is_held_anywhere(copy: Copy, others: Sequence[Copy]) -> bool:
    """Whether each of its primary files is held by one of `others`, on a PC or on storage."""
    files = {file.path: file for file in holdings.of_departed(copy, copy.departed)}
    files |= {file.path: holdings.worth_keeping(file) for file in holdings.of(copy)}
    matches = match([file for file in files.values() if file.is_primary], others, files)
    return bool(matches) and all(best(one for one in own if one.excuses_a_loss) for own in matches.values())


def with_store(found: Rescue, outputs: Sequence[Output], copy: Copy) -> Rescue:
    """With no whole copy left, an intact one of its `outputs` may be the last place that has the pixels."""
    intact = (one for one in outputs if one.state is OutputState.INTACT)
    newest = max(intact, key=lambda one: (one.format is OutputFormat.ZARR, one.made_at), default=None)
    is_needed = copy.experiment.state in (State.MISSING, State.BROKEN) or bool(removals.missed(copy))
    return found._replace(store=storable(newest.path)) if newest and is_needed else found
