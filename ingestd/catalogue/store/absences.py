"""Storing what the life cycle makes of experiments that are gone."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Sequence
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import Connection, delete, func, select

from ingestd.catalogue.db import bulk
from ingestd.catalogue.db import tables as t
from ingestd.catalogue.db.database import clock
from ingestd.catalogue.store import outbox, roots, twins
from ingestd.catalogue.store.contents import Contents
from ingestd.catalogue.store.copies import Copies
from ingestd.lifecycle import roots as root_rules
from ingestd.lifecycle.content import looks
from ingestd.lifecycle.custody import departures, regrouping
from ingestd.lifecycle.custody import twins as twin_rules
from ingestd.lifecycle.custody.departures import Absence, Census, Fate, Patience
from ingestd.lifecycle.facts import Context, Copy, Experiment, Root
from ingestd.lifecycle.telling import verdicts
from ingestd.model import State
from ingestd.text import folders_above
from ingestd.watch.ignore import Ignore

e = t.experiments.c

_AT_ONCE = 200


class Open(NamedTuple):
    """The absences that are not explained."""

    lost: list[str]
    undecided: list[str]
    unread: list[int]  # the twins whose checksums some of the undecided wait for


class Losses(NamedTuple):
    missing: int = 0
    held: int = 0


def notice(db: Connection, root_id: int, paths: Sequence[str], now: datetime) -> None:
    store = Copies.for_deciding(db, now)
    store.put_rows([(row, looks.gone(row, now)) for row in store.rows_at(root_id, paths)])


def explain(
    db: Connection,
    root_id: int,
    paths: Sequence[str],
    on_disk: Collection[str],
    patience: Patience,
    context: Context,
) -> Open:
    """Settle what has moved or is kept elsewhere."""
    store, now, left = Copies.for_deciding(db, context.now), context.now, Open([], [], [])
    patient = patience is Patience.FOR_SCANS
    db.execute(
        delete(t.passed_over).where(t.passed_over.c.root_id == root_id, t.passed_over.c.path.in_(paths))
    )
    gone = store.load(
        row for row in store.rows_at(root_id, paths) if row.gone_at and row.state != State.MISSING
    )
    twins.preload(store, gone)
    watched = [root for root in store.roots.values() if roots.is_watched(root, clock(db))] if patient else []
    arriving = _arriving_like(store, gone) if patient else []
    estates: dict[int, list[Copy]] = defaultdict(list)  # by holder: thousands may be filed into one
    for copy in filter(None, map(store.get, [copy.id for copy in gone])):
        known, others = copy.experiment, twins.of(store, copy)
        recent = departures.is_recent(known, context)
        absence = Absence(
            on_disk=known.path in on_disk,
            may_turn_up=patient and recent and departures.may_turn_up(known, watched, arriving, now),
            can_read=patience is not Patience.NONE and recent,
        )
        above = _folder_above(store, copy) if absence.on_disk and not _is_ignored(copy) else None
        holders = [] if absence.on_disk else twins.holders(store, copy)
        fate, to = departures.departure(copy, absence, above, others, holders, context)
        if fate in (Fate.LOST, Fate.UNDECIDED):
            (left.lost if fate is Fate.LOST else left.undecided).append(known.path)
        elif fate is Fate.UNREAD and to:
            store.put(departures.to_be_read(to))
            left.undecided.append(known.path)
            left.unread.append(to.id)
        elif fate is Fate.MOVED and to:
            Contents(db).rename(copy.id, departures.new_names(copy, to))
            store.drop(to)
            store.put(departures.merged(copy, to, context))
        elif fate in (Fate.FORGOTTEN, Fate.ABSORBED):
            store.drop(copy)
            store.put(*([regrouping.absorbed(copy, to)] if to else []))
        else:
            _put(store, copy, departures.kept(copy, to, now), others, context)
        for holder in holders if fate in (Fate.KEPT, Fate.LOST) and copy.checksums else ():
            estates[holder.id].append(copy)
    store.put(*(regrouping.inherited(holder, estates[holder.id]) for holder in store.several(list(estates))))
    store.flush()
    return left


def _arriving_like(store: Copies, gone: Sequence[Copy]) -> list[Experiment]:
    """One of each kind that `may_turn_up` tells apart: a backlog can hold a million."""
    awaited = select(func.min(e.id)).where(e.state == State.ARRIVING, e.gone_at.is_(None))
    kinds = (
        awaited.where(e.size_bytes.in_({copy.experiment.size_bytes for copy in gone})).group_by(e.size_bytes),
        awaited.where(e.is_folder).group_by(e.format),
    )
    return store.rows(e.id.in_([id for kind in kinds for id in store.db.scalars(kind) if id]))


def _is_ignored(copy: Copy) -> bool:
    path = copy.experiment.path
    return any(map(Ignore(copy.root.ignore_patterns).matches, (path, *folders_above(path)[:-1])))


def _folder_above(store: Copies, copy: Copy) -> Copy | None:
    rows = [
        row for row in store.rows_at(copy.root.id, folders_above(copy.experiment.path)) if not row.gone_at
    ]
    return next(iter(store.load(sorted(rows, key=lambda row: -len(row.path))[:1])), None)


def _put(store: Copies, before: Copy, after: Copy, others: Sequence[Copy], context: Context) -> None:
    troubled = any(twin.problems for twin in others)  # one of them may have relied on this one's alert
    store.put(*(verdicts.conclude(before, after, others, context, looked=False) if troubled else [after]))


def declare_lost(db: Connection, root_id: int, paths: Sequence[str], context: Context) -> Losses:
    store, now = Copies.for_deciding(db, context.now), context.now
    root = store.roots[root_id]
    rows = [row for row in store.rows_at(root_id, paths) if row.gone_at and row.state != State.MISSING]
    if not rows:
        return Losses()
    counted = select(func.count()).where(e.root_id == root_id, e.state != State.MISSING)
    lately = counted.where(e.gone_at.is_not(None), e.held_at.between(now - departures.ONE_EVENT, now))
    census = Census(db.scalar(counted.where(e.held_at.is_(None))) or 0, bool(db.scalar(lately)))
    if departures.are_held(rows, root, census):
        if not census.held_lately:
            sample = store.load(rows[:_AT_ONCE] if root.storage else [])
            on_pc = [bool(twin_rules.rescue(copy, twins.of(store, copy)).path) for copy in sample]
            outbox.post(db, [departures.hold_alert(root, rows, on_pc, now)])
        store.put_rows((row, departures.held(row, now)) for row in rows)
        return Losses(held=len(rows))
    for copy in filter(None, map(store.get, [row.id for row in rows])):
        others = twins.of(store, copy)
        _put(store, copy, departures.lost(copy, others, now), others, context)
    store.flush()
    return Losses(missing=len(rows))


class Confirmed(NamedTuple):
    root: Root
    missing: int
    lost: list[str]  # those of which no whole copy is known


def _is_kept(store: Copies, copy: Copy, going: Collection[int]) -> bool:
    def staying(copies: Sequence[Copy]) -> list[Copy]:
        return [one for one in copies if one.id not in going]

    keeper = twin_rules.keeper(copy, staying(twins.of(store, copy)))
    return bool(keeper or regrouping.keeper(copy, staying(twins.holders(store, copy))))


def confirm(
    db: Connection, root_id: int, origin: str | None, now: datetime, is_filled: bool = False
) -> Confirmed:
    """`origin` names a config that does not list the root. `is_filled`: its folder has entries."""
    store = Copies.for_deciding(db, now)
    stored = store.roots[root_id]
    root = stored if roots.is_watched(stored, clock(db)) else root_rules.unlisted(stored, origin)
    rows = [
        row
        for row in store.rows(e.root_id == root_id, e.state != State.MISSING)
        if departures.is_confirmed(row, root, is_filled)
    ]
    going, lost = {row.id for row in rows}, list[str]()
    for part in bulk.slices(rows, _AT_ONCE):
        twins.preload(store, copies := store.load(part))
        lost += (copy.experiment.real_path for copy in copies if not _is_kept(store, copy, going))
        store.put(*(departures.missing(copy, now, departures.CONFIRMED) for copy in copies))
        store.flush()
    root = root_rules.confirmed(root)
    roots.save(db, stored, root_rules.Changed(root))
    return Confirmed(root, len(rows), lost)
