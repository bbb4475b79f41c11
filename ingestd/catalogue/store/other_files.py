"""The rows of other files, which are loaded and stored by the folder."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, delete, exists, literal_column, or_, select, update

from ingestd.catalogue.db import bulk
from ingestd.catalogue.db import tables as t
from ingestd.catalogue.store.readings import Schedule
from ingestd.lifecycle.facts import HAS_LEFT, Fate
from ingestd.lifecycle.ledger import OtherFile
from ingestd.model import FileStat
from ingestd.text import is_within, joined, parent
from ingestd.watch.stamps import Stamps

o, d = t.other_entries.c, t.other_folders.c

_AT_ONCE = 200
_FIELDS = bulk.fields_of(t.other_entries, OtherFile)
_PLACED = select(d.id, d.path, *_FIELDS).join_from(t.other_entries, t.other_folders)


class PlacedFile(NamedTuple):
    folder_id: int
    path: str  # below the root
    row: OtherFile

    @property
    def stat(self) -> FileStat:
        return FileStat(self.path, self.row.size_bytes, self.row.mtime_ns, self.row.ctime_ns)


def stamps(db: Connection, root_id: int) -> Stamps:
    found, query = Stamps(), select(d.path, d.stamp).where(d.root_id == root_id, d.stamp.is_not(None))
    for rows in db.execute(query.execution_options(yield_per=5000)).partitions():
        found.update((path, stamp) for path, stamp in rows)
    return found


def folder_ids(db: Connection, root_id: int, folders: Collection[str]) -> dict[str, int]:
    keys = [bulk.path_key(root_id, folder) for folder in folders]
    query = select(d.path, d.id, d.root_id)
    rows = (row for part in bulk.slices(keys) for row in db.execute(query.where(d.path_key.in_(part))))
    return {path: id for path, id, owner in rows if owner == root_id and path in folders}


def has_rows(db: Connection, root_id: int) -> bool:
    return db.scalar(select(d.id).where(d.root_id == root_id).limit(1)) is not None


def stamp_folders(db: Connection, root_id: int, stamps: Mapping[str, int | None]) -> dict[str, int]:
    """Store these folders' stamps, and return their ids."""
    ids, numbers = folder_ids(db, root_id, stamps.keys()), bulk.Ids(db, t.other_folders)
    inserts, updates = bulk.Inserts(t.other_folders), bulk.Updates(t.other_folders)
    numbers.expected = len(stamps) - len(ids)
    for path, stamp in stamps.items():
        if path in ids:
            updates.set({"stamp": stamp}, id=ids[path])
        else:
            ids[path] = numbers.take()
            key = bulk.path_key(root_id, path)
            inserts.add(id=ids[path], root_id=root_id, path=path, path_key=key, stamp=stamp)
    inserts.write(db)
    updates.write(db)
    return ids


def in_folders(db: Connection, ids: Sequence[int]) -> dict[int, list[OtherFile]]:
    """The gone ones too, the oldest first."""
    found = defaultdict(list)
    for part in bulk.slices(ids):
        query = select(o.other_folder_id, *_FIELDS).where(o.other_folder_id.in_(part)).order_by(o.id)
        for folder_id, *fields in db.execute(query).all():
            found[folder_id].append(OtherFile._make(fields))
    return found


def _placed(db: Connection, *conditions: ColumnElement[bool], limit: int | None = None) -> list[PlacedFile]:
    rows = db.execute(_PLACED.where(o.gone_at.is_(None), *conditions).limit(limit)).all()
    return [PlacedFile(row[0], joined(row[1], row[3]), OtherFile._make(row[2:])) for row in rows]


def at(db: Connection, root_id: int, paths: Collection[str]) -> list[PlacedFile]:
    """Those of these paths that are other files now."""
    ids, wanted = list(folder_ids(db, root_id, set(map(parent, paths))).values()), set(paths)
    found = (one for part in bulk.slices(ids) for one in _placed(db, o.other_folder_id.in_(part)))
    return [one for one in found if one.path in wanted]


def by_ids(db: Connection, ids: Sequence[int]) -> list[PlacedFile]:
    return [one for part in bulk.slices(ids) for one in _placed(db, o.id.in_(part))]


def with_inodes(db: Connection, root_id: int, inodes: Sequence[int]) -> dict[int, list[OtherFile]]:
    """By inode, the rows that have a checksum, gone ones too, the newest first."""
    found, query = defaultdict(list), select(*_FIELDS).where(o.root_id + 0 == root_id, o.sha256.is_not(None))
    for part in bulk.slices(inodes):
        for row in map(OtherFile._make, db.execute(query.where(o.inode.in_(part)).order_by(o.id.desc()))):
            found[row.inode or 0].append(row)
    return found


