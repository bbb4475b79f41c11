"""Deciding what follows from a listing or a read of other files, or from a person's word on one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import NamedTuple

from ingestd.catalogue.db.database import Transaction, lock
from ingestd.catalogue.store import incidents, outbox, presence, receipts, roots
from ingestd.catalogue.store import other_files as stored
from ingestd.catalogue.store.other_files import OtherRows, PlacedFile
from ingestd.formats import FORMATS
from ingestd.lifecycle.content import other_files as rules
from ingestd.lifecycle.facts import Alert, IncidentKind
from ingestd.lifecycle.ledger import OtherFile
from ingestd.lifecycle.telling import harms
from ingestd.text import joined
from ingestd.watch.other_files import OtherListing

DAMAGED = IncidentKind.FILE_DAMAGED
_SHARED_SUFFIXES = tuple(suffix for one in FORMATS.values() if one.sniffed for suffix in one.suffixes)


class OtherRead(NamedTuple):
    """How the read of one other file has ended."""

    at: datetime
    sha256: str | None = None
    inode: int = 0
    ctime_ns: int = 0
    error: str | None = None
    is_the_disks_fault: bool = False


def record_listings(db: Transaction, root_id: int, listings: Sequence[OtherListing], now: datetime) -> None:
    lock(db)
    latest = {one.folder: one for one in listings}
    ids = stored.stamp_folders(db, root_id, {folder: one.stamp for folder, one in latest.items()})
    before, rows = stored.in_folders(db, list(ids.values())), OtherRows(root_id)
    on_storage, unread, ended = roots.get(db, root_id).storage, list[str](), list[OtherFile]()
    doubtful = (
        joined(one.folder, name)
        for one in listings
        for name in one.files
        if name.lower().endswith(_SHARED_SUFFIXES)
    )
    experiments = presence.experiments_at(db, root_id, list(doubtful))
    for folder, listing in latest.items():
        files = {
            name: stat for name, stat in listing.files.items() if joined(folder, name) not in experiments
        }
        old = before.get(ids[folder], [])
        rows.replace(ids[folder], old, new := rules.listed(old, files, on_storage, now))
        unread += (joined(folder, row.name) for row in new if not (row.read_at or row.gone_at))
        staying = {row.id for row in new if not row.gone_at and (row.found_sha256 or row.error)}
        ended += (row for row in old if (row.found_sha256 or row.error) and row.id not in staying)
    rows.write(db)
    receipts.offer_again(db, root_id, unread)
    if ended:
        incidents.of_keys(db, root_id, DAMAGED, list(map(harms.other_file_key, ended)), [], now)


def disown(db: Transaction, root_id: int, paths: Sequence[str]) -> None:
    """These files, such as a `.tif` of 1994, have turned out to be experiments."""
    rows = OtherRows(root_id)
    for one in stored.at(db, root_id, paths) if paths else ():
        rows.replace(one.folder_id, [one.row], [])
    rows.write(db)


def record_reads(
    db: Transaction, root_id: int, reads: Mapping[PlacedFile, OtherRead], now: datetime
) -> list[str]:
    """Store the reads of those files that are still as they were. Return what is wrong with any."""
    lock(db)
    on_storage, rows = roots.get(db, root_id).storage, OtherRows(root_id)
    by_id, wanted, keys = {one.row.id or 0: (one.stat, read) for one, read in reads.items()}, [], []
    inodes = [read.inode for one, read in reads.items() if read.sha256 and not one.row.sha256]
    earlier = stored.with_inodes(db, root_id, inodes)
    for one in stored.by_ids(db, list(by_id)):
        stat, read = by_id[one.row.id or 0]
        if stat != one.stat:
            continue
        if read.sha256:
            row = rules.with_its_past(one.row, read.inode, earlier.get(read.inode, ()))
            after = rules.read(
                row._replace(ctime_ns=read.ctime_ns), read.sha256, read.inode, on_storage, read.at
            )
        else:
            after = [one.row._replace(read_at=read.at, error=read.error)]
        rows.replace(one.folder_id, [one.row], after)
        keys.append(harms.other_file_key(one.row))
        if after[-1].found_sha256 or read.is_the_disks_fault:
            wanted.append(harms.of_other_file(one.path, after[-1]))
    rows.write(db)
    news = incidents.of_keys(db, root_id, DAMAGED, keys, wanted, now)
    outbox.post(
        db, [Alert(root_id, None, DAMAGED, now, {"reason": one.cause, "file": one.path}) for one in news]
    )
    return [harm.cause for harm in wanted]


def accept(db: Transaction, root_id: int, path: str, now: datetime) -> list[PlacedFile]:
    """Take the new bytes of the rotted files at or below `path` as the right ones, and return those files."""
    lock(db)
    found, rows = stored.rotted(db, root_id, path), OtherRows(root_id)
    on_storage = roots.get(db, root_id).storage
    for one in found:
        rows.replace(one.folder_id, [one.row], rules.accepted(one.row, on_storage, now))
    rows.write(db)
    incidents.of_keys(db, root_id, DAMAGED, [harms.other_file_key(one.row) for one in found], [], now)
    return found
