"""Finding an experiment's acquisition, its twins and whoever else may hold its files, at a cost that does
not grow with their number."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from datetime import datetime
from itertools import chain
from typing import Any

from sqlalchemy import (
    Column,
    ColumnElement,
    CompoundSelect,
    Connection,
    bindparam,
    delete,
    exists,
    false,
    func,
    select,
    text,
    union_all,
    update,
)

from ingestd.catalogue.db import bulk
from ingestd.catalogue.db import tables as t
from ingestd.catalogue.store import archives, known_files
from ingestd.catalogue.store.copies import Copies
from ingestd.lifecycle.content import identity
from ingestd.lifecycle.custody import stand_ins
from ingestd.lifecycle.facts import Copy
from ingestd.lifecycle.telling.incidents import DAMAGE

e, f, r, i = t.experiments.c, t.files.c, t.recordings.c, t.incidents.c

ALL_UP_TO = 12  # with more twins than this, a few of each kind stand for the rest
_OF_EACH_KIND = 3
_MOST_HOLDERS = 48  # for each image that is looked for


class Marks:
    """The acquisition that each mark belongs to."""

    def __init__(self, db: Connection, marks: Collection[int], now: datetime) -> None:
        self._db, self._now, self.owners = db, now, dict[int, int]()
        for part in bulk.slices(list(marks)):
            self.owners.update(db.execute(select(t.marks).where(t.marks.c.mark.in_(part))).all())
        self._ids = bulk.Ids(db, t.acquisitions, min(len(marks) - len(self.owners), 20))
        self._acquisitions, self._marks = bulk.Inserts(t.acquisitions), bulk.Inserts(t.marks)

    def enrol(self, own: int | None, marks: Collection[int]) -> int | None:
        """The acquisition of an experiment with these marks, which from now on are all known as its."""
        if not marks:
            return own
        if (id := own or identity.acquisition(marks, self.owners, self._runs_with(marks))) is None:
            self._acquisitions.add(id=(id := self._ids.take()), first_seen_at=self._now)
        for mark in marks:
            if mark not in self.owners:
                self.owners[mark] = id
                self._marks.add(mark=mark, acquisition_id=id)
        return id

    def _runs_with(self, marks: Collection[int]) -> Counter[tuple[int, int]]:
        """By id and acquisition, how many of these marks each run has. Only a mixture needs to know."""
        if len({self.owners[mark] for mark in marks if mark in self.owners}) < 2:
            return Counter()
        query = select(e.id, e.acquisition_id).join_from(t.recordings, t.experiments)
        query = query.where(e.is_folder, e.acquisition_id.is_not(None))
        parts = (query.where(t.recordings.c.mark.in_(part)) for part in bulk.slices(list(marks)))
        return Counter((id, acquisition) for part in parts for id, acquisition in self._db.execute(part))

    def flush(self) -> None:
        self._acquisitions.write(self._db)
        self._marks.write(self._db)


def unite(store: Copies, run: int, parts: Collection[int]) -> None:
    """Images that came before their run's main file were each taken for an acquisition. They are its now."""
    db, m = store.db, t.marks.c
    for some in bulk.slices(list(parts)):
        rows = store.rows(e.acquisition_id.in_(some))
        lone = set(some) - {row.acquisition_id for row in rows if row.is_folder}  # other runs stay themselves
        store.put_rows((row, row._replace(acquisition_id=run)) for row in rows if row.acquisition_id in lone)
        db.execute(update(t.marks).where(m.acquisition_id.in_(lone)).values(acquisition_id=run))
        db.execute(delete(t.acquisitions).where(t.acquisitions.c.id.in_(lone)))


def _few(*conditions: ColumnElement[bool], order: Column[Any] | None = None) -> CompoundSelect[tuple[int]]:
    others = (select(e.id).where(one, e.id != bindparam("own")) for one in conditions)
    return union_all(*(select(part.order_by(order).limit(_OF_EACH_KIND).subquery()) for part in others))


# Each is one range of an index. A parameter that is NULL matches nothing.
_TWIN = e.acquisition_id == bindparam("acquisition")
_NAMESAKE = _TWIN & (e.file_name == bindparam("name"))
_EQUAL, _LOOKALIKE = e.content_key == bindparam("content"), e.signature == bindparam("looks")
_RIVALS = (
    _NAMESAKE & (e.content_key < bindparam("content")),
    _NAMESAKE & (e.content_key > bindparam("content")),
)
_IN_ROOT = (e.root_id == bindparam("root")) & e.gone_at.is_(None)

