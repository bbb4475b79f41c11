"""Experiments that appear, change and move."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple, Protocol

from sqlalchemy import ColumnElement, Connection, Text, case, delete, select, type_coerce, update

from ingestd.catalogue import bulk
from ingestd.catalogue import tables as t
from ingestd.catalogue.contents import note
from ingestd.catalogue.types import Record
from ingestd.findings import TRANSIENT_CODES
from ingestd.model import State
from ingestd.text import storable, unescape_path

e = t.experiments.c

UNSCRUBBED = dict.fromkeys(("scrubbed_at", "content_sha256", "inodes"))
_EXPECTED = (e.state != State.MISSING.value) & e.held_at.is_(None)


class Seen(Protocol):
    @property
    def path(self) -> str: ...
    @property
    def format(self) -> str: ...
    @property
    def is_folder(self) -> bool: ...
    @property
    def stamp(self) -> int: ...
    @property
    def signature(self) -> int: ...
    @property
    def size(self) -> int: ...


class Undecided(NamedTuple):
    path: str
    format: str
    is_folder: bool
    stamp: int | None
    changed_at: datetime


def known(db: Connection, root_id: int) -> dict[str, int | None]:
    """The stamps of what should be under the root. None for what was last found absent."""
    # As plain text: converting each of very many paths would take longer than the query.
    query = select(type_coerce(e.path, Text), case((e.gone_at.is_(None), e.stamp)))
    stamps: dict[str, int | None] = {}
    for rows in db.execute(
        query.where(e.root_id == root_id, _EXPECTED).execution_options(yield_per=5000)
    ).partitions():
        stamps.update(rows)
    stamps |= {unescape_path(path): stamps.pop(path) for path in list(stamps) if "\\" in path}
    foreign = t.passed_over.c
    stamps.update(db.execute(select(foreign.path, foreign.stamp).where(foreign.root_id == root_id)).all())
    return stamps


def undecided(db: Connection, root_id: int) -> list[Undecided]:
    """What is still arriving, or could not be read the last time."""
    f = t.findings.c
    unread = select(f.experiment_id).where(f.code.in_(TRANSIENT_CODES), f.resolved_at.is_(None))
    query = select(*(e[name] for name in Undecided._fields)).where(
        e.root_id == root_id, _EXPECTED, e.gone_at.is_(None)
    )
    query = query.where((e.state == State.ARRIVING.value) | e.id.in_(unread))
    return [Undecided(*row) for row in db.execute(query.execution_options(yield_per=5000))]


def expects_data(db: Connection, root_id: int) -> bool:
    return db.scalar(select(e.id).where(e.root_id == root_id, _EXPECTED).limit(1)) is not None


def locked(db: Connection, root_id: int, paths: Sequence[str]) -> Iterator[Record]:
    for part in bulk.slices(paths):
        yield from db.execute(
            select(t.experiments).where(e.root_id == root_id, e.path.in_(part)).with_for_update()
        ).all()


def _insert(db: Connection, root_id: int, new: Sequence[Seen], now: datetime) -> None:
    names = ("root_id", "path", "format", "is_folder", "stamp", "signature", "size_bytes")
    rows = [
        (
            root_id,
            s.path,
            s.format,
            s.is_folder,
            s.stamp,
            s.signature,
            s.size,
            State.ARRIVING.value,
            0,
            now,
            now,
        )
        for s in new
    ]
    bulk.insert(db, t.experiments, (*names, "state", "version", "first_seen_at", "changed_at"), rows)
    # A folder that was safe to delete now holds something that may have no copy.
    for part in bulk.slices(sorted({folder for seen in new for folder in folders_above(seen.path)})):
        db.execute(update(t.experiments).where(e.root_id == root_id, e.path.in_(part)).values(UNSCRUBBED))


def folders_above(path: str) -> list[str]:
    parts = [] if path == "." else path.split("/")
    return ["/".join(parts[:count]) or "." for count in range(len(parts))]


def arriving(db: Connection, root_id: int, sightings: Sequence[Seen]) -> None:
    now = datetime.now(UTC)
    new = {seen.path: seen for seen in sightings}
    changes = []
    for row in locked(db, root_id, list(new)):
        seen = new.pop(row.path)
        signature = row.signature if row.verdict else seen.signature
        # A folder that shrinks may be being wiped, and then it matters what it held.
        held = (
            (row.content_sha256, row.inodes) if row.is_folder and seen.size < row.size_bytes else (None, None)
        )
        changes.append(
            (State.ARRIVING.value, seen.stamp, signature, seen.size, now, None, None, None, *held, row.id)
        )
    names = ("state", "stamp", "signature", "size_bytes", "changed_at", "gone_at", "held_at", *UNSCRUBBED)
    bulk.update(db, t.experiments, names, changes)
    _insert(db, root_id, list(new.values()), now)


def rows_for(db: Connection, root_id: int, listings: Sequence[Seen], now: datetime) -> list[Record]:
    """Each one's row, locked. One never judged before takes over the row of a twin that has vanished."""
    paths = [listing.path for listing in listings]
    rows = {row.path: row for row in locked(db, root_id, paths)}
    if new := [listing for listing in listings if listing.path not in rows]:
        _insert(db, root_id, new, now)
        rows |= {row.path: row for row in locked(db, root_id, [listing.path for listing in new])}
    unjudged = [listing for listing in listings if not rows[listing.path].verdict and listing.size]
    vanished = select(t.experiments).where(e.gone_at.is_not(None), e.verdict.is_not(None))
    signatures = [listing.signature for listing in unjudged]
    for old in db.execute(
        vanished.where(e.signature.in_(signatures)).order_by(e.gone_at.desc()).with_for_update()
    ).all():
        if twin := likeliest(old, [listing for listing in unjudged if listing.signature == old.signature]):
            unjudged.remove(twin)
            move(db, old, rows[twin.path], now)
            (rows[twin.path],) = locked(db, root_id, [twin.path])
    return [rows[path] for path in paths]


