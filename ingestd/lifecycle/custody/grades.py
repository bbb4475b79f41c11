"""The one answer to "does somebody else hold this file?", and to "is it the same file?".

`grade` compares two files, and `WORTH` says what each grade is good for. Every rule about losses, advice,
disputes and deleting goes by these two.
"""

from __future__ import annotations

from collections.abc import Sequence
from enum import StrEnum
from typing import NamedTuple

from ingestd.lifecycle.content import evidence
from ingestd.lifecycle.custody.holdings import Holding
from ingestd.lifecycle.facts import Checksum, Reason
from ingestd.model import ImageFacts, Role


class Grade(StrEnum):
    """How well a candidate stands for a file. The best comes first."""

    PROVEN = "proven"
    OUTGROWN = "outgrown"
    SUPERSEDED = "superseded"
    MENDS = "mends"
    PRESUMED = "presumed"
    DIFFERS = "differs"


class Trust(StrEnum):
    YES = "yes"
    WITH_A_CAUTION = "with a caution"
    UNTIL_READ = "until it is read"
    NO = "no"


class Worth(NamedTuple):
    meaning: str
    excuses_a_loss: Trust
    is_advised: Trust
    allows_deleting: Trust


YES, WITH_A_CAUTION, UNTIL_READ, NO = Trust

WORTH = {
    Grade.PROVEN: Worth("It has the same checksum.", YES, YES, YES),
    Grade.OUTGROWN: Worth(
        "It had that checksum, and has since grown, been repaired or been accepted.", YES, YES, NO
    ),
    Grade.SUPERSEDED: Worth(
        "It is the same metadata file of a longer run, or you accepted it when the two differed.",
        YES,
        YES,
        NO,
    ),
    Grade.MENDS: Worth(
        "Yours was never whole. It has the same name, width and height, and no fewer planes.",
        YES,
        WITH_A_CAUTION,
        NO,
    ),
    Grade.PRESUMED: Worth(
        "It has the same size, and one of the two has no checksum yet.", UNTIL_READ, WITH_A_CAUTION, NO
    ),
    Grade.DIFFERS: Worth("It has the same name and size, and another checksum.", NO, NO, NO),
}


def is_same_file(file: Holding, candidate: Holding) -> bool:
    """Whether the two are meant to be one file of an acquisition, whatever their bytes are.

    Files with slots go by those. A file with none, such as an image that is cut before its metadata, goes by
    its name, or by its size and mtime, which a rename keeps.
    """
    if file.slot is not None and candidate.slot is not None:
        return file.slot == candidate.slot
    return file.name == candidate.name or _looks(file) == _looks(candidate)


def _looks(file: Holding) -> tuple[int, int]:
    return file.size_bytes, file.mtime_ns


def grade(file: Holding, candidate: Holding) -> Grade | None:
    """How well `candidate` stands for `file`. None if it does not, and says nothing against it either."""
    if candidate.has_rotted or _would_go_unmissed(file, candidate):
        return None
    is_same = is_same_file(file, candidate)
    # Two shards can have equal bytes, and the one cannot fill the other's place. A whole image can.
    if file.sha256 and (is_same or file.stands_alone or file.name == candidate.name):
        if _is_proven(file, candidate):
            return Grade.PROVEN
        if _is_outgrown(file, candidate):
            return Grade.OUTGROWN
    if not is_same:
        return Grade.PRESUMED if file.stands_alone and _a_read_will_tell(file, candidate) else None
    if _is_superseded(file, candidate):
        return Grade.SUPERSEDED
    if _is_presumed(file, candidate):
        return Grade.PRESUMED
    if _mends(file, candidate):
        return Grade.MENDS
    return Grade.DIFFERS if differ(file, candidate) else None


