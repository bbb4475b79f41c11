"""Looking up files by their place or their checksum, whichever table has them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from sqlalchemy import Connection, Select, case, func, null, select

from ingestd.catalogue.db import bulk
from ingestd.catalogue.db import tables as t
from ingestd.catalogue.store import other_files, receipts
from ingestd.formats.leftovers import REPLACED
from ingestd.lifecycle.facts import WHOLE
from ingestd.lifecycle.ledger import KnownFile, bytes_of
from ingestd.text import folders_holding, joined, parent

e, f, o, d, c = t.experiments.c, t.files.c, t.other_entries.c, t.other_folders.c, t.receipts.c

_OF_EACH = 8  # of very many equal files on one root, a few stand for the rest
_OF_EXPERIMENTS = select(
    *(e.is_folder, e.path.label("place"), e.root_id, f.path),
    *(f.size_bytes, f.mtime_ns, f.ctime_ns, f.sha256, f.found_sha256, f.verified_at),
).join_from(t.files, t.experiments)
_OF_OTHERS = select(
    *(o.id.is_not(None).label("is_folder"), d.path.label("place"), o.root_id, o.name),
    *(o.size_bytes, o.mtime_ns, o.ctime_ns, o.sha256, o.found_sha256),
    case((o.error.is_(None), o.read_at)).label("verified_at"),
).join_from(t.other_entries, t.other_folders)
_OF_RECEIPTS = select(
    *(null().label("is_folder"), null().label("place"), c.root_id, c.path),
    *(c.size_bytes, c.mtime_ns, c.ctime_ns, c.sha256, null().label("found_sha256"), c.read_at),
)


def _known(db: Connection, query: Select[*tuple[Any, ...]]) -> Iterator[KnownFile]:
    for is_folder, place, root_id, path, *fields in db.execute(query).all():
        folder = "." if place is None else place if is_folder else parent(place)
        yield KnownFile(root_id, joined(folder, path), *fields[: len(KnownFile._fields) - 2])


def possible_owners(paths: Collection[str]) -> list[str]:
    """The paths of the experiments that these files can belong to. A sidecar needs its image among them."""
    return sorted({*paths, *folders_holding(paths)})


def at(db: Connection, root_id: int, paths: Collection[str]) -> dict[str, KnownFile]:
    """What the scans and the scrub know of the files at these paths."""
    found = {
        one.path: KnownFile(
            *(root_id, *one.stat, one.row.sha256, one.row.found_sha256),
            verified_at=None if one.row.error else one.row.read_at,
        )
        for one in other_files.at(db, root_id, paths)
    }
    for part in bulk.slices(possible_owners(paths)):
        query = _OF_EXPERIMENTS.where(e.root_id == root_id, e.path.in_(part), e.gone_at.is_(None))
        found |= {file.path: file for file in _known(db, query) if file.path in paths}
    return found


def with_checksums(
    db: Connection,
    checksums: Collection[str],
    root_ids: Collection[int],
    as_donors: bool = False,
    only_others: bool = False,
) -> dict[str, list[KnownFile]]:
    """By checksum, the files on these roots that had those bytes when they were last read.

    A file in a broken experiment, or in a folder of replaced files, is no copy to rely on. It will do only
    `as_donors` for a repair.
    """
    whole = [] if as_donors else [e.state.in_(WHOLE), e.scrub_error.is_(None)]
    sound = {
        t.files: _OF_EXPERIMENTS.where(
            *(e.root_id.in_(root_ids), e.gone_at.is_(None), *whole),
            *(f.verified_at.is_not(None), f.found_sha256.is_(None)),
        ),
        t.other_entries: _OF_OTHERS.where(
            *((o.root_id + 0).in_(root_ids), o.gone_at.is_(None), o.error.is_(None)),
            *(o.read_at.is_not(None), o.found_sha256.is_(None)),
        ),
        # Once a receipt is taken, its file's row says what the scrub has found since.
        t.receipts: _OF_RECEIPTS.where((c.root_id + 0).in_(root_ids), ~c.is_taken, c.ctime_ns != 0),
    }
    files = list[KnownFile]()
    sound = {t.other_entries: sound[t.other_entries]} if only_others else sound
    for part in bulk.slices(list(checksums) if root_ids else []):
        for table, query in sound.items():
            columns = query.selected_columns
            rank = func.row_number().over(
                partition_by=[columns.sha256, columns.root_id], order_by=columns.ctime_ns.desc()
            )
            ranked = query.add_columns(rank.label("rank")).where(table.c.sha256.in_(part)).subquery()
            files += _known(db, select(ranked).where(ranked.c.rank <= _OF_EACH))
    found = defaultdict(list)
    for file in _borne_out(db, [one for one in files if as_donors or f"/{REPLACED}" not in f"/{one.path}"]):
        found[file.sha256 or ""].append(file)
    return dict(found)


def _borne_out(db: Connection, files: Sequence[KnownFile]) -> list[KnownFile]:
    """Those for which no later receipt says that they have other bytes."""
    receipted = {
        id: receipts.at(db, id, [one.path for one in files if one.root_id == id])
        for id in {one.root_id for one in files}
    }
    return [
        one
        for one in files
        if bytes_of(one.stat, one, receipted[one.root_id].get(one.path, {}).values()) == one.sha256
    ]


def sizes_with_a_checksum(db: Connection, sizes: Collection[int], root_ids: Collection[int]) -> set[int]:
    """Those of `sizes` that a checksummed other file or a receipt on these roots has."""
    queries = (
        select(o.size_bytes).where(o.gone_at.is_(None), o.sha256.is_not(None), (o.root_id + 0).in_(root_ids)),
        select(c.size_bytes).where(receipts.OPEN, (c.root_id + 0).in_(root_ids)),
    )
    return {
        size
        for part in bulk.slices(list(sizes))
        for query in queries
        for size in db.scalars(query.where(query.selected_columns.size_bytes.in_(part)).distinct())
    }


def lookalikes(
    db: Connection, looks: Collection[tuple[int, int]], root_ids: Collection[int]
) -> set[tuple[int, int]]:
    """Those of these sizes and mtimes that the copier has met on these roots."""
    query = select(c.size_bytes, c.mtime_ns).where((c.root_id + 0).in_(root_ids))
    found = set[tuple[int, int]]()
    for part in bulk.slices(sorted(looks), 400):
        sizes, mtimes = map(set, zip(*part, strict=True))
        # A range for each size, since the index would be probed for every pair of two lists.
        near = (
            c.size_bytes.in_(sizes),
            c.mtime_ns.between(min(mtimes), max(mtimes)),
            (c.mtime_ns + 0).in_(mtimes),
        )
        found.update(db.execute(query.where(*near).distinct()))
    return found.intersection(looks)
