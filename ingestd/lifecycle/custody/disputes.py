"""What is wrong with a copy only when it is held against its twins: other bytes, or fewer files."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from ingestd.findings import Finding, condensed, some
from ingestd.lifecycle.content import evidence
from ingestd.lifecycle.custody import holdings
from ingestd.lifecycle.custody.grades import Grade, changes_since, differ, grade
from ingestd.lifecycle.custody.holdings import Holding
from ingestd.lifecycle.custody.matching import match
from ingestd.lifecycle.facts import Context, Copy, Departed, Fate, File, Reason, once_per_copy
from ingestd.model import Role
from ingestd.text import storable


def differences(copy: Copy, twins: Sequence[Copy]) -> tuple[Finding, ...]:
    """`copies_differ` for each file that a twin has with other bytes, unless the twin's is the one at fault.

    A majority is no evidence: a backup repeats the damage of the copy that it was made from.
    """
    found: dict[str, Finding] = {}
    for twin in twins:
        for file, theirs in _disputed(copy, twin):
            if any(file.sha256 in _accepted(one) for one in twins) and theirs.sha256 not in _accepted(twin):
                continue  # a person has vouched for these very bytes, in a third copy
            where = f"{twin.place}{'' if twin.is_present and not theirs.has_left else ', which is gone,'}"
            message = f"has the SHA-256 {file.sha256}, and in {where} it has {theirs.sha256}"
            found.setdefault(file.path, Finding.of(evidence.DIFFER, storable(file.path), storable(message)))
    return condensed(found.values())


@once_per_copy
def _accepted(copy: Copy) -> set[str]:
    return {item.sha256 for item in copy.checksums if item.reason is Reason.ACCEPTED}


def _disputed(copy: Copy, twin: Copy) -> Iterator[tuple[Holding, Holding]]:
    shared = {file.sha256 for file in twin.files}
    paths = {f.path for f in copy.content if f.sha256 and f.sha256 not in shared and not f.is_early}
    if not (paths and twin.checksums):
        return
    # A folder with another name may have been made by filtering this one. It is a copy if an image is equal.
    if copy.name != twin.name:
        images = [file for file in copy.files if file.role is Role.IMAGE]
        shares_an_image = any(file.sha256 and file.sha256 in shared for file in images)
        paths &= {file.path for file in images} if shares_an_image else set()
    unfinished = {file.path for file in twin.files if file.is_early and twin.is_present}
    files = [file for file in holdings.of(copy) if file.path in paths] if paths else []
    matches = match(files, [twin]) if files else {}
    for file in files:
        for _, theirs, _ in matches[file.path]:
            if differ(file, theirs) and theirs.path not in unfinished and not _is_cleared(file, theirs):
                yield file, theirs


def _is_cleared(file: Holding, theirs: Holding) -> bool:
    """Whether something other than damage to `file` explains why the two differ."""
    right, their_changes = evidence.reference(file.history), changes_since(theirs.history, file.sha256)
    is_metadata = file.role is Role.METADATA
    return (
        file.has_rotted  # which has a finding of its own
        or (right is not None and right.reason is Reason.ACCEPTED)
        or _is_faulted(theirs) > _is_faulted(file)
        or changes_since(file.history, theirs.sha256) is not None  # the twin has not caught up yet
        or (their_changes is not None and Reason.REPAIRED not in their_changes)  # this copy has not
        or (is_metadata and _is_of_a_longer_run(file, theirs))
    )


def _is_faulted(file: Holding) -> bool:
    """Whether its checksum is of damaged bytes. A mended file keeps that checksum until it is read."""
    return file.is_damaged or (
        not file.is_read and any(i.reason is Reason.DOUBTED for i in file.history[-1:])
    )


def _is_of_a_longer_run(file: Holding, theirs: Holding) -> bool:
    is_accepted = any(item.reason is Reason.ACCEPTED for item in theirs.history[-1:])
    return not is_accepted and Grade.SUPERSEDED in (grade(file, theirs), grade(theirs, file))


class Shortfall(NamedTuple):
    finding: Finding | None = None
    check_at: datetime | None = None  # when it will be one, unless the rest arrives


def shortfall(copy: Copy, others: Sequence[Copy], context: Context) -> Shortfall:
    """`copy_incomplete`, if this copy on storage lacks primary files of a twin and both have stopped growing.

    A transfer that died between two files leaves a run that looks whole, only shorter.
    """
    known, is_told = copy.experiment, bool(evidence.paths_with(copy, evidence.INCOMPLETE))
    if not (copy.root.storage and known.is_folder and known.acquisition_id):
        return Shortfall()
    if any(problem.code != evidence.INCOMPLETE for problem in copy.problems):
        return Shortfall()  # the advice on those names the whole copy already
    if not is_told and any(row.is_sought for row in copy.departed):
        return Shortfall(check_at=context.now + _grace(context))  # what it has just lost may be told as that
    deadlines = []
    for twin in others:
        is_twin = twin.experiment.is_folder and twin.experiment.acquisition_id == known.acquisition_id
        is_finished = twin.is_judged and twin.is_watched and not twin.is_being_wiped
        # Once it is told, only the files' arrival ends it: not the twin's growth, and not its loss.
        if not (is_twin and (is_finished or is_told) and (lacking := _lacking(copy, twin, others))):
            continue
        if is_told or (due := _due_at(copy, twin, context)) <= context.now:
            count = f"{len(lacking):,} file{'s' * (len(lacking) > 1)}"
            message = f"lacks {count} of {twin.place}: {some(lacking, shown=3)}"
            return Shortfall(Finding.of(evidence.INCOMPLETE, ".", storable(message)))
        deadlines.append(due)
    return Shortfall(check_at=min(deadlines, default=None))


def _grace(context: Context) -> timedelta:
    return timedelta(seconds=0 if context.at_once else context.config.watch.grace_seconds)


def _due_at(copy: Copy, twin: Copy, context: Context) -> datetime:
    now, grace = context.now, _grace(context)
    # A time that lies ahead was stored under a wrong clock.
    changes = [one.experiment.changed_at for one in (copy, twin) if one.experiment.changed_at <= now]
    return max([*(at + grace for at in changes), twin.experiment.due_until or now])


def _lacking(copy: Copy, twin: Copy, others: Sequence[Copy]) -> list[str]:
    """The twin's primary files that this copy lacks, unless another part of a split run has them."""
    slots = {file.slot for file in copy.files if file.is_primary} - {None}
    rows = [row for row in twin.departed if row.fate is Fate.LOST]
    theirs: list[File | Departed] = [*(twin.files if twin.is_present else ()), *rows]
    if not (paths := {one.path for one in theirs if one.is_primary and one.slot not in slots}):
        return []
    known = {file.path: file for file in (*holdings.of(twin), *holdings.of_departed(twin, rows))}
    images = {file.slot for file in copy.files if file.role is Role.IMAGE} - {None}
    beside = (one for one in others if one.root.id == copy.root.id and one.is_present)
    neighbours = [copy, *(one for one in beside if images.isdisjoint(file.slot for file in one.files))]
    matches = match([known[path] for path in paths], neighbours, [file.name for file in known.values()])
    return sorted(path for path in paths if all(one.candidate.has_left for one in matches[path]))
