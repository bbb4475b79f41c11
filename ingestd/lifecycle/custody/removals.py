"""Files that leave an experiment which stays. What is left can look whole, so only the catalogue can tell."""

from __future__ import annotations

from collections.abc import Sequence

from ingestd.findings import Finding
from ingestd.lifecycle.content import evidence
from ingestd.lifecycle.facts import WHOLE, Copy, Departed, Excuse, Fate
from ingestd.model import Role
from ingestd.text import folders_holding, storable


def without_returned(copy: Copy) -> Copy:
    """A file that is back at its path is held to its old checksums there, and so is no longer departed."""
    there = _paths(copy) if copy.departed else set()
    return copy._replace(departed=tuple(row for row in copy.departed if row.path not in there))


def _paths(copy: Copy) -> set[str]:
    paths = {file.path for file in copy.files}
    return paths | folders_holding(paths)


def long_there(copy: Copy) -> list[str]:
    """The files that lay beside the others at the last verdict, and so are not one of those, renamed.

    A look that puts the verdict off only adds files. After one, a file is old only if it has an old checksum.
    """
    is_as_judged = copy.experiment.waiting_for is None
    return [file.path for file in copy.files if is_as_judged or (file.sha256 and not file.is_early)]


def missed(copy: Copy) -> list[Departed]:
    """The lost files that people must hear of at once. Others are a line in the daily summary.

    Those are the primary ones. On storage, so is any shard of an image that stays, since a viewer shows the
    gap as black.
    """
    lost = [row for row in copy.departed if row.fate is Fate.LOST]
    there = _paths(copy) if lost and copy.root.storage and copy.is_present else set()
    return [row for row in lost if row.is_primary or (row.role is Role.IMAGE and row.image in there)]


def with_findings(copy: Copy) -> Copy:
    """The experiment with `image_removed` for each missed file, or once for an image that has gone whole."""
    others = [item for item in copy.findings if item.code != evidence.REMOVED]
    rows = sorted(missed(copy), key=lambda row: (-row.left_at.timestamp(), row.path))
    if not rows:
        return copy._replace(findings=tuple(others))
    there = _paths(copy)
    # None is folded into a count, since a restore must bring each of them back.
    paths = dict.fromkeys(row.path if row.image is None or row.image in there else row.image for row in rows)
    found = (
        Finding.of(evidence.REMOVED, storable(p), "was part of the experiment, and is gone") for p in paths
    )
    return copy._replace(findings=(*others, *found)).with_(excuse=None)


def with_excuse(before: Copy, after: Copy, left: Sequence[Departed]) -> Copy:
    """Say whether somebody is deleting this copy, so that what a reader misses in it is no news.

    That starts when a whole copy loses files that are kept elsewhere, which on storage means in an archive.
    It ends when anything is written to it.
    """
    known, stats = before.experiment, {file.path: file.stat[:3] for file in before.files}
    is_written = any(stats.get(file.path) != file.stat[:3] for file in after.content)
    is_written |= known.waiting_for is not None and any(file.rewritten for file in after.content)
    was_whole = known.verdict in WHOLE and evidence.shape_of(before.files, known.is_folder) == known.shape
    content = [row for row in left if row.role is not Role.OTHER]
    is_covered = any(row.is_primary for row in content) or all(row.fate is not Fate.LOST for row in content)
    may_go = not after.root.storage or all(row.is_archived for row in content)
    begins = was_whole and bool(content) and is_covered
    if (before.is_being_wiped or begins) and may_go and not (is_written or missed(after)):
        return after.with_(excuse=Excuse.ARCHIVED if after.root.storage else Excuse.WIPED)
    return after.with_(excuse=None)
