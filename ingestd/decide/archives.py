"""Deciding what follows when files have gone to an archive, or when a person takes that word back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from ingestd.catalogue.db import bulk
from ingestd.catalogue.db.database import Transaction
from ingestd.catalogue.store import archives, kept, kin
from ingestd.catalogue.store.copies import Copies
from ingestd.decide.custody import Custody
from ingestd.lifecycle.custody import departures, fates
from ingestd.lifecycle.facts import Context, Excuse
from ingestd.lifecycle.ledger import Archive
from ingestd.model import State
from ingestd.text import is_within

_AT_ONCE = 200


class ArchivedFile(NamedTuple):
    size_bytes: int
    sha256: str


def already_gone(db: Transaction, root_id: int, path: str, context: Context) -> dict[str, ArchivedFile]:
    """The files of the missing experiments at or below `path`. People do delete first, and tell us later."""
    store, found = Copies(db, context.now), dict[str, ArchivedFile]()
    for ids in bulk.slices(kept.troubled_at(db, root_id, path), _AT_ONCE):
        for copy in (one for one in store.several(ids) if not one.is_present):
            files = (one for one in copy.files_ever if is_within(copy.experiment.real_path, path))
            found |= {
                copy.below_root(one.path): ArchivedFile(one.size_bytes, one.sha256)
                for one in files
                if one.sha256
            }
    return found


def record(
    db: Transaction, label: str, root_id: int, path: str, files: Mapping[str, ArchivedFile], context: Context
) -> int:
    """Store that the archive has these files. Return the number of whole experiments among them."""
    store = Copies.for_deciding(db, context.now)
    same = (one for one in archives.of_root(db, root_id) if (one.label, one.path) == (label, path))
    archive = next(same, None) or archives.add(db, label, root_id, path, context.now)
    archives.add_files(db, archive.id, ((path, *file) for path, file in files.items()))
    custody, count = Custody(store, context), 0
    for ids in bulk.slices(kept.at_or_below(db, root_id, path), _AT_ONCE):
        whole = [
            copy
            for copy in store.several(ids)
            if copy.content
            and all(_has(files.get(copy.below_root(one.path)), one.sha256) for one in copy.content)
        ]
        archives.add_experiments(db, archive.id, [copy.experiment for copy in whole])
        count += sum(copy.experiment.verdict is not State.BROKEN for copy in whole)
        for copy in (
            one for one in whole if one.experiment.state is State.MISSING and not one.experiment.excuse
        ):
            others = kin.holders(store, copy)
            if not departures.is_lost(after := fates.with_fates(copy, custody.of_vanished(copy, others))):
                custody.gone(after, others, Excuse.ARCHIVED)
    custody.close()
    return count


def _has(file: ArchivedFile | None, sha256: str | None) -> bool:
    """A broken experiment's files have no checksums in the catalogue."""
    return file is not None and sha256 in (None, file.sha256)


def undo(db: Transaction, root_id: int, path: str, label: str | None, context: Context) -> list[Archive]:
    """Forget the archives of what is at or below `path`. Whatever has left on their word is missed now."""
    store = Copies.for_deciding(db, context.now)
    found = [
        one
        for one in archives.of_root(db, root_id)
        if is_within(one.path, path) and label in (None, one.label)
    ]
    debtors, custody = (
        [id for archive in found for id in archives.remove(db, archive)],
        Custody(store, context),
    )
    for id in dict.fromkeys(debtors):
        custody.review(id)
    custody.close()
    return found
