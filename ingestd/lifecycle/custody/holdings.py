"""A file as the custody rules see it: one plain value, whichever experiment it lies in or has left."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ingestd.lifecycle.content import evidence
from ingestd.lifecycle.facts import Checksum, Copy, Departed, Reason, once_per_copy
from ingestd.model import ImageFacts, Role
from ingestd.text import composed, storable


class Holding(NamedTuple):
    path: str  # within its experiment; a lone file's own name
    size_bytes: int
    mtime_ns: int = 0
    role: Role = Role.IMAGE
    slot: int | None = None
    is_primary: bool = True
    stands_alone: bool = True
    sha256: str | None = None  # of the bytes that it ought to have
    history: Sequence[Checksum] = ()
    is_read: bool = False  # since it was last touched
    can_be_read: bool = True  # a broken experiment gets no first checksums
    is_damaged: bool = False  # to a reader
    has_rotted: bool = False  # it has other bytes than `sha256`
    is_disputed: bool = False  # it has the finding `copies_differ`
    may_be_mended: bool = False  # its checksum was in doubt, and it has been written anew since
    image: ImageFacts | None = None  # its frame and planes, if it is a whole image that can be read
    describes_bytes: int = 0  # of metadata: the size of the images that it describes
    has_left: bool = False

    @property
    def name(self) -> str:
        return composed(self.path)


@once_per_copy
def of(copy: Copy) -> list[Holding]:
    """The experiment's files, as they were last seen."""
    histories, images = evidence.histories(copy), {image.path: image for image in copy.images}
    faulted, disputed = evidence.faulted(copy), evidence.paths_with(copy, evidence.DIFFER)
    described, is_broken = evidence.image_bytes(copy), copy.is_judged and evidence.is_unsound(copy)
    found = []
    for file in copy.files:
        name, history = storable(file.path), histories.get(file.path, [])
        was_in_doubt = name in disputed or (bool(history) and history[-1].reason is Reason.DOUBTED)
        found.append(
            Holding(
                *(file.path, file.size_bytes, file.mtime_ns, file.role),
                slot=file.slot,
                is_primary=file.is_primary,
                stands_alone=file.stands_alone,
                sha256=file.sha256,
                history=history,
                is_read=file.verified_at is not None,
                can_be_read=bool(history) or not is_broken,
                is_damaged=name in faulted,
                has_rotted=file.found_sha256 is not None,
                is_disputed=name in disputed,
                may_be_mended=was_in_doubt and file.rewritten,
                image=images.get(file.path),
                describes_bytes=described.get(file.path, 0),
            )
        )
    return found


def of_departed(copy: Copy, rows: Sequence[Departed]) -> list[Holding]:
    """These files that have left the experiment, each as it was `worth_keeping` then."""
    histories = evidence.histories(copy) if rows else {}
    return [
        Holding(
            *(row.path, row.size_bytes, row.mtime_ns, row.role),
            slot=row.slot,
            is_primary=row.is_primary,
            stands_alone=row.stands_alone,
            sha256=row.sha256,
            history=histories.get(row.path, ()),
            is_read=row.sha256 is not None,
            is_damaged=row.is_damaged,
            has_left=True,
        )
        for row in rows
    ]


def worth_keeping(file: Holding, before_edits: bool = False) -> Holding:
    """The bytes that a copy of this file should have. Of a cut file, those are the bytes before the cut.

    The result `is_damaged` only if the file was never whole at its present length. `before_edits` goes back
    past an edit on storage too, for advice on how to undo one.
    """
    file = file._replace(has_rotted=False) if file.has_rotted else file
    history = [item for item in file.history if not (before_edits and item.reason is Reason.OVERWRITTEN)]
    if not file.is_damaged:
        was = evidence.reference(history) if len(history) < len(file.history) else None
        return file._replace(sha256=was.sha256, size_bytes=was.size_bytes) if was else file
    if (sound := _last_sound(history)) is None:
        return file
    has_grown = sound.size_bytes < file.size_bytes
    if has_grown and file.image:  # the older bytes lack some of its planes
        return file
    return file._replace(sha256=sound.sha256, size_bytes=sound.size_bytes, is_damaged=has_grown)


def _last_sound(history: Sequence[Checksum]) -> Checksum | None:
    """The latest bytes that a reader has examined, and that nothing has found fault with."""
    faulty = {item.sha256 for item in history if item.reason in (Reason.DOUBTED, Reason.MISMATCH)}
    examined = (item for item in reversed(history) if item.reason is not Reason.UNCHECKED)
    return next((item for item in examined if item.sha256 not in faulty), None)
