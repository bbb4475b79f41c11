"""Experiments that appear, move and vanish."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple, Protocol

from sqlalchemy import ColumnElement, Connection, delete, func, select, update

from ingestd.catalogue import bulk, outbox
from ingestd.catalogue import tables as t
from ingestd.catalogue.contents import note
from ingestd.catalogue.types import Record
from ingestd.findings import TRANSIENT_CODES
from ingestd.model import State
from ingestd.text import storable

e = t.experiments.c

MASS = 20  # so many gone at once are held for a person to confirm; so are
FEW = 5  # this many, if they are half of the root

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
    query = select(e.path, e.stamp, e.gone_at.is_(None)).where(e.root_id == root_id, _EXPECTED)
    rows = db.execute(query.execution_options(yield_per=5000))
    stamps = {path: stamp if present else None for path, stamp, present in rows}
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


def _at(db: Connection, root_id: int, paths: Sequence[str]) -> Iterator[Record]:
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


def arriving(db: Connection, root_id: int, sightings: Sequence[Seen]) -> None:
    now = datetime.now(UTC)
    new = {seen.path: seen for seen in sightings}
    changes = []
    for row in _at(db, root_id, list(new)):
        seen = new.pop(row.path)
        signature = row.signature if row.verdict else seen.signature
        changes.append((State.ARRIVING.value, seen.stamp, signature, seen.size, now, *[None] * 5, row.id))
    names = ("state", "stamp", "signature", "size_bytes", "changed_at", "gone_at", "held_at", *UNSCRUBBED)
    bulk.update(db, t.experiments, names, changes)
    _insert(db, root_id, list(new.values()), now)


def rows_for(db: Connection, root_id: int, listings: Sequence[Seen], now: datetime) -> list[Record]:
    """Each one's row, locked. One never judged before takes over the row of a twin that has vanished."""
    paths = [listing.path for listing in listings]
    rows = {row.path: row for row in _at(db, root_id, paths)}
    if new := [listing for listing in listings if listing.path not in rows]:
        _insert(db, root_id, new, now)
        rows |= {row.path: row for row in _at(db, root_id, [listing.path for listing in new])}
    unjudged = [listing for listing in listings if not rows[listing.path].verdict and listing.size]
    vanished = select(t.experiments).where(e.gone_at.is_not(None), e.verdict.is_not(None))
    signatures = [listing.signature for listing in unjudged]
    for old in db.execute(
        vanished.where(e.signature.in_(signatures)).order_by(e.gone_at.desc()).with_for_update()
    ).all():
        if twin := _likeliest(old, [listing for listing in unjudged if listing.signature == old.signature]):
            unjudged.remove(twin)
            _move(db, old, rows[twin.path], now)
            (rows[twin.path],) = _at(db, root_id, [twin.path])
    return [rows[path] for path in paths]


def _likeliest(old: Record, twins: Sequence[Any]) -> Any:
    name = old.path.rpartition("/")[2]
    return min(twins, key=lambda twin: twin.path.rpartition("/")[2] != name, default=None)


