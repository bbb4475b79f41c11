"""Ruling on files that have left their places, and ruling again when their debts come due."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Sequence

from ingestd.catalogue.db.database import Transaction, clock
from ingestd.catalogue.store import absences, kin, roots
from ingestd.catalogue.store.copies import Copies
from ingestd.decide import verdicts as judging
from ingestd.lifecycle.custody import departures, fates, moves, removals
from ingestd.lifecycle.custody.departures import Search
from ingestd.lifecycle.custody.fates import Ruling
from ingestd.lifecycle.facts import Context, Copy, Excuse, Fate
from ingestd.lifecycle.telling import runs, verdicts
from ingestd.model import State


class Custody:
    """The rulings of one transaction. `close` hands on the checksums, and reviews the debts."""

    def __init__(self, store: Copies, context: Context) -> None:
        self._store, self._context = store, context
        self._bequests: moves.Bequests = defaultdict(dict)  # gathered, since thousands may be filed into one
        self._creditors: set[int] = set()
        self._changed: set[int] = set()

    def search(self, sizes: Collection[int]) -> Search:
        """Where files may still turn up. `sizes` are those of the experiments that are looked for."""
        now = clock(self._store.db)
        watched = [root for root in self._store.roots.values() if roots.is_watched(root, now)]
        return Search(watched, absences.arriving(self._store, sizes))

    def has_changed(self, *ids: int) -> None:
        """Have the debts reviewed that rest on these experiments, which have been read, changed or lost."""
        self._changed.update(ids)

    def after_a_look(self, before: Copy, after: Copy) -> Copy:
        """The experiment with the fates of the files that a look has found gone, and with what follows."""
        now, staying = self._context.now, {file.path for file in after.files}
        after, rulings = removals.without_returned(after), list[Ruling]()
        left, lost = fates.leaving(before, staying, now), fates.earlier(after, Fate.LOST)
        if left or lost:
            holders = [after, *kin.holders(self._store, before)]
            beside = removals.long_there(before) if before.experiment.is_folder or left else []
            rulings = fates.rule(after, left, holders, beside)
            if self._may_wait(after, rulings):
                rulings = fates.still_sought(rulings)
            rulings += fates.rule(after, lost, holders, beside)
            after = self._recorded(after, rulings)
        if not (after.departed or before.experiment.excuse or before.departed):
            return after
        return removals.with_findings(
            removals.with_excuse(before, after, [one.row for one in rulings[: len(left)]])
        )

    def _may_wait(self, copy: Copy, rulings: Sequence[Ruling]) -> bool:
        """A loss that a reader has noticed too is told at once, in one alert with what the reader says."""
        if copy.problems or all(one.row.fate is not Fate.LOST for one in rulings):
            return False
        # `ingestd scan` has other roots and experiments still to read, and asks again at its end.
        return self._context.at_once or self.search(()).may_find(
            copy.experiment, self._context.now, self._context
        )

    def of_vanished(self, copy: Copy, holders: Sequence[Copy]) -> list[Ruling]:
        """The fates of all that a vanished experiment had, and of what it was still missing."""
        since, paths = copy.experiment.gone_at or self._context.now, {file.path for file in copy.files}
        earlier = [one for one in fates.earlier(copy, Fate.LOST, Fate.PENDING) if one.row.path not in paths]
        return fates.rule(copy, [*fates.leaving(copy, (), since), *earlier], holders, ())

    def follow(self, copy: Copy, rulings: Sequence[Ruling]) -> None:
        """Have the checksums follow the files, and have each copy read that is only presumed to be one."""
        for id, histories in moves.bequests(copy, rulings).items():
            self._bequests[id] |= histories
        self._creditors.update(one.keeper.holder.id for one in rulings if one.keeper and one.awaits_a_read)

    def _recorded(self, copy: Copy, rulings: Sequence[Ruling]) -> Copy:
        self.follow(copy, rulings)
        copy = fates.with_fates(copy, rulings)
        return moves.inherited(copy, self._bequests.pop(copy.id)) if copy.id in self._bequests else copy

    def gone(
        self, copy: Copy, others: Sequence[Copy], excuse: Excuse | None, keeper: Copy | None = None
    ) -> None:
        """Store that it is missing. With no `excuse`, people are told."""
        now = self._context.now
        after = runs.gone(departures.missing(copy, now, excuse, keeper), now)
        after = verdicts.told(after, others, self._context)
        if any(twin.problems for twin in others):  # one of them may have relied on this one's alert
            judging.conclude(self._store, copy, after, self._context, compare=True)
        else:
            self._store.put(after)
        self.has_changed(copy.id)

    def review(self, id: int, search: Search | None = None) -> None:
        """Rule again on the experiment's pending files.

        A file that nothing stands for yet is lost only once a `search` is given, and cannot find it any more.
        """
        if (copy := self._store.get(id)) is None or not (pending := fates.earlier(copy, Fate.PENDING)):
            return
        if not (copy.is_present or copy.experiment.state is State.MISSING):
            return  # it has vanished since, and all its files will be ruled on together
        known, own = copy.experiment, [copy] * copy.is_present
        presumed = self._store.several(sorted({row.holder_id or 0 for _, row in pending}))
        rulings = fates.rule(copy, pending, presumed, ())
        others: Sequence[Copy] = ()
        if not all(one.keeper and one.keeper.excuses_a_loss for one in rulings):
            others = kin.holders(self._store, copy)
            rulings = fates.rule(copy, pending, [*own, *others], ())
        for index, ((_, row), ruling) in enumerate(zip(pending, rulings, strict=True)):
            if row.is_sought and (search is None or search.may_find(known, row.left_at, self._context)):
                (rulings[index],) = fates.still_sought([ruling])
        after = self._recorded(copy, rulings)
        if set(removals.missed(after)) <= set(removals.missed(copy)):
            self._store.put(after)
        elif copy.is_present:
            judging.conclude(self._store, copy, removals.with_findings(after), self._context)
        elif known.excuse in (Excuse.WIPED, Excuse.KEPT, Excuse.ARCHIVED):
            self.gone(after, others, excuse=None)
        else:
            self._store.put(after)
        if after.departed != copy.departed:
            self.has_changed(id)

    def close(self) -> None:
        store = self._store
        while self._bequests or self._changed:
            bequests, changed, self._bequests, self._changed = (
                self._bequests,
                self._changed,
                defaultdict(dict),
                set(),
            )
            store.put(*(moves.inherited(heir, bequests[heir.id]) for heir in store.several(list(bequests))))
            for id in absences.debtors(store, sorted(changed)):
                self.review(id)
        store.put(*(copy.with_(read_soon=True) for copy in store.several(sorted(self._creditors))))
        store.flush()


def settle_sought(db: Transaction, root_id: int, context: Context) -> None:
    """Call the root's departed files lost that have not turned up in time. `at_once`, their time is up."""
    custody = Custody(Copies.for_deciding(db, context.now), context)
    search = Search((), ()) if context.at_once else custody.search(())
    for id in absences.seeking(db, root_id):
        custody.review(id, search)
    custody.close()
