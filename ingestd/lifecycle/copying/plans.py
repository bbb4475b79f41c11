"""What the copier does with each file of a PC, and why.

A plan may first ask for a read or an inspection. It is then made again, with what that has shown.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from datetime import date
from enum import StrEnum
from itertools import count
from typing import NamedTuple

from ingestd.findings import NOTE
from ingestd.lifecycle.custody.wiping import are_one_file
from ingestd.lifecycle.ledger import Entry, Receipt
from ingestd.model import Role
from ingestd.text import dated, joined, last_name, parent, within

ASIDE = "ingestd-aside-"  # and a date: a folder for a PC's data whose name on storage was taken
_UNJUDGED = "it has other bytes, and only a scan can tell an edit from rot"


class Action(StrEnum):
    LEAVE = "leave"
    COPY = "copy"
    REPLACE = "replace"  # the copier's own earlier copy moves aside first
    KEEP_ASIDE = "keep aside"
    HOLD = "hold back"
    READ_SOURCE = "read"
    READ_TARGET = "compare"
    INSPECT = "inspect"


class Occupant(NamedTuple):
    """What has a file's name on storage."""

    entry: Entry | None  # None if it is neither a file nor a link
    sha256: str | None = None
    has_another_case: bool = False  # storage takes its name for the same, as `A.txt` for `a.txt`


class FileCase(NamedTuple):
    """All that the plan for one file goes by."""

    entry: Entry
    target: str  # below the storage root
    role: Role = Role.OTHER
    sha256: str | None = None  # None unless it has been read since it was last touched
    has_flaws: bool = False  # that read has found damage
    has_rotted: bool = False
    is_vouched_for: bool = False  # the catalogue holds these very bytes to be the right ones
    is_kept: bool = False  # elsewhere, by a proven copy
    may_be_kept: bool = False  # a read may show that it is
    occupant: Occupant | None = None
    written: Sequence[Receipt] = ()  # the earlier versions of it that the copier has put at the target


class Inspected(NamedTuple):
    """What a quick check has seen of one experiment."""

    marks: frozenset[int] = frozenset()
    damaged: frozenset[str] = frozenset()  # below its root


class Step(NamedTuple):
    action: Action
    case: FileCase
    reason: str = ""


def planned(cases: Sequence[FileCase], inspected: tuple[Inspected, Inspected] | None = None) -> list[Step]:
    """For the files of one experiment, or for other files. `inspected` are the source and the target."""
    steps = [_step(case, inspected) for case in cases]
    content = [step for step in steps if step.case.role is not Role.OTHER]
    if not content:
        return steps
    if (
        inspected
        and inspected[0].marks
        and inspected[1].marks
        and inspected[0].marks.isdisjoint(inspected[1].marks)
    ):
        steps = [_in_anothers_place(step) for step in steps]
    elif not inspected and _needs_inspecting(content):
        return [Step(Action.INSPECT, content[0].case)]
    if all(
        step.action in (Action.LEAVE, Action.READ_SOURCE, Action.READ_TARGET, Action.HOLD) for step in steps
    ):
        return steps
    if all(step.action in (Action.LEAVE, Action.READ_SOURCE) and not step.case.occupant for step in content):
        return [_beside_nothing(step) for step in steps]
    # A part of an experiment is a broken one. So if some file must be copied, so must all that are not there.
    return [
        Step(Action.COPY, step.case, "its experiment lacks it") if _is_absent(step) else step
        for step in steps
    ]


def _beside_nothing(step: Step) -> Step:
    """Its experiment is kept elsewhere. Notes alone in a folder of that name would pass for a broken one."""
    if step.action is Action.COPY and f"/{ASIDE}" not in f"/{step.case.target}":
        return Step(Action.KEEP_ASIDE, step.case, "the rest of its experiment lies elsewhere")
    return step


def _is_absent(step: Step) -> bool:
    return step.case.occupant is None and step.action in (Action.LEAVE, Action.READ_SOURCE)