def _move(db: Connection, old: Record, twin: Record, now: datetime) -> None:
    """The old row, with its history, checksums and jobs, takes its twin's place."""
    db.execute(delete(t.experiments).where(e.id == twin.id))
    state = twin.state if old.verdict == State.MISSING or twin.state == State.ARRIVING else old.verdict
    place = {
        "root_id": twin.root_id,
        "path": twin.path,
        "stamp": twin.stamp,
        "state": state,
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


def absent(db: Connection, root_id: int, paths: Sequence[str]) -> None:
    """A first sign. It changes no state, but lets a twin elsewhere take the row over."""
    for part in bulk.slices(paths):
        marking = update(t.experiments).where(e.root_id == root_id, e.path.in_(part), e.gone_at.is_(None))
        db.execute(marking.values(gone_at=datetime.now(UTC)))


def gone(
    db: Connection, root_id: int, paths: Sequence[str], unmounted: bool, window_s: float
) -> tuple[int, int]:
    """Settle what has stayed absent, and count the missing and the held.

    A twin first seen within `window_s` before the absence is the same experiment, moved.
    """
    now, lost, wiped = datetime.now(UTC), [], []
    for part in bulk.slices(paths):
        db.execute(
            delete(t.passed_over).where(t.passed_over.c.root_id == root_id, t.passed_over.c.path.in_(part))
        )
    for row in _at(db, root_id, paths):
        since = (row.gone_at or now) - timedelta(seconds=window_s)
        if row.verdict is None or _absorbed(db, row):
            db.execute(delete(t.experiments).where(e.id == row.id))
        elif _has_safe_copy(db, row):
            wiped.append(row)
        elif row.size_bytes and (twin := _likeliest(row, db.execute(_newcomers(row, since)).all())):
            _move(db, row, twin, now)
        elif row.state != State.MISSING:
            lost.append(row)
    mark_missing(db, wiped, now, "a checksum-identical copy is on storage")
    counted = (
        select(func.count())
        .select_from(t.experiments)
        .where(e.root_id == root_id, e.state != State.MISSING.value)
    )
    total = db.scalar(counted.where(e.held_at.is_(None))) or 0 if len(lost) >= FEW else 0
    holding = bool(lost) and db.scalar(
        counted.where(e.gone_at.is_not(None), e.held_at > now - timedelta(minutes=10))
    )
    if lost and (unmounted or holding or len(lost) >= MASS or (len(lost) >= FEW and 2 * len(lost) >= total)):
        bulk.update(
            db, t.experiments, ("gone_at", "held_at"), [(row.gone_at or now, now, row.id) for row in lost]
        )
        if not holding:
            details = {"count": len(lost), "examples": [storable(row.path) for row in lost[:5]]}
            outbox.post(db, [outbox.Alert(root_id, None, "held", details)], now)
        return len(wiped), len(lost)
    mark_missing(db, lost, now)
    missing = [
        outbox.Alert(root_id, r.id, "missing", outbox.about(r.path, r.instrument, r.operator)) for r in lost
    ]
    outbox.post(db, missing, now)
    return len(wiped) + len(lost), 0


def _newcomers(row: Record, since: datetime) -> Any:
    same = select(t.experiments).where(e.signature == row.signature, e.id > row.id, e.gone_at.is_(None))
    # A copy that was already there when this one was first seen is no newcomer.
    settled = row.first_seen_at if row.checked_at is None else max(row.first_seen_at, row.checked_at)
    return same.where(e.first_seen_at >= max(since, settled)).with_for_update()


def _absorbed(db: Connection, row: Record) -> bool:
    """Whether it has become part of an experiment folder, as a lone file does when its main file comes."""
    parts = row.path.split("/")
    above = ["/".join(parts[:count]) or "." for count in range(len(parts))]
    owners = select(e.id, e.path).where(
        e.root_id == row.root_id, e.path.in_(above), e.is_folder, e.gone_at.is_(None)
    )
    return (
        row.format == "luxendo"
        and db.execute(owners.where(e.format == row.format, e.id > row.id)).first() is not None
    )


def _has_safe_copy(db: Connection, row: Record) -> bool:
    safe = t.safe_to_delete.c
    query = select(safe.copy_id).where(safe.experiment_id == row.id)
    if row.content_sha256 is None:
        return False
    # The view leaves out what is gone, so ask as if this one were still there.
    db.execute(update(t.experiments).where(e.id == row.id).values(gone_at=None))
    found = db.scalar(query) is not None
    db.execute(update(t.experiments).where(e.id == row.id).values(gone_at=row.gone_at))
    return found


def mark_missing(db: Connection, rows: Sequence[Record], now: datetime, detail: str | None = None) -> None:
    missing = State.MISSING.value
    names = ("state", "verdict", "gone_at", "held_at", "waiting_for", "acknowledged_at")
    bulk.update(
        db,
        t.experiments,
        names,
        [(missing, missing, row.gone_at or now, None, None, now if detail else None, row.id) for row in rows],
    )
    bulk.insert(
        db,
        t.history,
        ("experiment_id", "happened_at", "kind", "detail"),
        [(r.id, now, missing, detail) for r in rows],
    )
    for ids in bulk.slices([row.id for row in rows]):
        cancel_jobs(db, t.jobs.c.experiment_id.in_(ids), "the experiment is missing", now)


def confirm(db: Connection, root: Record) -> int:
    """A person says that what is held, or all of an offline root, is truly gone."""
    query = select(t.experiments).where(e.root_id == root.id, e.state != State.MISSING.value)
    rows = db.execute(query if root.state == "offline" else query.where(e.held_at.is_not(None))).all()
    mark_missing(db, rows, datetime.now(UTC), "confirmed by a person")
    return len(rows)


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
