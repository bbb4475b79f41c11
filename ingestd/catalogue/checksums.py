"""What the scrub reads from the catalogue, and writes to it."""

from __future__ import annotations

import os
from collections.abc import Sequence
from datetime import UTC, datetime
from hashlib import sha256
from typing import Any

from sqlalchemy import Connection, exists, func, select, update

from ingestd.catalogue import outbox, presence, verdicts
from ingestd.catalogue import tables as t
from ingestd.catalogue.types import Record
from ingestd.model import State
from ingestd.text import storable

e, f = t.experiments.c, t.files.c

# A broken experiment gets no first checksum: that would make its repair look like damage.
_SCRUBBABLE = e.gone_at.is_(None) & (
    e.state.in_([state.value for state in verdicts.WHOLE])
    | ((e.state == State.BROKEN.value) & exists().where(f.experiment_id == e.id, f.sha256.is_not(None)))
)


def due(
    db: Connection, root_id: int, quiet_since: datetime, before: datetime, skip: Sequence[int]
) -> Sequence[Record]:
    """The next few experiments that were last scrubbed before `before`; the never scrubbed first."""
    query = select(t.experiments).where(
        e.root_id == root_id, _SCRUBBABLE, e.changed_at <= quiet_since, e.id.not_in(skip)
    )
    never = db.execute(query.where(e.scrubbed_at.is_(None)).limit(50)).all()
    return never or db.execute(query.where(e.scrubbed_at < before).order_by(e.scrubbed_at).limit(50)).all()


def bytes_due(db: Connection, root_id: int, before: datetime) -> int:
    query = select(func.sum(e.size_bytes)).where(e.root_id == root_id, _SCRUBBABLE)
    return int(db.scalar(query.where(e.scrubbed_at.is_(None) | (e.scrubbed_at < before))) or 0)


def files_of(db: Connection, experiment_id: int) -> Sequence[Record]:
    return sorted(
        db.execute(select(t.files).where(f.experiment_id == experiment_id)), key=lambda row: row.path
    )


def record(
    db: Connection, experiment_id: int, digests: Sequence[tuple[Record, str]], priority: verdicts.Priority
) -> None:
    """Store these files' checksums. A first one is never replaced; another is kept beside it."""
    row = db.execute(select(t.experiments).where(e.id == experiment_id).with_for_update()).first()
    now, news = datetime.now(UTC), False
    for file, digest in digests:
        values: dict[str, Any] = {
            "verified_at": now,
            "found_sha256": None if file.sha256 in (None, digest) else digest,
        }
        if file.sha256 is None:
            values |= {"sha256": digest, "hashed_at": now}
        same = (
            f.size_bytes == file.size_bytes,
            f.mtime_ns == file.mtime_ns,
            f.sha256.is_not_distinct_from(file.sha256),
        )
        db.execute(
            update(t.files).where(f.experiment_id == experiment_id, f.path == file.path, *same).values(values)
        )
        news = news or values["found_sha256"] != file.found_sha256
    if news and row is not None:
        db.execute(update(t.experiments).where(e.id == row.id).values(content_sha256=None))
        if row.state == row.verdict != State.MISSING:  # otherwise the next verdict takes it up
            verdicts.restate(db, row, priority)


def finish(
    db: Connection,
    scrubbed: Record,
    digests: Sequence[tuple[Record, str]],
    inodes: int | None,
    priority: verdicts.Priority,
) -> list[str]:
    """These are the last of its files. Return all that no longer match.

    With no `inodes` it is never called safe to delete.
    """
    record(db, scrubbed.id, digests, priority)
    files = files_of(db, scrubbed.id)
    damaged = [file.path for file in files if file.found_sha256]
    content = None
    if files and not damaged and all(file.sha256 and file.verified_at for file in files):
        # A lone file is the same under any name; in a folder, the names are part of the content.
        lines = sorted(
            file.sha256.encode() + os.fsencode(f"  {file.path}" * scrubbed.is_folder) for file in files
        )
        content = (
            files[0].sha256
            if len(files) == 1 and not scrubbed.is_folder
            else sha256(b"\n".join(lines)).hexdigest()
        )
    unchanged = update(t.experiments).where(e.id == scrubbed.id, e.stamp.is_not_distinct_from(scrubbed.stamp))
    db.execute(
        unchanged.values(
            scrubbed_at=datetime.now(UTC), content_sha256=content, inodes=inodes, scrub_error=None
        )
    )
    return damaged


def doubt(db: Connection, experiment_id: int) -> None:
    """Its files are not as the catalogue has them, so it is no safe copy."""
    db.execute(update(t.experiments).where(e.id == experiment_id).values(presence.UNSCRUBBED))


def fail(db: Connection, row: Record, reason: str) -> None:
    """A copy that cannot be read is no safe copy."""
    db.execute(update(t.experiments).where(e.id == row.id).values(content_sha256=None, scrub_error=reason))
    if row.scrub_error is None:
        details = outbox.about(row.path, row.instrument, row.operator) | {"reason": storable(reason)}
        outbox.post(db, [outbox.Alert(row.root_id, row.id, "scrub_failed", details)], datetime.now(UTC))
