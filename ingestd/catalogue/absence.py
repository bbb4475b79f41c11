"""Experiments that vanish: moved, wiped, lost, or too many at once to believe."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from datetime import UTC, datetime, timedelta

from sqlalchemy import Connection, delete, func, select, update

from ingestd.catalogue import bulk, outbox, presence
from ingestd.catalogue import tables as t
from ingestd.catalogue.types import Record
from ingestd.model import State
from ingestd.text import storable

e = t.experiments.c

MASS = 20  # so many gone at once are held for a person to confirm; so are
FEW = 5  # this many, if they are half of the root
_ONE_EVENT = timedelta(minutes=10)  # what vanishes this soon after a hold joins it
_MISSING = State.MISSING.value


def note_absent(db: Connection, root_id: int, paths: Sequence[str]) -> None:
    """A first sign. It changes no state, but lets a twin elsewhere take the row over."""
    for part in bulk.slices(paths):
        marking = update(t.experiments).where(e.root_id == root_id, e.path.in_(part), e.gone_at.is_(None))
        db.execute(marking.values(gone_at=datetime.now(UTC)))


def settle(
    db: Connection,
    root_id: int,
    paths: Sequence[str],
    unwatched: Collection[str],
    unmounted: bool,
    window_s: float,
) -> tuple[int, int]:
    """Decide on what has stayed absent, and count the missing and the held.

    `unwatched` are still on disk, but no longer experiments of their own. A twin first seen
    within `window_s` before an absence is the same experiment, moved.
    """
    now, lost = datetime.now(UTC), []
    for part in bulk.slices(paths):
        db.execute(
            delete(t.passed_over).where(t.passed_over.c.root_id == root_id, t.passed_over.c.path.in_(part))
        )
    for row in presence.locked(db, root_id, paths):
        if row.verdict is None or (row.path in unwatched and _is_absorbed(db, row)):
            db.execute(delete(t.experiments).where(e.id == row.id))
        elif row.path in unwatched:
            _mark_missing(db, [row], now, expected="it is still there, but no longer watched")
        elif _has_safe_copy(db, row):
            _mark_missing(db, [row], now, expected="a checksum-identical copy is on storage")
        elif twin := presence.likeliest(
            row, _newcomers(db, row, (row.gone_at or now) - timedelta(seconds=window_s))
        ):
            presence.move(db, row, twin, now)
        elif row.state != _MISSING:
            lost.append(row)
    if lost and _hold(db, root_id, lost, unmounted, now):
        return 0, len(lost)
    _mark_missing(db, lost, now)
    outbox.post(
        db,
        [
            outbox.Alert(root_id, r.id, "missing", outbox.about(r.path, r.instrument, r.operator))
            for r in lost
        ],
        now,
    )
    return len(lost), 0


def _hold(db: Connection, root_id: int, lost: Sequence[Record], unmounted: bool, now: datetime) -> bool:
    counted = select(func.count()).select_from(t.experiments).where(e.root_id == root_id, e.state != _MISSING)
    holding = db.scalar(counted.where(e.gone_at.is_not(None), e.held_at > now - _ONE_EVENT))
    half = len(lost) >= FEW and 2 * len(lost) >= (db.scalar(counted.where(e.held_at.is_(None))) or 0)
    if not (unmounted or holding or half or len(lost) >= MASS):
        return False
    bulk.update(
        db, t.experiments, ("gone_at", "held_at"), [(row.gone_at or now, now, row.id) for row in lost]
    )
    if not holding:
        details = {"count": len(lost), "examples": [storable(row.path) for row in lost[:5]]}
        outbox.post(db, [outbox.Alert(root_id, None, "held", details)], now)
    return True


def _newcomers(db: Connection, row: Record, since: datetime) -> Sequence[Record]:
    same = select(t.experiments).where(
        e.signature == row.signature, e.id > row.id, e.gone_at.is_(None), e.size_bytes > 0
    )
    # Sizes and mtimes survive a copy that stopped. Such a twin must keep its own verdict, and its alert.
    alike = e.verdict.is_(None) | ((e.verdict == row.verdict) & (e.verdict == State.OK.value))
    since = max(since, row.checked_at or row.first_seen_at)
    return db.execute(same.where(alike, e.first_seen_at >= since).with_for_update()).all()


def _is_absorbed(db: Connection, row: Record) -> bool:
    """Whether it has become part of an experiment folder, as a lone file does when its main file comes."""
    above = e.path.in_(presence.folders_above(row.path)) & e.is_folder & e.gone_at.is_(None)
    return (
        db.execute(select(e.id).where(e.root_id == row.root_id, above, e.format == row.format)).first()
        is not None
    )


def _has_safe_copy(db: Connection, row: Record) -> bool:
    if row.content_sha256 is None:
        return False
    # The view lists only what is there and judged, so ask as if the deletion had not begun.
    db.execute(update(t.experiments).where(e.id == row.id).values(gone_at=None, state=row.verdict))
    found = db.scalar(select(t.safe_to_delete.c.copy_id).where(t.safe_to_delete.c.experiment_id == row.id))
    db.execute(update(t.experiments).where(e.id == row.id).values(gone_at=row.gone_at, state=row.state))
    return found is not None


def _mark_missing(db: Connection, rows: Sequence[Record], now: datetime, expected: str | None = None) -> None:
    """An absence that is `expected`, for the reason given, needs nobody's acknowledgement."""
    names = ("state", "verdict", "gone_at", "held_at", "waiting_for", "acknowledged_at", "acknowledgement")
    changes = [
        (_MISSING, _MISSING, row.gone_at or now, None, None, now if expected else None, expected, row.id)
        for row in rows
    ]
    bulk.update(db, t.experiments, names, changes)
    entries = [(row.id, now, _MISSING, expected) for row in rows]
    bulk.insert(db, t.history, ("experiment_id", "happened_at", "kind", "detail"), entries)
    for ids in bulk.slices([row.id for row in rows]):
        presence.cancel_jobs(db, t.jobs.c.experiment_id.in_(ids), "the experiment is missing", now)


def confirm(db: Connection, root: Record) -> int:
    """A person says that what is held, or all of an offline root, is truly gone."""
    query = select(t.experiments).where(e.root_id == root.id, e.state != _MISSING)
    rows = db.execute(query if root.state == "offline" else query.where(e.held_at.is_not(None))).all()
    _mark_missing(db, rows, datetime.now(UTC), expected="confirmed by a person")
    return len(rows)