def differ(file: Holding, candidate: Holding) -> bool:
    """A processed LSM image can have its source's slot and size, so the name must be the same too."""
    is_alike = (file.name, file.size_bytes) == (candidate.name, candidate.size_bytes)
    return is_alike and bool(file.sha256 and candidate.sha256) and file.sha256 != candidate.sha256


def _would_go_unmissed(file: Holding, candidate: Holding) -> bool:
    """Whether a raw image has been renamed into a derived file's place, where its loss would not alert."""
    is_demoted = file.is_primary and not candidate.is_primary
    return is_demoted and file.name.rpartition("/")[2] != candidate.name.rpartition("/")[2]


def _is_proven(file: Holding, candidate: Holding) -> bool:
    return candidate.sha256 == file.sha256 and candidate.is_read


def _a_read_will_tell(file: Holding, candidate: Holding) -> bool:
    """The candidate had the file's bytes and has been touched since, or is an unread stray of its size.

    A stray is an image that no reader has opened, such as an `.lsm` in a sample's folder.
    """
    if not file.sha256 or candidate.is_damaged:
        return False
    is_a_stray = candidate.stands_alone and candidate.role is Role.OTHER
    return candidate.sha256 == file.sha256 or (is_a_stray and _is_presumed(file, candidate))


def changes_since(history: Sequence[Checksum], sha256: str | None) -> list[Reason] | None:
    """Why a file has had other bytes since it rightly had these. None if it never had them."""
    right = [item for item in history if item.reason is not Reason.MISMATCH]
    places = [index for index, item in enumerate(right) if item.sha256 == sha256]
    return [item.reason for item in right[places[-1] + 1 :]] if places else None


def _is_outgrown(file: Holding, candidate: Holding) -> bool:
    if candidate.is_damaged or not (changes := changes_since(candidate.history, file.sha256)):
        return False
    # An edit on storage counts against the candidate only until somebody accepts it.
    last_doubt = next((one for one in reversed(changes) if one not in (Reason.GREW, Reason.REPAIRED)), None)
    return last_doubt in (None, Reason.ACCEPTED)


def _is_superseded(file: Holding, candidate: Holding) -> bool:
    own, theirs = evidence.reference(file.history), evidence.reference(candidate.history)
    if theirs and theirs.reason is Reason.ACCEPTED and differ(file, candidate):
        return file.is_disputed or (own is not None and own.hashed_at < theirs.hashed_at)
    if file.role is not Role.METADATA or candidate.is_damaged or (own and own.reason is Reason.EDITED):
        return False
    # A run that is being wiped has fewer images than its main file was written for.
    described = max(file.describes_bytes, own.extent or 0 if own else 0)
    return 0 < described < candidate.describes_bytes


def _is_presumed(file: Holding, candidate: Holding) -> bool:
    if file.size_bytes != candidate.size_bytes or candidate.is_damaged > file.is_damaged:
        return False
    if file.sha256 is None:  # no read can ever confirm this guess, so it takes more than the size
        return file.name == candidate.name or file.mtime_ns == candidate.mtime_ns
    may_have_it = candidate.sha256 in (None, file.sha256) or candidate.may_be_mended
    return may_have_it and candidate.can_be_read and not candidate.is_read


def _mends(file: Holding, candidate: Holding) -> bool:
    if not file.is_damaged or candidate.is_damaged or candidate.size_bytes < file.size_bytes:
        return False
    is_namesake = file.name.rpartition("/")[2] == candidate.name.rpartition("/")[2]
    return is_namesake and (file.image is None or _continues(file.image, candidate.image))


def _continues(image: ImageFacts, other: ImageFacts | None) -> bool:
    """Whether `other` can be the whole of `image`, which may have been copied while it was acquired."""
    return (
        other is not None
        and (image.kind, image.size_x, image.size_y, image.size_c)
        == (other.kind, other.size_x, other.size_y, other.size_c)
        and image.dtype in (None, other.dtype)
        and image.size_z <= other.size_z
        and image.size_t <= other.size_t
    )
