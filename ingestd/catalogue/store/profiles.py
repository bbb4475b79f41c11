"""What all of an experiment's recordings add up to: its words, its sizes and its duration."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from datetime import datetime
from functools import partial, reduce
from typing import NamedTuple

from sqlalchemy import Connection, distinct, exists, func, select, update

from ingestd.catalogue.db import bulk
from ingestd.catalogue.db import tables as t
from ingestd.catalogue.db.database import lock
from ingestd.catalogue.store import recordings
from ingestd.formats import FORMATS, particulars
from ingestd.formats.base import Format
from ingestd.lifecycle.facts import Experiment
from ingestd.model import Recording
from ingestd.text import folded, storable

e, p, r = t.experiments.c, t.profiles.c, t.recordings.c

_AT_ONCE = 100


class Profile(NamedTuple):
    words: str  # folded: the path's on the first line, and each other once
    size_x: int | None = None
    size_y: int | None = None
    size_z: int = 1
    size_c: int = 1
    size_t: int = 1
    size_p: int = 1  # positions and tiles
    is_tiled: bool = False
    serial_number: str | None = None
    began_at: datetime | None = None
    duration_s: float | None = None


def searchable(text: str) -> str:
    return folded(storable(text)).replace("\n", " ")


def _bare(known: Experiment) -> Profile:
    return Profile(f"{searchable(known.real_path)}\n")


def _texts(item: Recording) -> Iterator[str | None]:
    # A run's images differ in little but the number at the end of their names.
    yield item.name.rstrip("0123456789").replace("/", " ") if item.time_point else item.name
    yield from (item.instrument, item.serial_number, item.operator, item.objective, item.view)
    yield from (item.description, item.notes, item.position_name, item.photo_manipulation)
    yield from (track.name for track in item.tracks if track.in_use)
    yield from (text for one in item.channels for text in (one.name, one.label, one.dye, one.filter))
    yield from (place.name for place in item.stage_positions)
    lit = (line for line in item.illuminations if line.in_use)
    yield from (f"{line.wavelength_nm:.0f}nm" if line.wavelength_nm else line.name for line in lit)


def _extended(known: Experiment, profile: Profile, found: Sequence[Recording]) -> Profile:
    path, _, words = profile.words.partition("\n")
    texts = " ".join({text for item in found for text in _texts(item) if text})
    words = " ".join(sorted({*words.split(), *searchable(texts).split()}))
    return reduce(partial(_with, FORMATS[known.format]), found, profile._replace(words=f"{path}\n{words}"))


def _with(format: Format, profile: Profile, item: Recording) -> Profile:
    # A reconstruction is of the whole brain, and must not pass for the size of a frame.
    if item.kind == "raw" or profile.size_x is None:
        profile = profile._replace(
            size_x=max(profile.size_x or 0, item.size_x or 0) or None,
            size_y=max(profile.size_y or 0, item.size_y or 0) or None,
            size_z=max(profile.size_z, item.size_z),
            size_c=max(profile.size_c, item.size_c),
            size_t=max(profile.size_t, item.size_t),
            size_p=max(profile.size_p, item.size_p * item.size_m),
            is_tiled=profile.is_tiled or format.is_tiled(item),
        )
    profile = profile._replace(serial_number=profile.serial_number or item.serial_number)
    return _with_time(profile, item) if item.kind == "raw" else profile


def _with_time(profile: Profile, item: Recording) -> Profile:
    """From the first stamp of any recording to the last of any."""
    spans = [(profile.began_at, profile.duration_s or 0), (item.acquired_at, item.duration_s or 0)]
    began = min((at for at, _ in spans if at), default=None)
    ends = (seconds + ((at - began).total_seconds() if at and began else 0) for at, seconds in spans)
    return profile._replace(began_at=began, duration_s=round(max(ends), particulars.STAMP_DIGITS) or None)


def _counted(db: Connection, known: Experiment, profile: Profile) -> Profile:
    """Where the format spreads an axis over its recordings."""
    if not FORMATS[known.format].spreads_axes or profile.size_x is None:
        return profile
    # Looked up for each recording: given a join, a planner may read every channel in the catalogue.
    channel, stack = (
        select(table.c.name).where(table.c.recording_id == r.id, table.c.position == 0).scalar_subquery()
        for table in (t.channels, t.stage_positions)
    )
    counts = select(*(func.count(distinct(axis)) for axis in (r.time_point, channel, stack)))
    # Processed images name their places in other ways, and count only where there are no others.
    by_kind = counts.where(r.experiment_id == known.id).group_by(r.kind).order_by(r.kind != "raw")
    times, channels, stacks = list(db.execute(by_kind.limit(1)).first() or (0, 0, 0))
    return profile._replace(size_t=times or 1, size_c=channels or 1, size_p=stacks or 1)


class Changes:
    """Write these after the recordings."""

    def __init__(self, db: Connection) -> None:
        self._db = db
        self._added: dict[int, tuple[Experiment, Sequence[Recording]]] = {}
        self.outdated: set[int] = set()  # those that have lost a recording

    def add(self, known: Experiment, found: Sequence[Recording]) -> None:
        self._added[known.id] = known, found

    def write(self) -> None:
        db, changed = self._db, {}
        stored = _stored(db, list(self._added))
        afresh = []
        for id, (known, found) in self._added.items():
            if known.checked_at and (id not in stored or id in self.outdated):
                afresh.append(known)
            elif found or id not in stored:
                changed[id] = _counted(db, known, _extended(known, stored.get(id) or _bare(known), found))
        _store(db, stored, changed | _from_rows(db, afresh))


def _stored(db: Connection, ids: Sequence[int]) -> dict[int, Profile]:
    query = select(p.experiment_id, *bulk.fields_of(t.profiles, Profile))
    rows = (row for part in bulk.slices(ids) for row in db.execute(query.where(p.experiment_id.in_(part))))
    return {id: Profile(*fields) for id, *fields in rows}


def _store(db: Connection, stored: dict[int, Profile], profiles: dict[int, Profile]) -> None:
    inserts, updates = bulk.Inserts(t.profiles), bulk.Updates(t.profiles)
    for id, profile in profiles.items():
        if id in stored:
            updates.add(stored[id], profile, experiment_id=id)
        else:
            inserts.add(profile, experiment_id=id)
    inserts.write(db)
    updates.write(db)
    if (new := ", ".join(map(str, profiles.keys() - stored.keys()))) and has_word_table(db):
        rows = f"SELECT experiment_id, words FROM profiles WHERE experiment_id IN ({new})"
        db.exec_driver_sql(f"INSERT INTO profile_words (rowid, words) {rows}")


def has_word_table(db: Connection) -> bool:
    """SQLite's text index is a table, where PostgreSQL's serves without being named."""
    query = "SELECT 1 FROM sqlite_master WHERE name = 'profile_words'"
    return db.dialect.name == "sqlite" and db.exec_driver_sql(query).first() is not None


def _from_rows(db: Connection, experiments: Sequence[Experiment]) -> dict[int, Profile]:
    """On the way, recordings that an earlier release has stored get their particulars."""
    known, profiles = {one.id: one for one in experiments}, {one.id: _bare(one) for one in experiments}
    queries = (
        select(r.id, r.experiment_id).where(r.experiment_id.in_(ids)) for ids in bulk.slices(list(known))
    )
    owners = {id: owner for query in queries for id, owner in db.execute(query)}
    for ids in bulk.slices(sorted(owners), _AT_ONCE):
        changes = [
            (id, old, particulars.completed(FORMATS[known[owners[id]].format], old))
            for id, old in recordings.load(db, ids, every_stamp=False).items()
        ]
        recordings.rewrite(db, changes)
        for id, _, new in changes:
            profiles[owners[id]] = _extended(known[owners[id]], profiles[owners[id]], [new])
    return {id: _counted(db, known[id], profile) for id, profile in profiles.items()}


def moved(db: Connection, known: Experiment) -> None:
    if (words := db.scalar(select(p.words).where(p.experiment_id == known.id))) is not None:
        words = _bare(known).words + words.partition("\n")[2]
        db.execute(update(t.profiles).where(p.experiment_id == known.id).values(words=words))


def lacking(db: Connection, after_id: int) -> list[Experiment]:
    """Some of those that an earlier release has catalogued."""
    absent = e.id > after_id, e.checked_at.is_not(None), ~exists().where(p.experiment_id == e.id)
    query = select(*bulk.fields_of(t.experiments, Experiment)).where(*absent).order_by(e.id).limit(_AT_ONCE)
    return list(map(Experiment._make, db.execute(query)))


def fill_in(db: Connection, after_id: int) -> int | None:
    """Return the id to go on from, or None if nothing was left."""
    lock(db)
    experiments = lacking(db, after_id)
    _store(db, {}, _from_rows(db, experiments))
    return experiments[-1].id if experiments else None
