"""Deciding what follows from sightings and quick checks. All of it commits together."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from ingestd import formats
from ingestd.catalogue.db.database import Transaction
from ingestd.catalogue.store import kin, presence, receipts, recordings
from ingestd.catalogue.store.contents import Contents
from ingestd.catalogue.store.copies import Copies
from ingestd.decide import other_files, verdicts
from ingestd.decide.custody import Custody
from ingestd.formats import leftovers
from ingestd.lifecycle.content import identity, looks
from ingestd.lifecycle.content.identity import Identity
from ingestd.lifecycle.content.looks import Look
from ingestd.lifecycle.custody import moves
from ingestd.lifecycle.facts import Context, Copy
from ingestd.lifecycle.telling import groups, runs
from ingestd.model import Listing, Sighting, State


class Recorded(NamedTuple):
    verdicts: dict[str, State]
    displaced: list[str]  # the new paths of experiments whose names were taken; they are absent from now on


def record_sightings(
    db: Transaction, root_id: int, sightings: Sequence[Sighting], now: datetime, only_known: bool = False
) -> None:
    store, new = Copies.for_deciding(db, now), {seen.path: seen for seen in sightings}
    rows = list(store.rows_at(root_id, list(new)))
    store.put_rows([(row, looks.sighted(row, new.pop(row.path), now)) for row in rows])
    if not only_known:
        store.ids.expected = len(new)
        store.put_rows((None, looks.newcomer(store.ids.take(), root_id, seen, now)) for seen in new.values())


def record_looks(db: Transaction, root_id: int, batch: Sequence[Look], context: Context) -> Recorded:
    return _Batch(db, root_id, _without_stale_leftovers(db, root_id, batch, context.now), context).record()


def pass_over(db: Transaction, root_id: int, foreign: Sequence[Listing], now: datetime) -> list[Look]:
    """Remember files that only have our suffix, such as a plain `.tif`.

    One that was an image when it was last judged has been damaged, and is returned as a look.
    """
    judged = presence.judged_at(db, root_id, [item.path for item in foreign if item.files])
    _pass_over(db, root_id, [Sighting.of(item) for item in foreign if item.path not in judged], now)
    return [looks.no_longer_ours(item) for item in foreign if item.path in judged]


def _pass_over(db: Transaction, root_id: int, foreign: Sequence[Sighting], now: datetime) -> None:
    store = Copies.for_deciding(db, now)
    for copy in store.at(root_id, [seen.path for seen in foreign]):
        if copy.experiment.verdict is None:
            store.drop(copy)
    store.flush()
    presence.pass_over(db, root_id, foreign)


def _without_stale_leftovers(
    db: Transaction, root_id: int, batch: Sequence[Look], now: datetime
) -> Sequence[Look]:
    """A transfer's leftover is no news if the file that it was meant to become has been there since."""
    meant = {
        look.seen: path
        for look in batch
        if not (look.files or look.seen.is_folder) and (path := leftovers.meant(look.seen.path))
    }
    if not meant:
        return batch
    paths = {*meant.values(), *(seen.path for seen in meant)}
    held = presence.judged_at(db, root_id, paths) | presence.moved_from(db, root_id, paths)
    stale = {seen for seen, path in meant.items() if path in held and seen.path not in held}
    _pass_over(db, root_id, list(stale), now)
    return [look for look in batch if look.seen not in stale]


