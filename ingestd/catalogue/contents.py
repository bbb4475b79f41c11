"""Storing what a reader found: files, recordings and links. What has not changed is not rewritten."""

from __future__ import annotations

import json
import math
from array import array
from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import datetime
from hashlib import blake2b
from typing import Any

import orjson
from sqlalchemy import Connection, Table, delete, insert, select, update

from ingestd.catalogue import bulk
from ingestd.catalogue import tables as t
from ingestd.catalogue.types import Record
from ingestd.model import (
    Channel,
    Event,
    Illumination,
    Inspection,
    Laser,
    Listing,
    Recording,
    StagePosition,
    Track,
)
from ingestd.text import storable

_RECORDING_COLUMNS = Recording._fields[: Recording._fields.index("tracks")]
_PARTS: dict[str, tuple[Table, Any]] = {
    "lasers": (t.lasers, Laser),
    "illuminations": (t.illuminations, Illumination),
    "channels": (t.channels, Channel),
    "stage_positions": (t.stage_positions, StagePosition),
    "events": (t.events, Event),
}
_LONGEST_S = 1e9  # a stamp further than this from the start has no date

_STAMPS = {
    "sqlite": "INSERT INTO time_stamps SELECT ?1, key, value,"
    " strftime('%Y-%m-%d %H:%M:%f000', ?2 + value, 'unixepoch') FROM json_each(?3)",
    "postgresql": "INSERT INTO time_stamps SELECT %s, n - 1, value::float8,"
    " to_timestamp(%s::float8 + value::float8)"
    " FROM json_array_elements_text(%s::json) WITH ORDINALITY AS stamp (value, n)",
}


