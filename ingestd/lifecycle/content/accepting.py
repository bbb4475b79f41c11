"""A person's word that a file's new bytes are the right ones."""

from __future__ import annotations

from collections.abc import Collection
from datetime import datetime

from ingestd.errors import Refusal
from ingestd.lifecycle.content import checksums, evidence
from ingestd.lifecycle.facts import Copy, File, Reason
from ingestd.text import storable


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


def chosen(copy: Copy, inside: str | None) -> list[str]:
    """The files that a person means to accept, by naming the experiment or a path `inside` it."""
    paths = [
        file.path for file in _questioned(copy) if inside is None or f"{file.path}/".startswith(f"{inside}/")
    ]
    if not paths:
        place = f"{copy.place}/{inside}" if inside else copy.place
        raise Refusal(f"no checksum of {storable(place)} is in question, so there is nothing to accept")
    disputed = evidence.paths_with(copy, evidence.DIFFER) - evidence.paths_with(copy, evidence.EDITED)
    rotten = [
        f.path for f in copy.files if f.path in paths and (f.found_sha256 or storable(f.path) in disputed)
    ]
    if rotten and (meant := [path for path in paths if path not in rotten]):
        raise Refusal(
            f"{storable(rotten[0])} may have rotted, and would be accepted with the rest; "
            f"name each file, such as {storable(f'{copy.folder}/{meant[0]}')}"
        )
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