_ALL = select(e.id).where(_TWIN | _EQUAL | _LOOKALIKE, e.id != bindparam("own")).limit(ALL_UP_TO + 1)
_ANY_RIVAL = _few(*_RIVALS, order=e.content_key)  # the order keeps PostgreSQL on the right index
_TOLD = select(i.experiment_id).where(i.kind.in_(DAMAGE), i.ended_at.is_(None), i.told_at.is_not(None))
# With `+ 0`, no planner goes through all the twins: few experiments have an incident that was told.
_SOME_TOLD = _few(e.id.in_(_TOLD) & (e.acquisition_id + 0 == bindparam("acquisition")))
_SOME_IN_ROOT = _few(*(kind & _IN_ROOT for kind in (_TWIN, _NAMESAKE, _EQUAL, _LOOKALIKE)))
_SMALL_FAMILIES = (
    select(e.acquisition_id)
    .where(e.acquisition_id.in_(bindparam("acquisitions", expanding=True)))
    .group_by(e.acquisition_id)
    .having(func.count().between(2, ALL_UP_TO + 1))
)
_IN_SMALL_FAMILIES = select(e.id).where(e.acquisition_id.in_(_SMALL_FAMILIES.correlate(None)))


def _like(copy: Copy) -> dict[str, object]:
    known = copy.experiment
    return {
        "own": copy.id,
        "acquisition": known.acquisition_id,
        "name": known.file_name,
        "content": known.content_key,
        "looks": known.signature if known.size_bytes and not copy.marks else None,
    }


def has_rival(store: Copies, copy: Copy) -> bool:
    """Whether a twin of its name has other content."""
    store.flush()
    return bool(store.db.scalars(_ANY_RIVAL, _like(copy)).all())


def twins(store: Copies, copy: Copy) -> list[Copy]:
    """Its twins, present or not."""
    store.flush()
    ids = set(store.db.scalars(_ALL, like := _like(copy)))
    if len(ids) > ALL_UP_TO:
        ids = {*store.db.scalars(_ANY_RIVAL, like), *store.db.scalars(_SOME_TOLD, like)}
        for root_id in store.roots:
            ids.update(store.db.scalars(_SOME_IN_ROOT, like | {"root": root_id}))
    return store.several(sorted(ids))


def with_finding(store: Copies, copy: Copy, code: str) -> list[int]:
    """The ids of all its twins that are there and have this finding, however many."""
    store.flush()
    found = select(t.findings.c.experiment_id).where(
        t.findings.c.code == code, t.findings.c.resolved_at.is_(None)
    )
    twin = e.acquisition_id + 0 == copy.experiment.acquisition_id
    return list(
        store.db.scalars(select(e.id).where(e.id.in_(found), twin, e.gone_at.is_(None)).order_by(e.id))
    )


_BY_MARK = (
    select(r.experiment_id).where(r.mark.in_(bindparam("keys", expanding=True))).limit(bindparam("most"))
)
_BY_BYTES = (
    select(f.experiment_id).where(f.sha256.in_(bindparam("keys", expanding=True))).limit(bindparam("most"))
)
# Whole images that nothing marks, such as an `.lsm` in a sample's folder. Spelt out for their index.
_STRAYS = (
    select(f.experiment_id)
    .where(
        text("stands_alone AND slot IS NULL"),
        f.size_bytes == bindparam("size"),
    )
    .limit(_MOST_HOLDERS)
)


def holders(store: Copies, copy: Copy) -> list[Copy]:
    """Its twins, and whatever else may hold one of the files that it has or had."""
    found, ids = twins(store, copy), set[int]()
    images = [one for one in copy.files_ever if one.stands_alone]
    marks = copy.marks.union(image.slot for image in images if image.slot is not None)
    for query, keys in ((_BY_MARK, marks), (_BY_BYTES, {image.sha256 for image in images} - {None})):
        for part in bulk.slices(list(keys)):
            ids.update(store.db.scalars(query, {"keys": part, "most": _MOST_HOLDERS * len(part)}))
    if not copy.experiment.is_folder and images:
        ids.update(store.db.scalars(_STRAYS, {"size": images[0].size_bytes}))
        ids.update(_namesakes(store.db, copy, images[0].mtime_ns) if images[0].slot is None else ())
    ids -= {copy.id, *(twin.id for twin in found)}
    return [
        *found,
        *store.several(sorted(ids) if copy.experiment.is_folder else _but_twins(store, copy, ids)),
        *standing_in(store, copy),
    ]