class Contents:
    """Gathers the rows of many experiments, to write them together."""

    def __init__(self, db: Connection) -> None:
        self._db = db
        self._files: list[tuple[Any, ...]] = []
        self._memos: list[tuple[int, str, str]] = []
        self._links: list[tuple[Any, ...]] = []
        self._recordings: list[tuple[int, int, Recording]] = []

    def add(self, id: int, listing: Listing, inspection: Inspection, first: bool, partial: bool) -> list[str]:
        """Return the paths of the raw images that are no longer there.

        `partial` says that the reader saw only some files, so that the others' rows must stay.
        """
        removed = self._removed(id, listing) if listing.is_folder and not (first or partial) else []
        recordings = [(id, _digest(recording), recording) for recording in inspection.recordings]
        files, links = list(listing.files), list(inspection.links)
        if not first:
            files = self._changed_files(id, listing, partial)
            recordings = self._changed_recordings(id, recordings, inspection, partial)
            links = [] if partial else self._changed_links(id, links)
            self._forget(t.memos, id, list(inspection.memos))
        self._files += [(id, *file) for file in files]
        self._recordings += recordings
        if listing.is_folder:
            self._memos += [(id, *memo) for memo in inspection.memos.items()]
        if not partial:
            self._links += [(id, *link) for link in links]
        return removed

    def _removed(self, id: int, listing: Listing) -> list[str]:
        f, r = t.files.c, t.recordings.c
        stored = self._db.execute(select(*f[1:4]).where(f.experiment_id == id)).all()
        before, now = {path for path, *_ in stored}, {file.path for file in listing.files}
        renamed = {file[1:3] for file in listing.files if file.path not in before}
        if not (gone := [row.path for row in stored if row.path not in now and row[1:] not in renamed]):
            return []
        emptied = _with_folders(gone) - _with_folders(now)
        images = self._db.scalars(select(r.path).where(r.experiment_id == id, r.kind == "raw"))
        return sorted(emptied.intersection(images))

    def _forget(self, table: Table, id: int, paths: list[str]) -> None:
        for part in bulk.slices(paths):
            self._db.execute(delete(table).where(table.c.experiment_id == id, table.c.path.in_(part)))

    def _delete(self, table: Table, ids: list[int]) -> None:
        for part in bulk.slices(ids):
            self._db.execute(delete(table).where(table.c.id.in_(part)))

    def _changed_files(self, id: int, listing: Listing, partial: bool) -> list[Any]:
        f = t.files.c
        stored = {row[0]: row for row in self._db.execute(select(*f[1:5]).where(f.experiment_id == id))}
        new, replaced = [], []
        for file in listing.files:
            old = stored.pop(file.path, None)
            if old is None or old[1:3] != file[1:3]:
                new.append(file)
                replaced += [file.path] if old else []
            elif old[3] != file.ctime_ns:
                # It claims to be the same file, so its first checksum stands, and must be borne out again.
                changes = update(t.files).values(ctime_ns=file.ctime_ns, verified_at=None)
                self._db.execute(changes.where(f.experiment_id == id, f.path == file.path))
        gone = [] if partial else list(stored)
        self._forget(t.files, id, replaced + gone)
        self._forget(t.memos, id, gone)
        return new

    def _changed_recordings(
        self, id: int, found: list[tuple[int, int, Recording]], inspection: Inspection, partial: bool
    ) -> list[tuple[int, int, Recording]]:
        r = t.recordings.c
        stored = self._db.execute(select(r.id, r.path, r.digest).where(r.experiment_id == id)).all()
        wanted, read = {digest for _, digest, _ in found}, {recording.path for *_, recording in found}
        stale = [
            row.id
            for row in stored
            if row.digest not in wanted and (row.path in read or not (partial or row.path in inspection.kept))
        ]
        self._delete(t.recordings, stale)
        present = {row.digest for row in stored}
        return [entry for entry in found if entry[1] not in present]

    def _changed_links(self, id: int, links: list[Any]) -> list[Any]:
        wanted = {tuple(map(storable, link)): link for link in links}
        stored = self._db.execute(select(t.links).where(t.links.c.experiment_id == id))
        self._delete(t.links, [row.id for row in stored.all() if wanted.pop(row[2:], None) is None])
        return list(wanted.values())

    def flush(self) -> None:
        db = self._db
        bulk.insert(db, t.files, ("experiment_id", "path", "size_bytes", "mtime_ns", "ctime_ns"), self._files)
        bulk.insert(db, t.memos, ("experiment_id", "path", "memo"), self._memos)
        bulk.insert(db, t.links, ("experiment_id", "source", "target", "state"), self._links)
        for part in bulk.slices(self._recordings):
            _insert_recordings(db, part)


def _with_folders(paths: Iterable[str]) -> set[str]:
    found: set[str] = set()
    for path in paths:
        while path and path not in found:
            found.add(path)
            path = path.rpartition("/")[0]
    return found


def _digest(recording: Recording) -> int:
    digest = blake2b(recording.metadata.encode(), digest_size=8)
    digest.update(ascii(_bare(recording)).encode())
    digest.update(array("d", recording.time_stamps))
    return int.from_bytes(digest.digest(), signed=True)


def _bare(recording: Recording) -> list[Any]:
    """Plain tuples, which print much faster than named ones."""
    parts = (list(map(tuple, getattr(recording, name))) for name in ("tracks", *_PARTS))
    return [recording[:2], recording[3 : len(_RECORDING_COLUMNS)], *parts]


