"""Finding an experiment's acquisition and its twins, at a cost that does not grow with their number."""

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
    func,
    select,
    union_all,
    update,
)

from ingestd.catalogue.db import bulk
from ingestd.catalogue.db import tables as t
from ingestd.catalogue.store.copies import Copies
from ingestd.formats import FORMATS
from ingestd.lifecycle.content import identity
from ingestd.lifecycle.facts import Copy

e = t.experiments.c

ALL_UP_TO = 12  # with more twins than this, a few of each kind stand for the rest
_OF_EACH_KIND = 3
_ALWAYS_LONE = {name for name, format in FORMATS.items() if format.claims_first}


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
_SOME_TOLD = _few(_TWIN & e.told_at.is_not(None))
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


def of(store: Copies, copy: Copy) -> list[Copy]:
    """Its twins, present or not."""
    store.flush()
    ids = set(store.db.scalars(_ALL, like := _like(copy)))
    if len(ids) > ALL_UP_TO:
        ids = {*store.db.scalars(_ANY_RIVAL, like), *store.db.scalars(_SOME_TOLD, like)}
        for root_id in store.roots:
            ids.update(store.db.scalars(_SOME_IN_ROOT, like | {"root": root_id}))
    return store.several(sorted(ids))


def holders(store: Copies, copy: Copy) -> list[Copy]:
    """What is there and has some of its images, under any acquisition. For a lone file, only folders."""
    store.flush()
    r, ids = t.recordings.c, set[int]()
    query = select(e.id).join_from(t.recordings, t.experiments).where(e.gone_at.is_(None), e.id != copy.id)
    if not copy.experiment.is_folder:
        query = query.where(e.is_folder)
    for marks in bulk.slices(list(copy.marks)) if copy.experiment.format not in _ALWAYS_LONE else ():
        ids.update(store.db.scalars(query.where(r.mark.in_(marks)).distinct()))
    return [holder for holder in store.several(sorted(ids)) if holder.may_be_there]


def preload(store: Copies, copies: Sequence[Copy]) -> None:
    """Spares `of` most of its queries."""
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
