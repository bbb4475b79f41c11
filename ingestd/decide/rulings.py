"""Deciding what follows from a person's word on an experiment."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import datetime

from ingestd.catalogue.db import bulk
from ingestd.catalogue.db.database import Transaction
from ingestd.catalogue.store import kin, outbox
from ingestd.catalogue.store.copies import Copies
from ingestd.decide import verdicts
from ingestd.decide.custody import Custody
from ingestd.lifecycle.content import accepting
from ingestd.lifecycle.facts import Context, Copy, File
from ingestd.lifecycle.telling import acknowledging
from ingestd.model import State


def _all_concerned(store: Copies, copy: Copy) -> list[Copy]:
    """Its twins, and of very many, all those that have a finding like one of its own."""
    ids = [twin.id for twin in kin.twins(store, copy)]
    for code in {problem.code for problem in copy.problems}:
        ids += kin.with_finding(store, copy, code)
    return store.several([id for id in dict.fromkeys(ids) if id != copy.id])


def acknowledge(
    db: Transaction, ids: Sequence[int], only_new: bool, remark: str | None, now: datetime
) -> list[Copy]:
    """Return these experiments, and the twins that have the same damage.

    With `only_new`, as for all of a folder, those that are acknowledged already keep their own notes.
    """
    store, changed = Copies.for_deciding(db, now), list[Copy]()
    for copy in filter(None, map(store.get, ids)):
        if not (only_new and all(one.acknowledged_at for one in copy.open_incidents)):
            store.put(*(group := acknowledging.acknowledged(copy, _all_concerned(store, copy), remark, now)))
            changed += group
    store.flush()
    answered = [one.id for one in changed if one.experiment.acknowledged_at]  # not if it had only warnings
    for part in bulk.slices(answered):
        outbox.silence(db, part, acknowledging.SILENCED, now)
    return changed


def undo_acknowledgement(db: Transaction, ids: Sequence[int], where_given: bool, now: datetime) -> list[Copy]:
    """With `where_given`, as for all of a folder, those that are not acknowledged are passed over."""
    store, changed = Copies.for_deciding(db, now), list[Copy]()
    for copy in filter(None, map(store.get, ids)):
        if not where_given or any(one.acknowledged_at for one in copy.open_incidents):
            store.put(*(group := acknowledging.undone(copy, _all_concerned(store, copy), now)))
            changed += group
    store.flush()
    return changed


def accept(
    db: Transaction, ids: Sequence[int], inside: str | None, context: Context
) -> list[tuple[Copy, File]]:
    """Accept the files of these experiments whose checksums are in question, and return them.

    With `inside`, only the files at or below that path are accepted.
    """
    store, accepted = Copies.for_deciding(db, context.now), list[tuple[Copy, File]]()
    custody = Custody(store, context)
    for id, paths in accepting.chosen(store.several(ids), inside).items():
        (copy,) = store.several([id])
        twins, after = _all_concerned(store, copy), accepting.accepted(copy, paths, context.now)
        # All of them first, so that one verdict can clear any number.
        questions = (
            (twin, accepting.same_questions(twin, after, paths)) for twin in twins if twin.id not in ids
        )
        alike = [accepting.accepted(twin, same, context.now) for twin, same in questions if same]
        store.put(*alike)
        after = verdicts.conclude(store, copy, after, context, compare=True)
        for twin in filter(None, (store.get(one.id) for one in alike)):
            if twin.experiment.state is not State.OK:
                verdicts.conclude(store, twin, twin, context, compare=True)
        custody.has_changed(id, *(twin.id for twin in twins))
        accepted += ((after, file) for file in after.files if file.path in paths)
    custody.close()
    return accepted