class _Batch:
    def __init__(self, db: Transaction, root_id: int, batch: Sequence[Look], context: Context) -> None:
        self._looks, self._context, self._now = batch, context, context.now
        self._store = store = Copies.for_deciding(db, context.now)
        self._root, self._contents = store.roots[root_id], Contents(db)
        known = store.at(root_id, [look.seen.path for look in batch])
        self._known = {copy.experiment.path: copy for copy in known}
        store.ids.expected = len(batch) - len(known)
        marks = {item.mark for look in batch for item in look.inspection.recordings if item.mark is not None}
        self._marks = kin.Marks(db, marks.union(*(copy.marks for copy in known)), context.now)
        self._recorded, self._custody = Recorded({}, []), Custody(store, context)

    def record(self) -> Recorded:
        # All identities come first, so that files which have swapped names find each other's rows.
        met_before = set(self._marks.owners.values())
        identified = list(filter(None, map(self._identified, self._looks)))
        new = [(copy, look) for copy, look in identified if not copy.experiment.verdict]
        vanished = kin.Vanished(
            self._store,
            {look.signature for _, look in new},
            met_before.intersection(copy.experiment.acquisition_id for copy, _ in new),
        )
        vanished.take(*self._known.values())
        for first, look in identified:
            # A twin's verdict may have changed it since.
            copy = self._store.get(first.id) if first.experiment.verdict or first.files else first
            assert copy
            self._take(copy.with_(acquisition_id=first.experiment.acquisition_id), look, vanished)
        self._store.flush()
        self._marks.flush()
        self._contents.flush()
        for copy, look in identified:
            if look.seen.is_folder and (own := copy.experiment.acquisition_id):
                owners = (self._marks.owners.get(item.mark or 0) for item in look.inspection.recordings)
                kin.unite(self._store, own, set(filter(None, owners)) - {own})
        self._custody.close()
        db, root_id = self._store.db, self._root.id
        receipts.offer_again(db, root_id, (path for look in self._looks for path in look.paths))
        sniffed = [look.seen.path for look in self._looks if formats.FORMATS[look.seen.format].sniffed]
        other_files.disown(db, root_id, sniffed)
        return self._recorded

    def _newcomer(self, look: Look) -> Copy:
        id, since = self._store.ids.take(), look.listed_at or self._now
        return Copy(self._root, looks.newcomer(id, self._root.id, look.seen, since))

    def _identified(self, look: Look) -> tuple[Copy, Look] | None:
        """The experiment that this is a look at, with its acquisition. None if that is not clear yet."""
        copy, owners = self._known.get(look.seen.path) or self._newcomer(look), self._marks.owners
        met, marks = identity.of(copy, look, owners), list(identity.marks_seen(copy, look))
        if met is Identity.UNCLEAR:
            self._store.put(identity.put_off(copy, look))
            return None
        if met is Identity.DOUBTFUL:
            return copy, look
        if met is Identity.OTHER:
            marks = identity.marks_of_newcomer(copy, look, owners)
            copy, look = (
                self._displace(copy, look)
                if identity.is_displaced(copy, look)
                else (copy.with_(acquisition_id=None), look)
            )
        return copy.with_(acquisition_id=self._marks.enrol(copy.experiment.acquisition_id, marks)), look

    def _displace(self, old: Copy, look: Look) -> tuple[Copy, Look]:
        self._store.put(gone := identity.displaced(old, self._now))
        self._store.flush()
        self._recorded.displaced.append(gone.experiment.path)
        return self._newcomer(look), self._for_another_row(look, old)

    def _for_another_row(self, look: Look, old: Copy) -> Look:
        """The reader passed over the files that have not changed, and that row needs their recordings too."""
        found = look.inspection
        stored = recordings.of_experiment(self._store.db, old.id) if found.kept else []
        both = [*(item for item in stored if item.path in found.kept), *found.recordings]
        kept = found.kept.difference(item.path for item in stored)
        return look._replace(inspection=found._replace(recordings=both, kept=kept))

    def _take(self, copy: Copy, look: Look, vanished: kin.Vanished) -> None:
        store, is_new = self._store, not copy.experiment.verdict and look.inspection.complete
        if vanished and is_new and (old := self._predecessor(copy, look, vanished)):
            look = self._for_another_row(look, copy)
            store.drop(copy)
            self._custody.has_changed(copy.id)
            copy = old
        summary = self._contents.add(copy.experiment, look)
        after = looks.looked(copy, look, summary, formats.parts, self._now)
        after = groups.sorted_in(runs.looked(after, look, self._context), self._context.config)
        if look.waiting_for:
            store.put(after)
            return
        if look.inspection.complete:
            after = self._custody.after_a_look(copy, after)
        after = verdicts.conclude(store, copy, after, self._context, looked=True, compare=look.seen.is_folder)
        self._recorded.verdicts[look.seen.path] = after.experiment.state
        if copy.files:
            self._custody.has_changed(copy.id)

    def _predecessor(self, copy: Copy, look: Look, vanished: kin.Vanished) -> Copy | None:
        known = copy.experiment
        if not (candidates := vanished.like(look.signature, known.acquisition_id, known.file_name)):
            return None
        new = looks.looked(copy, look, None, formats.parts, self._now)
        if (old := moves.predecessor(new, candidates)) is None:
            return None
        vanished.take(old)
        self._contents.rename(old.id, moves.new_names(old, new))
        moved = moves.relocated(old, new, self._now)
        return moved.with_(acquisition_id=old.experiment.acquisition_id or known.acquisition_id)
