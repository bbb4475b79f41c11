"""Deciding what has become of experiments that are gone: moved, wiped, lost, or too many to believe."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Sequence
from datetime import datetime
from typing import NamedTuple

from ingestd.catalogue.db import bulk
from ingestd.catalogue.db.database import Transaction, clock
from ingestd.catalogue.store import absences, incidents, kin, outbox, roots
from ingestd.catalogue.store.contents import Contents
from ingestd.catalogue.store.copies import Copies
from ingestd.decide import roots as root_decisions
from ingestd.decide.custody import Custody
from ingestd.lifecycle import roots as root_rules
from ingestd.lifecycle.content import looks
from ingestd.lifecycle.custody import advice, departures, fates, moves
from ingestd.lifecycle.facts import EMPTY, Alert, Context, Copy, Excuse, Experiment, IncidentKind, Root
from ingestd.lifecycle.telling import harms
from ingestd.model import State
from ingestd.text import folders_above, storable
from ingestd.watch.ignore import Ignore

AT_ONCE = 200


class Unexplained(NamedTuple):
    """The paths of the absences that are neither moves nor wipes."""

    lost: list[str]
    undecided: list[str]  # they may still turn up


class Losses(NamedTuple):
    missing: int = 0
    held: int = 0
    doubted: bool = False  # the root looks unmounted, so nothing is called lost


def notice(db: Transaction, root_id: int, paths: Sequence[str], now: datetime) -> None:
    store = Copies.for_deciding(db, now)
    store.put_rows([(row, looks.gone(row, now)) for row in store.rows_at(root_id, paths)])


def _still_gone(store: Copies, root_id: int, paths: Sequence[str]) -> list[Experiment]:
    return [row for row in store.rows_at(root_id, paths) if row.gone_at and row.state is not State.MISSING]


def explain(
    db: Transaction, root_id: int, paths: Sequence[str], on_disk: Collection[str], context: Context
) -> Unexplained:
    """Settle the experiments that have moved, or are kept elsewhere, and return the rest.

    The paths `on_disk` are still there, but are ignored now, or have become part of another experiment.
    """
    store, left = Copies.for_deciding(db, context.now), Unexplained([], [])
    absences.forget_passed_over(db, root_id, paths)
    kin.preload(store, gone := store.load(_still_gone(store, root_id, paths)))
    custody, joining = Custody(store, context), defaultdict[int, list[Copy]](list)
    search = None if context.at_once else custody.search({copy.experiment.size_bytes for copy in gone})
    for copy in filter(None, map(store.get, [copy.id for copy in gone])):
        known = copy.experiment
        if departures.never_counted(copy):
            store.drop(copy)
            custody.has_changed(copy.id)
        elif known.path not in on_disk:
            if not _is_kept(store, custody, copy, context):
                waits = search and search.may_find(known, known.gone_at or context.now, context)
                (left.undecided if waits else left.lost).append(known.path)
        elif around := _run_around(store, copy):
            joining[around.id].append(copy)
        else:
            _forget_or_keep(store, custody, copy, Excuse.HIDDEN)
    for run in store.several(list(joining)):
        store.put(moves.absorbed(run, joining[run.id]))
        for copy in joining[run.id]:
            store.drop(copy)
            custody.has_changed(copy.id)
    custody.close()
    return left


def _run_around(store: Copies, copy: Copy) -> Experiment | None:
    """The experiment of its own format that it has become a part of, as a lone image does of its run."""
    known, above = copy.experiment, folders_above(copy.experiment.path)
    if any(map(Ignore(copy.root.ignore_patterns).matches, (known.path, *above[:-1]))):
        return None
    rows = (row for row in store.rows_at(copy.root.id, above) if not row.gone_at)
    nearest = max(rows, key=lambda row: len(row.path), default=None)
    return nearest if nearest and nearest.format == known.format else None


def _is_kept(store: Copies, custody: Custody, copy: Copy, context: Context) -> bool:
    """Store that it has moved, or that its files are kept elsewhere. False if neither is so."""
    others = kin.holders(store, copy)
    if copy.experiment.verdict and (twin := moves.successor(copy, others, context)):
        Contents(store.db).rename(copy.id, moves.new_names(copy, twin))
        store.drop(twin)
        store.put(moves.merged(copy, twin, context))
        custody.has_changed(twin.id, copy.id)
        return True
    custody.follow(copy, rulings := custody.of_vanished(copy, others))
    if departures.is_lost(after := fates.with_fates(copy, rulings)):
        return False
    keepers = [one.row.holder_id for one in rulings if one.row.is_primary] + [
        r.holder_id for r in copy.departed
    ]
    keeper = next(iter(store.several([id for id in keepers if id][:1])), None)
    _forget_or_keep(store, custody, after, departures.excuse_for(after), others, keeper)
    return True


def _forget_or_keep(
    store: Copies,
    custody: Custody,
    copy: Copy,
    excuse: Excuse,
    others: Sequence[Copy] = (),
    keeper: Copy | None = None,
) -> None:
    """A copy that was only on its way, with no verdict and no checksum, leaves no row."""
    if copy.experiment.verdict or copy.checksums:
        custody.gone(copy, others, excuse, keeper)
    else:
        store.drop(copy)
        custody.has_changed(copy.id)


def declare_lost(
    db: Transaction, root_id: int, paths: Sequence[str], root_is_empty: bool, context: Context
) -> Losses:
    """Tell of these losses, one by one or as a hold."""
    store, now = Copies.for_deciding(db, context.now), context.now
    if root_is_empty:  # as an unmounted share is, so nothing is lost until it shows that it is not one
        root_decisions.away(db, root_id, EMPTY, context)
        return Losses(doubted=True)
    if not (rows := _still_gone(store, root_id, paths)):
        return Losses()
    custody, census = Custody(store, context), absences.census(db, root_id, now)
    if is_held := departures.are_held(rows, store.roots[root_id], census):
        if not census.held_lately:
            _tell_of_hold(store, store.roots[root_id], rows, now)
        store.put_rows((row, departures.held(row, now)) for row in rows)
        custody.has_changed(*(row.id for row in rows))
    for copy in filter(None, map(store.get, [] if is_held else [row.id for row in rows])):
        others = kin.holders(store, copy)
        custody.gone(fates.with_fates(copy, custody.of_vanished(copy, others)), others, excuse=None)
    custody.close()
    return Losses(held=len(rows)) if is_held else Losses(missing=len(rows))


def _tell_of_hold(store: Copies, root: Root, rows: Sequence[Experiment], now: datetime) -> None:
    earlier = incidents.open_of_root(store.db, root.id, IncidentKind.HELD)
    wanted = [*map(harms.as_before, earlier), harms.of_hold([row.path for row in rows], now)]
    incidents.of_root(store.db, root.id, IncidentKind.HELD, wanted, now)
    sample = store.load(rows[:AT_ONCE] if root.storage else [])
    on_pc = [bool(advice.rescue(copy, kin.twins(store, copy)).path) for copy in sample]
    details = {"count": len(rows), "examples": [storable(row.path) for row in rows[:5]]}
    details |= {"on_pc": [sum(on_pc), len(on_pc)]} if on_pc else {}
    outbox.post(store.db, [Alert(root.id, None, IncidentKind.HELD.value, now, details)])


class Confirmed(NamedTuple):
    root: Root
    missing: int
    lost: list[str]  # those of which no whole copy is known


def confirm(
    db: Transaction, root_id: int, origin: str | None, context: Context, is_filled: bool = False
) -> Confirmed:
    """`origin` names a config that does not list the root. `is_filled`: its folder has entries."""
    store = Copies.for_deciding(db, context.now)
    stored, custody = store.roots[root_id], Custody(store, context)
    root = stored if roots.is_watched(stored, clock(db)) else root_rules.unlisted(stored, origin)
    rows = [
        row for row in absences.not_missing(store, root_id) if departures.is_confirmed(row, root, is_filled)
    ]
    going, lost = {row.id for row in rows}, list[str]()
    for part in bulk.slices(rows, AT_ONCE):
        kin.preload(store, copies := store.load(part))
        for copy in copies:
            staying = [one for one in kin.holders(store, copy) if one.id not in going]
            lost += [copy.experiment.real_path] * (not advice.is_held_anywhere(copy, staying))
        for copy in copies:
            custody.gone(copy, (), Excuse.CONFIRMED)
        store.flush()
    custody.close()
    roots.save(db, stored, root := root_rules.confirmed(root))
    return Confirmed(root, len(rows), lost)
