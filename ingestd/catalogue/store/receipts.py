"""The reads that the copier and other commands have made, until the catalogue has a row to take each in.

A receipt is *new* until that has been tried, and *taken* once it has succeeded. It stays after that, as the
record of what the copier has written.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence

from sqlalchemy import Connection, delete, select, text, update

from ingestd.catalogue.db import bulk
from ingestd.catalogue.db import tables as t
from ingestd.lifecycle.ledger import Receipt

c = t.receipts.c

OPEN = text("NOT is_taken")  # spelt out, so that a planner sees its index
_AT_ONCE = 5000
_RECEIPTS = select(c.id, *bulk.fields_of(t.receipts, Receipt))


def at(db: Connection, root_id: int, paths: Collection[str]) -> dict[str, dict[int, Receipt]]:
    """By path, and by their ids, the oldest first."""
    found: dict[str, dict[int, Receipt]] = defaultdict(dict)
    for keys in bulk.slices([bulk.path_key(root_id, path) for path in paths]):
        for id, *fields in sorted(db.execute(_RECEIPTS.where(c.path_key.in_(keys))), key=lambda row: row[0]):
            if (receipt := Receipt._make(fields)).root_id == root_id:
                found[receipt.path][id] = receipt
    return found


def add(db: Connection, receipts: Sequence[Receipt]) -> None:
    """Each takes the place of an earlier one for the same path and bytes."""
    rows, stale = bulk.Inserts(t.receipts), list[int]()
    for root_id in {receipt.root_id for receipt in receipts}:
        own = [receipt for receipt in receipts if receipt.root_id == root_id]
        earlier = at(db, root_id, {receipt.path for receipt in own})
        for receipt in own:
            same = {
                id: old for id, old in earlier.get(receipt.path, {}).items() if old.sha256 == receipt.sha256
            }
            stale += same
            if any(old.is_written for old in same.values()):
                receipt = receipt._replace(is_written=True)
            key = bulk.path_key(root_id, receipt.path)
            rows.add(receipt, path_key=key, is_new=receipt.ctime_ns != 0, is_taken=False)
    for ids in bulk.slices(stale):
        db.execute(delete(t.receipts).where(c.id.in_(ids)))
    rows.write(db)


def any_new(db: Connection, root_id: int) -> bool:
    return db.scalar(select(c.id).where(OPEN, c.root_id == root_id, c.is_new.is_(True)).limit(1)) is not None


def new(db: Connection, root_id: int) -> dict[int, Receipt]:
    """The next few thousand, by their ids."""
    query = _RECEIPTS.where(OPEN, c.root_id == root_id, c.is_new.is_(True)).order_by(c.id).limit(_AT_ONCE)
    return {id: Receipt._make(fields) for id, *fields in db.execute(query)}


def mark(db: Connection, tried: Sequence[int], taken: Sequence[int]) -> None:
    for ids, values in ((tried, {"is_new": False}), (taken, {"is_taken": True})):
        for part in bulk.slices(ids):
            db.execute(update(t.receipts).where(c.id.in_(part)).values(values))


def offer_again(db: Connection, root_id: int, paths: Iterable[str]) -> None:
    """The files at these paths have new rows, which may take in the receipts that came before them."""
    if db.scalar(select(c.id).where(OPEN, c.root_id == root_id, c.is_new.is_(False)).limit(1)):
        for keys in bulk.slices([bulk.path_key(root_id, path) for path in paths]):
            db.execute(update(t.receipts).where(c.path_key.in_(keys), ~c.is_taken).values(is_new=True))


def written(db: Connection, root_id: int, paths: Collection[str]) -> set[str]:
    """The checksums of what the copier has put at these paths."""
    own = (receipt for receipts in at(db, root_id, paths).values() for receipt in receipts.values())
    return {receipt.sha256 for receipt in own if receipt.is_written}