def _insert_recordings(db: Connection, recordings: Sequence[tuple[int, int, Recording]]) -> None:
    ids = bulk.new_ids(db, t.recordings, len(recordings))
    track_ids = bulk.new_ids(db, t.tracks, sum(len(recording.tracks) for *_, recording in recordings))
    rows, tracks, stamps = [], [], []
    parts: dict[str, list[tuple[Any, ...]]] = defaultdict(list)
    for id, (experiment, digest, recording) in zip(ids, recordings, strict=False):
        rows.append((id, experiment, digest, *recording[: len(_RECORDING_COLUMNS)]))
        own = {position: next(track_ids) for position in range(len(recording.tracks))}
        tracks += [(own[position], id, position, *track) for position, track in enumerate(recording.tracks)]
        for name, (_, kind) in _PARTS.items():
            items = enumerate(getattr(recording, name))
            if kind._fields[0] == "track":
                parts[name] += [(id, position, own.get(item[0]), *item[1:]) for position, item in items]
            else:
                parts[name] += [(id, position, *item) for position, item in items]
        if recording.time_stamps:
            stamps.append(
                (id, recording.acquired_at and recording.acquired_at.timestamp(), _stamps(recording))
            )
    bulk.insert(db, t.recordings, ("id", "experiment_id", "digest", *_RECORDING_COLUMNS), rows)
    bulk.insert(db, t.tracks, ("id", "recording_id", "position", *Track._fields), tracks)
    for name, (table, kind) in _PARTS.items():
        names = ["track_id" if field == "track" else field for field in kind._fields]
        bulk.insert(db, table, ("recording_id", "position", *names), parts[name])
    if stamps:
        # A line scan has thousands, so the database unfolds them and works out their dates.
        db.exec_driver_sql(_STAMPS[db.dialect.name], stamps)


def _stamps(recording: Recording) -> str:
    stamps: list[Any] = list(recording.time_stamps)
    if not math.isfinite(total := sum(map(abs, stamps))) or total > _LONGEST_S:
        stamps = [stamp if abs(stamp) < _LONGEST_S else None for stamp in stamps]
    return orjson.dumps(stamps).decode()


def memos_of(db: Connection, root_id: int, path: str) -> dict[str, str]:
    e = t.experiments.c
    query = (
        select(t.memos.c.path, t.memos.c.memo).join(t.experiments).where(e.root_id == root_id, e.path == path)
    )
    return dict(db.execute(query).all())


def note(db: Connection, experiment_id: int, now: datetime, kind: str, detail: str | None = None) -> None:
    db.execute(
        insert(t.history).values(experiment_id=experiment_id, happened_at=now, kind=kind, detail=detail)
    )


def load_recordings(db: Connection, experiment_id: int, limit: int | None = None) -> list[Recording]:
    """An experiment's recordings as the reader gave them."""
    r = t.recordings.c
    # Sorted here: for ORDER BY with LIMIT, PostgreSQL would walk all recordings in id order.
    chosen = sorted(db.scalars(select(r.id).where(r.experiment_id == experiment_id)))[:limit]
    query = select(t.recordings).order_by(r.id)
    rows = [row for ids in bulk.slices(chosen) for row in db.execute(query.where(r.id.in_(ids)))]

    def parts(table: Table) -> dict[int, list[Record]]:
        found = defaultdict(list)
        for ids in bulk.slices(chosen):
            for part in db.execute(
                select(table).where(table.c.recording_id.in_(ids)).order_by(table.c.position)
            ):
                found[part.recording_id].append(part)
        return found

    tracks, stamps = parts(t.tracks), parts(t.time_stamps)
    others = {name: (parts(table), kind) for name, (table, kind) in _PARTS.items()}
    positions = {track.id: track.position for own in tracks.values() for track in own}

    def rebuilt(kind: Any, row: Record) -> Any:
        return kind(
            *(positions.get(row.track_id) if name == "track" else row._mapping[name] for name in kind._fields)
        )

    def recording(row: Record) -> Recording:
        fields: dict[str, Any] = {name: row._mapping[name] for name in _RECORDING_COLUMNS}
        fields["metadata"] = json.dumps(row.metadata)
        fields["tracks"] = [rebuilt(Track, track) for track in tracks[row.id]]
        fields["time_stamps"] = [stamp.elapsed_s for stamp in stamps[row.id] if stamp.elapsed_s is not None]
        for name, (found, kind) in others.items():
            fields[name] = [rebuilt(kind, part) for part in found[row.id]]
        return Recording(**fields)

    return [recording(row) for row in rows]
