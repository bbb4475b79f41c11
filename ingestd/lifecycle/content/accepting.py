"""A person's word that a file's new bytes are the right ones."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Sequence
from datetime import datetime

from ingestd.errors import Refusal
from ingestd.lifecycle.content import checksums, evidence
from ingestd.lifecycle.facts import Copy, File, Reason
from ingestd.text import composed, storable


def _questioned(copy: Copy) -> list[File]:
    """The files whose bytes a person can `accept`."""
    named = {item.path for item in copy.findings if item.code in evidence.OF_CHECKSUMS}
    histories = evidence.histories(copy)
    return [
        file
        for file in copy.files
        if (history := histories.get(file.path))
        if storable(file.path) in named or history[-1].reason in (Reason.MISMATCH, Reason.OVERWRITTEN)
    ]


def chosen(copies: Sequence[Copy], inside: str | None) -> dict[int, list[str]]:
    """By experiment, the files that a person means to accept: all that are in question, or those `inside`.

    One word must not bless more than was meant. So it is refused for rot together with edits, and for both
    sides of a dispute.
    """
    meant = [
        (copy, file)
        for copy in copies
        for file in _questioned(copy)
        if inside is None or f"{file.path}/".startswith(f"{inside}/")
    ]
    places = {(copy.id, file.path): storable(f"{copy.folder}/{file.path}") for copy, file in meant}
    disputed = {
        (copy.id, path)
        for copy in copies
        for path in evidence.paths_with(copy, evidence.DIFFER) - evidence.paths_with(copy, evidence.EDITED)
    }
    rotten = {(c.id, f.path): f for c, f in meant if f.found_sha256 or (c.id, storable(f.path)) in disputed}
    if rotten and (edited := [key for key in places if key not in rotten]):
        raise Refusal(
            f"{places[next(iter(rotten))]} may have rotted, and would be accepted with the rest; "
            f"name each file, such as {places[edited[0]]}"
        )
    sides: dict[tuple[int | None, int | None, str], tuple[str | None, str]] = {}
    for copy, file in meant:
        own = file.found_sha256 or file.sha256, places[copy.id, file.path]
        other = sides.setdefault((copy.experiment.acquisition_id, file.slot, composed(file.path)), own)
        if other[0] != own[0]:
            raise Refusal(f"{other[1]} and {own[1]} differ, and only one can be right; name that one")
    paths: dict[int, list[str]] = defaultdict(list)
    for id, path in places:
        paths[id].append(path)
    return paths


def accepted(copy: Copy, paths: Collection[str], now: datetime) -> Copy:
    """A person says that the bytes which these files were last found to have are the right ones."""
    histories, files, added = evidence.histories(copy), [], []
    for file in copy.files:
        if file.path in paths:
            if file.verified_at is None or not copy.is_judged:
                raise Refusal(
                    f"{copy.place} has changed since it was last read; try again after its next scrub"
                )
            added.append(histories[file.path][-1]._replace(id=None, reason=Reason.ACCEPTED, hashed_at=now))
            file = evidence.with_history(file, [*histories[file.path], added[-1]])
        files.append(file)
    copy = copy._replace(files=tuple(files), checksums=(*copy.checksums, *added))
    detail = ", ".join(f"{item.path} as {item.sha256}" for item in added[:5])
    return checksums.summed(checksums.with_findings(copy)).noting(now, "accepted", detail)


def same_questions(twin: Copy, copy: Copy, paths: Collection[str]) -> list[str]:
    """The twin's files that are faulted for the very bytes which were accepted in `copy`."""
    digests, histories = {file.sha256 for file in copy.files if file.path in paths}, evidence.histories(twin)
    return [
        file.path
        for file in (_questioned(twin) if twin.is_judged else ())
        if file.verified_at and histories[file.path][-1].sha256 in digests
    ]