def _needs_inspecting(content: Sequence[Step]) -> bool:
    """Whether the target may be another acquisition, or may be about to lose the better of two files."""
    if any(step.action is Action.REPLACE or step.reason == _UNJUDGED for step in content):
        return True
    is_ours = any(step.case.occupant and step.action is Action.LEAVE for step in content)
    return not is_ours and any(step.action is Action.COPY for step in content) and len(content) > 1


def _in_anothers_place(step: Step) -> Step:
    case = step.case
    if case.is_kept or (case.may_be_kept and not case.sha256):
        return _step(case._replace(occupant=None), None)
    return Step(Action.KEEP_ASIDE, case, "storage has another acquisition under that name")


def _step(case: FileCase, inspected: tuple[Inspected, Inspected] | None) -> Step:
    entry, there = case.entry, case.occupant and case.occupant.entry
    if there and entry.target is not None and there.target == entry.target:
        return Step(Action.LEAVE, case)
    if there and are_one_file(entry, there):
        return Step(Action.HOLD, case, "storage has the very same file there, by a link or a second mount")
    are_files = there is not None and there.target is None and entry.target is None
    theirs = case.occupant and case.occupant.sha256
    if there and are_files and there.stat.size == entry.stat.size:
        if not (case.sha256 and theirs):
            return Step(Action.READ_TARGET if case.sha256 else Action.READ_SOURCE, case, "its name is taken")
        if case.sha256 == theirs:
            return Step(Action.LEAVE, case)
    if case.is_kept:
        return Step(Action.LEAVE, case)
    if case.may_be_kept and not case.sha256:
        return Step(Action.READ_SOURCE, case, "it may have a copy elsewhere")
    if case.occupant is None:
        return Step(Action.COPY, case, "it has no copy")
    if are_files and case.written and not theirs:
        return Step(Action.READ_TARGET, case, "its name is taken")
    if there and are_files and (own := next((one for one in case.written if one.sha256 == theirs), None)):
        return _over_our_own(case, own, inspected)
    if there and any(one.sha256 == case.sha256 and one.stat[1:3] == there.stat[1:3] for one in case.written):
        return Step(Action.HOLD, case, "its copy on storage has rotted; `ingestd repair` mends that")
    if case.occupant.has_another_case:
        return Step(Action.KEEP_ASIDE, case, "storage cannot tell its name from one in another letter case")
    return Step(Action.KEEP_ASIDE, case, "storage has another file under that name")


def _over_our_own(case: FileCase, own: Receipt, inspected: tuple[Inspected, Inspected] | None) -> Step:
    """The file has other bytes than when we copied it. Only an edit or growth may take the copy's name."""
    stat, has_its_size = case.entry.stat, case.entry.stat.size == own.size_bytes
    if case.has_rotted or (has_its_size and stat.mtime_ns == own.mtime_ns and not case.is_vouched_for):
        return Step(Action.HOLD, case, "it has rotted on the PC, and the copy on storage is the sound one")
    if has_its_size and case.role is Role.IMAGE and not case.is_vouched_for:
        return Step(Action.HOLD, case, _UNJUDGED)
    source, target = inspected or (Inspected(), Inspected())
    was_damaged = is_flawed(own) or case.target in target.damaged
    if (case.has_flaws or stat.path in source.damaged) and not was_damaged:
        return Step(Action.KEEP_ASIDE, case, "it is damaged now, and the copy on storage is not")
    return Step(Action.REPLACE, case, "it has been edited")


def is_flawed(receipt: Receipt) -> bool:
    return any(flaw.severity is not NOTE for flaw in receipt.flaws or ())


def place_aside(target: str, experiment: str | None, day: date, taken: Collection[str]) -> str:
    """Where to keep what cannot have the name `target`: in a dated folder beside it.

    One file of the folder `experiment` goes beside that, and not into a folder of the same name, which a scan
    would take for a broken experiment.
    """
    beside, rest = parent(target), last_name(target)
    if experiment:
        beside, rest = parent(experiment), f"{last_name(experiment)} files/{within(target, experiment)}"
    places = (joined(beside, f"{dated(ASIDE, day, number)}/{rest}") for number in count(1))
    return next(place for place in places if place not in taken)
