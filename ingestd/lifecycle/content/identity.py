"""Which acquisition a reader has met at a path: the one that was there, or another under its name."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from datetime import datetime
from enum import Enum, auto

from ingestd.lifecycle.content.looks import Look, gone, images_after
from ingestd.lifecycle.facts import Copy
from ingestd.model import State
from ingestd.text import folders_above


class Identity(Enum):
    SAME = auto()
    DOUBTFUL = auto()  # the same, but with marks that must not be taken for its own
    UNCLEAR = auto()  # too little of it has settled
    OTHER = auto()


def marks_seen(copy: Copy, look: Look) -> dict[int, str]:
    """The marks of the images that this look has met, and where."""
    images = images_after(copy, look, look.inspection.kept.__contains__)
    return {image.mark: image.path for image in images if image.mark is not None}


def of(copy: Copy, look: Look, owners: Mapping[int, int]) -> Identity:
    """`owners` gives the acquisition of each mark that has been met before."""
    known = copy.experiment
    if known.acquisition_id is None or not (marks := marks_seen(copy, look)):
        return Identity.SAME
    own, had = known.acquisition_id, copy.marks
    # The same moment under the same name is the same image, even if its mark was once worked out otherwise.
    moments = {(image.path, image.acquired_at) for image in copy.images if image.acquired_at}
    again = (item for item in look.inspection.recordings if (item.path, item.acquired_at) in moments)
    owners = {mark: owners[mark] for mark in (*marks, *had) if mark in owners} | {
        item.mark: own for item in again if item.mark is not None
    }
    if all(owners.get(mark) == own for mark in marks):
        return Identity.SAME
    # A processed image can be made again, with a new id.
    before = {item.path for item in copy.images if item.kind == "raw" and owners.get(item.mark or 0) == own}
    overwritten = {path for mark, path in marks.items() if path in before and owners.get(mark) != own}
    if not overwritten and own in map(owners.get, marks):
        return Identity.SAME
    # Rot can hit the start time too. It keeps size and mtime, and the checksum will tell.
    stats = {(file.path, file.size_bytes, file.mtime_ns) for file in copy.files if file.sha256}
    images = overwritten or set(marks.values())
    theirs = (file for file in look.files if not images.isdisjoint([file.path, *folders_above(file.path)]))
    unmoved = all((file.path, file.size, file.mtime_ns) in stats for file in theirs)
    strange = marks.keys() - had
    if (unmoved or not strange) and copy.checksums and owners.keys().isdisjoint(strange):
        return Identity.DOUBTFUL
    return Identity.UNCLEAR if look.partial and not overwritten else Identity.OTHER


def is_displaced(copy: Copy, look: Look) -> bool:
    """By another acquisition. Before a verdict, one that keeps some of its images is only retaken in part."""
    known, had = copy.experiment, copy.marks
    return bool(known.verdict or (known.is_folder and had and had.isdisjoint(marks_seen(copy, look))))


def marks_of_newcomer(old: Copy, look: Look, owners: Mapping[int, int]) -> list[int]:
    """A run that is being written over another lies beside what is left of that one."""
    return [mark for mark in marks_seen(old, look) if owners.get(mark) != old.experiment.acquisition_id]


def acquisition(
    marks: Iterable[int], owners: Mapping[int, int], runs: Mapping[tuple[int, int], int]
) -> int | None:
    """Any shared image makes a twin, so a run is known in any part and at any length.

    `runs` says, by id and acquisition, how many of the marks each has: a merged one has those of several.
    """
    votes = Counter(owners[mark] for mark in marks if mark in owners)
    for (_, id), shared in runs.items():
        votes[id] = max(votes[id], shared)
    return min(votes, key=lambda id: (-votes[id], id), default=None)


def put_off(copy: Copy, look: Look) -> Copy:
    return copy.with_(state=State.ARRIVING, waiting_for=look.waiting_for, gone_at=None, held_at=None)


def displaced(copy: Copy, now: datetime) -> Copy:
    """Its name is another's now. It is gone, like any other, and makes room under a name of its own."""
    known = copy.experiment
    copy = copy.noting(now, "replaced", f"another acquisition took the name {known.path}")
    size = sum(file.size_bytes for file in copy.files)  # its row has the newcomer's by now
    return copy._replace(experiment=gone(known, now)).with_(
        path=known.path + known.when_displaced, size_bytes=size
    )
