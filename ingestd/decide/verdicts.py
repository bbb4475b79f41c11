"""Judging an experiment together with the others that its verdict concerns."""

from __future__ import annotations

from collections.abc import Sequence

from ingestd.catalogue.store import kin
from ingestd.catalogue.store.copies import Copies
from ingestd.lifecycle.content import evidence
from ingestd.lifecycle.facts import Context, Copy
from ingestd.lifecycle.telling import verdicts


def conclude(
    store: Copies, before: Copy, after: Copy, context: Context, looked: bool = False, compare: bool = False
) -> Copy:
    """Store the verdict on `after`, and those on its twins.

    The twins are loaded only if it has a problem, or if the caller asks to `compare`.
    """
    others = _others(store, after) if compare or verdicts.concerns_twins(before, after) else []
    store.put(*(group := verdicts.conclude(before, after, others, context, looked)))
    if any(map(_has_settled_a_dispute, [before, *others], group)):
        _clear_the_rest(store, group, context)
    return group[0]


def _others(store: Copies, copy: Copy) -> list[Copy]:
    """A file that shows no mark has no twins, and its whole copy is found by its name."""
    is_unknown = copy.experiment.acquisition_id is None and bool(copy.problems)
    if is_unknown:
        return kin.holders(store, copy)
    return [*kin.twins(store, copy), *(kin.standing_in(store, copy) if copy.problems else ())]


def _has_settled_a_dispute(before: Copy, after: Copy) -> bool:
    return evidence.paths_with(before, evidence.DIFFER) > evidence.paths_with(after, evidence.DIFFER)


def _clear_the_rest(store: Copies, group: Sequence[Copy], context: Context) -> None:
    """Of very many twins only a few were judged, and the same dispute may be over for all the others."""
    judged, first = {copy.id for copy in group}, group[0]
    for id in kin.with_finding(store, first, evidence.DIFFER):
        if id not in judged and (twin := store.get(id)):
            store.put(
                *(group := verdicts.conclude(twin, twin, kin.twins(store, twin), context, looked=False))
            )
            judged.update(copy.id for copy in group)