def standing_in(store: Copies, copy: Copy) -> list[Copy]:
    """The archives and other files that hold any of its files."""
    checksums = {file.sha256 for file in copy.files_ever if file.sha256}
    held = archives.holding(store.db, checksums) if store.has_archives else {}
    found = [stand_ins.of_archive(archive, own, copy, store.now) for archive, own in held.items()]
    if store.has_archives and (unread := [one for one in copy.files_ever if not one.sha256]):
        places = {(copy.below_root(one.path), one.size_bytes): one for one in unread}
        for archive, own in archives.having_places(store.db, copy.root.id, places.keys()).items():
            found.append(stand_ins.of_archive(archive, (), copy, store.now, [places[one] for one in own]))
    if spare := stand_ins.spare_files(copy):
        storage = [root.id for root in store.roots.values() if root.storage]
        others = known_files.with_checksums(
            store.db, {file.sha256 or "" for file in spare}, storage, only_others=True
        )
        for file in spare:
            found += stand_ins.of_other_files(file, others.get(file.sha256 or "", ()), store.roots)
    return found


def _but_twins(store: Copies, copy: Copy, ids: Collection[int]) -> list[int]:
    """Of very many copies of a lone file, the few that `twins` has picked stand for the rest."""
    if len(ids) <= ALL_UP_TO:
        return sorted(ids)
    is_other = e.is_folder | e.acquisition_id.is_distinct_from(copy.experiment.acquisition_id)
    return list(store.db.scalars(select(e.id).where(e.id.in_(ids), is_other).order_by(e.id)))


def _namesakes(db: Connection, copy: Copy, mtime_ns: int) -> Sequence[int]:
    """For a lone file that is too damaged to show its mark: files of its name that a copy could have made.

    A camera gives the same names in every run. So the mtime must be equal too, or one of the two paths must
    end in the other, as `pc1/anna/a.lux.h5` does in `anna/a.lux.h5`.
    """
    known = copy.experiment
    tails = [known.real_path.split("/", depth)[-1] for depth in range(known.real_path.count("/") + 1)]
    # A bare name is the end of any path, and so counts only against another bare name.
    is_below = e.path.endswith(f"/{known.real_path}", autoescape=True) if len(tails) > 1 else false()
    has_its_path = e.path.in_(tails[:-1] or tails) | is_below
    has_its_mtime = exists().where(f.experiment_id == e.id, f.mtime_ns == mtime_ns)
    query = select(e.id).where(e.file_name == known.file_name, has_its_path | has_its_mtime)
    return db.scalars(query.limit(ALL_UP_TO)).all()


def preload(store: Copies, copies: Sequence[Copy]) -> None:
    """Spares `twins` most of its queries."""
    acquisitions = list({copy.experiment.acquisition_id for copy in copies} - {None})
    store.several(store.db.scalars(_IN_SMALL_FAMILIES, {"acquisitions": acquisitions}).all())


class Vanished:
    """The experiments that have gone, and that one of some newcomers may be."""

    def __init__(self, store: Copies, signatures: Collection[int], acquisitions: Collection[int]) -> None:
        self._store = store
        self._ids: dict[object, list[int]] = defaultdict(list)
        store.flush()
        gone = select(e.id, e.signature, e.acquisition_id, e.file_name).where(
            e.gone_at.is_not(None), e.verdict.is_not(None) | e.is_folder
        )
        rows = set(store.db.execute(gone.where(e.signature.in_(signatures))))
        if acquisitions:
            rows.update(store.db.execute(gone.where(e.acquisition_id.in_(acquisitions))))
        for row in sorted(rows, key=lambda row: -row.id):
            self._ids[row.signature].append(row.id)
            self._ids[row.signature, row.file_name].append(row.id)
            self._ids[row.acquisition_id, row.file_name].append(row.id)
        self._taken: set[int] = set()

    def __bool__(self) -> bool:
        return bool(self._ids)

    def like(self, signature: int, acquisition_id: int | None, file_name: str) -> list[Copy]:
        keys = [(signature, file_name), signature, *([(acquisition_id, file_name)] if acquisition_id else [])]
        free = ([id for id in self._ids.get(key, ()) if id not in self._taken][:ALL_UP_TO] for key in keys)
        return [
            copy for copy in self._store.several(list(dict.fromkeys(chain(*free)))) if not copy.is_present
        ]

    def take(self, *copies: Copy) -> None:
        self._taken.update(copy.id for copy in copies)