def versions(db: Connection, root_id: int, paths: Collection[str]) -> dict[str, list[OtherFile]]:
    """By path, all the rows that it has had, the oldest first."""
    ids, found = folder_ids(db, root_id, set(map(parent, paths))), defaultdict(list)
    rows = in_folders(db, list(ids.values()))
    for folder, id in ids.items():
        for row in rows.get(id, ()):
            if (path := joined(folder, row.name)) in paths:
                found[path].append(row)
    return found


def longer_namesakes(db: Connection, row: OtherFile) -> list[tuple[int, PlacedFile]]:
    """On all roots, each with its root's id."""
    ids = db.scalars(select(t.roots.c.id)).all()
    alike = o.size_bytes > row.size_bytes, o.name == row.name, o.found_sha256.is_(None)
    return [(id, one) for id in ids for one in _placed(db, o.root_id + 0 == id, *alike)]


def rotted(db: Connection, root_id: int, below: str) -> list[PlacedFile]:
    found = _placed(db, o.root_id == root_id, o.found_sha256.is_not(None))
    return [one for one in found if is_within(one.path, below)]


def due(db: Connection, root_id: int, schedule: Schedule) -> list[PlacedFile]:
    """The next few to read: those that are new or touched and have had their rest, then the stale ones."""
    has_rested = (o.seen_at <= schedule.quiet_since) | (o.seen_at > schedule.now)
    kinds = o.read_at.is_(None) & has_rested, o.read_at < schedule.before, o.read_at > schedule.now
    found = (_placed(db, o.root_id == root_id, kind, limit=_AT_ONCE) for kind in kinds)
    return next(filter(None, found), [])


def settle_losses(db: Connection, root_id: int) -> list[str]:
    """Give a fate to the files that have left this storage. Return the lost ones that a wipe relied on."""
    storage = select(t.roots.c.id).where(t.roots.c.storage, t.roots.c.state.not_in(HAS_LEFT))
    twin, f, e, c = t.other_entries.alias("twin").c, t.files.c, t.experiments.c, t.receipts.c
    is_pending = (o.fate == literal_column(f"'{Fate.PENDING}'")) & (o.root_id == root_id)
    equal = exists().where(twin.sha256 == o.sha256, twin.found_sha256.is_(None))
    is_kept = or_(
        equal.where(twin.gone_at.is_(None)),  # on a PC too, since then no wipe has relied on it
        exists().where(f.sha256 == o.sha256, e.id == f.experiment_id, e.gone_at.is_(None)),
        exists().where(t.archived_files.c.sha256 == o.sha256),
    )
    may_be_kept = exists().where(
        *(twin.size_bytes == o.size_bytes, twin.gone_at.is_(None), twin.read_at.is_(None)),
        (twin.name == o.name) | (twin.mtime_ns == o.mtime_ns),
    )
    was_on_a_pc = or_(
        equal.where(twin.root_id.not_in(storage)),
        exists().where(c.sha256 == o.sha256, c.root_id.not_in(storage)),
    )
    db.execute(update(t.other_entries).where(is_pending, is_kept).values(fate=Fate.KEPT))
    relied_on = _PLACED.with_only_columns(d.path, o.name).where(is_pending, ~may_be_kept, was_on_a_pc)
    lost = [joined(*row) for row in db.execute(relied_on.order_by(o.id))]
    db.execute(update(t.other_entries).where(is_pending, ~may_be_kept).values(fate=Fate.LOST))
    return lost


class OtherRows:
    """Writes the differences between folders' rows as they were, and as they are."""

    def __init__(self, root_id: int) -> None:
        self._root_id, self._dropped = root_id, list[int]()
        self._inserts, self._updates = bulk.Inserts(t.other_entries), bulk.Updates(t.other_entries)

    def replace(self, folder_id: int, old: Iterable[OtherFile], new: Iterable[OtherFile]) -> None:
        """A row that `new` lacks is dropped, unless it is a gone one: no checksum is forgotten."""
        before = {row.id: row for row in old}
        for row in new:
            if row.id is None:
                self._inserts.add(row, root_id=self._root_id, other_folder_id=folder_id)
            elif (was := before.pop(row.id)) is not row:
                self._updates.add(was, row, id=row.id)
        self._dropped += [id for id, row in before.items() if id and not row.gone_at]

    def write(self, db: Connection) -> None:
        for ids in bulk.slices(self._dropped):
            db.execute(delete(t.other_entries).where(o.id.in_(ids)))
        self._updates.write(db)
        self._inserts.write(db)
