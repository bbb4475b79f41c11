"""Taking in the copier's reads as full reads, so that no byte has to be read again."""

from __future__ import annotations

from collections.abc import Mapping

from ingestd.catalogue.db.database import Catalogue, Transaction
from ingestd.catalogue.store import known_files, receipts
from ingestd.catalogue.store import other_files as stored_others
from ingestd.catalogue.store.copies import Copies
from ingestd.decide import other_files, readings
from ingestd.decide.other_files import OtherRead
from ingestd.lifecycle.content import checksums
from ingestd.lifecycle.facts import Context
from ingestd.lifecycle.ledger import Receipt
from ingestd.model import FileStat

_MOST_EXPERIMENTS = 200  # in one transaction


def redeem_all(catalogue: Catalogue, root_id: int, context: Context) -> bool:
    """Return whether the root had any new receipt."""
    had_any = False
    while catalogue.read(receipts.any_new, root_id):
        catalogue.write(_redeem_some, root_id, context)
        had_any = True
    return had_any


def _redeem_some(db: Transaction, root_id: int, context: Context) -> None:
    store, tried, owners = Copies.for_deciding(db, context.now), dict[int, Receipt](), set[str]()
    for id, receipt in receipts.new(db, root_id).items():
        owners.update(filter(None, [receipt.experiment_path]))
        if len(owners) > _MOST_EXPERIMENTS:
            break
        tried[id] = receipt
    by_stat = {receipt.stat: receipt for receipt in tried.values()}
    paths = {receipt.path for receipt in tried.values()}
    taken = _by_other_files(db, root_id, by_stat, context)
    for id in [copy.id for copy in store.at(root_id, known_files.possible_owners(paths | owners))]:
        if (copy := store.get(id)) and copy.is_present:
            own = (by_stat.get(file.stat._replace(path=copy.below_root(file.path))) for file in copy.files)
            redeemed = checksums.redeemed(copy, list(own), context.now)
            taken.update(receipt.stat for receipt in redeemed.receipts)
            if redeemed.readings:
                readings.record_in(store, copy, redeemed.readings, redeemed.is_last, context, redeemed.at)
    receipts.mark(db, list(tried), [id for id, receipt in tried.items() if receipt.stat in taken])


def _by_other_files(
    db: Transaction, root_id: int, by_stat: Mapping[FileStat, Receipt], context: Context
) -> set[FileStat]:
    found = [
        one for one in stored_others.at(db, root_id, {stat.path for stat in by_stat}) if one.stat in by_stat
    ]
    pairs = ((one, by_stat[one.stat]) for one in found)
    reads = {
        one: OtherRead(receipt.read_at, receipt.sha256, receipt.inode, receipt.ctime_ns)
        for one, receipt in pairs
        if one.row.read_at is None or one.row.read_at < receipt.read_at
    }
    if reads:
        other_files.record_reads(db, root_id, reads, context.now)
    return {one.stat for one in found}