def likeliest(old: Record, twins: Sequence[Any]) -> Any:
    name = old.path.rpartition("/")[2]
    return min(twins, key=lambda twin: twin.path.rpartition("/")[2] != name, default=None)


def move(db: Connection, old: Record, twin: Record, now: datetime) -> None:
    """The old row, with its history, checksums and jobs, takes its twin's place."""
    j = t.jobs.c
    standing = select(j.id).where(
        j.experiment_id == old.id, j.version == old.version, j.cancelled_by.is_distinct_from("ingestd")
    )
    if not db.scalar(standing):  # the new root's rules may convert what the old one's did not
        theirs = update(t.jobs).where(j.experiment_id == twin.id, j.version == twin.version)
        db.execute(theirs.values(experiment_id=old.id, version=old.version))
    db.execute(delete(t.experiments).where(e.id == twin.id))
    place = {
        "root_id": twin.root_id,
        "path": twin.path,
        "stamp": twin.stamp,
        "state": twin.state,
        "changed_at": now,
    }
    db.execute(
        update(t.experiments).where(e.id == old.id).values(**place, gone_at=None, held_at=None, **UNSCRUBBED)
    )
    db.execute(update(t.files).where(t.files.c.experiment_id == old.id).values(verified_at=None))
    if not old.is_folder:
        before, after = (row.path.rpartition("/")[2] for row in (old, twin))
        for table in (t.files, t.recordings, t.findings):
            spell = storable if table is t.findings else str
            renamed = update(table).where(table.c.experiment_id == old.id, table.c.path == spell(before))
            db.execute(renamed.values(path=spell(after)))
    root = db.scalar(select(t.roots.c.name).where(t.roots.c.id == old.root_id))
    note(db, old.id, now, "moved", f"from {root}/{old.path}")


def pass_over(db: Connection, root_id: int, foreign: Sequence[Seen]) -> None:
    """Remember files that only look like ours, so that they are not opened again."""
    for part in bulk.slices([seen.path for seen in foreign]):
        db.execute(
            delete(t.passed_over).where(t.passed_over.c.root_id == root_id, t.passed_over.c.path.in_(part))
        )
        db.execute(delete(t.experiments).where(e.root_id == root_id, e.path.in_(part), e.verdict.is_(None)))
    bulk.insert(
        db, t.passed_over, ("root_id", "path", "stamp"), [(root_id, s.path, s.stamp) for s in foreign]
    )


def was_judged(db: Connection, root_id: int, path: str) -> bool:
    return db.scalar(select(e.verdict).where(e.root_id == root_id, e.path == path)) is not None


def cancel_jobs(db: Connection, which: ColumnElement[bool], why: str, now: datetime) -> None:
    live = update(t.jobs).where(which, t.jobs.c.state.in_(("queued", "running")))
    db.execute(live.values(state="cancelled", cancelled_by="ingestd", error=why, finished_at=now))
