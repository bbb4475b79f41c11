"""The rows of recordings and their parts."""

from __future__ import annotations

import json
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import orjson
from sqlalchemy import Connection, Table, func, select

from ingestd.catalogue.db import bulk
from ingestd.catalogue.db import tables as t
from ingestd.catalogue.db.types import Record
from ingestd.formats.particulars import STAMP_DIGITS
from ingestd.model import Channel, Event, Illumination, Laser, Recording, StagePosition, Track

r = t.recordings.c

_COLUMNS = [name for name in Recording._fields if name in r]
_PARTS: dict[str, tuple[Table, Any]] = {
    "lasers": (t.lasers, Laser),
    "illuminations": (t.illuminations, Illumination),
    "channels": (t.channels, Channel),
    "stage_positions": (t.stage_positions, StagePosition),
    "events": (t.events, Event),
}
_LONGEST_S = 1e9  # a stamp further than this from the start has no date

_SCALE = f"1e{STAMP_DIGITS}"
_STAMPS = {
    "sqlite": f"INSERT INTO time_stamps SELECT ?1, key, round(value * {_SCALE}) / {_SCALE},"
    " strftime('%Y-%m-%d %H:%M:%f000', ?2 + value, 'unixepoch') FROM json_each(?3)",
    "postgresql": f"INSERT INTO time_stamps SELECT %s, n - 1, round(value::float8 * {_SCALE}) / {_SCALE},"
    " to_timestamp(%s::float8 + value::float8)"
    " FROM json_array_elements_text(%s::json) WITH ORDINALITY AS stamp (value, n)",
}
CHANNEL_NAME = func.coalesce(t.channels.c.label, t.channels.c.name)
VIEW_NAME = func.coalesce(
    t.recordings.c.position_name + " (" + t.recordings.c.view + ")", t.recordings.c.view
)


def insert(db: Connection, found: Sequence[tuple[int, Recording]]) -> None:
    """Each with the id of its experiment."""
    ids = bulk.Ids(db, t.recordings, len(found))
    track_ids = bulk.Ids(db, t.tracks, sum(len(recording.tracks) for _, recording in found))
    rows, tracks, stamps = bulk.Inserts(t.recordings), bulk.Inserts(t.tracks), []
    parts = {name: bulk.Inserts(table) for name, (table, _) in _PARTS.items()}
    for experiment_id, recording in found:
        rows.add(recording, id=(id := ids.take()), experiment_id=experiment_id)
        own: dict[int | None, int] = {}
        for position, track in enumerate(recording.tracks):
            own[position] = track_ids.take()
            tracks.add(track, id=own[position], recording_id=id, position=position)
        for name, inserts in parts.items():
            for position, item in enumerate(getattr(recording, name)):
                inserts.add(
                    item, recording_id=id, position=position, track_id=own.get(getattr(item, "track", None))
                )
        if recording.time_stamps:
            stamps.append(
                (id, recording.acquired_at and recording.acquired_at.timestamp(), _stamps(recording))
            )
    for inserts in (rows, tracks, *parts.values()):
        inserts.write(db)
    if stamps:
        # A line scan has thousands, so the database unfolds them and works out their dates.
        db.exec_driver_sql(_STAMPS[db.dialect.name], stamps)


def _stamps(recording: Recording) -> str:
    stamps: list[Any] = list(recording.time_stamps)
    if not math.isfinite(total := sum(map(abs, stamps))) or total > _LONGEST_S:
        stamps = [stamp if abs(stamp) < _LONGEST_S else None for stamp in stamps]
    return orjson.dumps(stamps).decode()


def keep_levels(db: Connection, recordings: Iterable[tuple[int, Recording]]) -> None:
    """They come from the pixels, so they can change in a recording that stays."""
    updates, unknown = bulk.Updates(t.channels), Channel(None, None)
    for id, recording in recordings:
        for position, one in enumerate(recording.channels):
            levels = unknown._replace(
                background=one.background, bright=one.bright, saturated_share=one.saturated_share
            )
            updates.add(unknown, levels, recording_id=id, position=position)
    updates.write(db)


def rewrite(db: Connection, changes: Sequence[tuple[int, Recording, Recording]]) -> None:
    """Each by its id, as it was and as it is now, with as many parts of each kind."""
    tables = {"tracks": t.tracks} | {name: table for name, (table, _) in _PARTS.items()}
    rows, parts = bulk.Updates(t.recordings), {name: bulk.Updates(table) for name, table in tables.items()}
    for id, old, new in changes:
        rows.add(old, old._replace(**{name: getattr(new, name) for name in _COLUMNS}), id=id)
        for name, updates in parts.items():
            for position, (was, now) in enumerate(zip(getattr(old, name), getattr(new, name), strict=True)):
                updates.add(was, now, recording_id=id, position=position)
    for updates in (rows, *parts.values()):
        updates.write(db)
    rounded, ids = f"round(elapsed_s * {_SCALE}) / {_SCALE}", ", ".join(str(id) for id, *_ in changes)
    noisy = f"recording_id IN ({ids}) AND elapsed_s <> {rounded}"
    db.exec_driver_sql(f"UPDATE time_stamps SET elapsed_s = {rounded} WHERE {noisy}")


def of_experiment(db: Connection, experiment_id: int, limit: int | None = None) -> list[Recording]:
    # Sorted here: for ORDER BY with LIMIT, PostgreSQL would walk all recordings in id order.
    chosen = sorted(db.scalars(select(r.id).where(r.experiment_id == experiment_id)).all())[:limit]
    return [recording for ids in bulk.slices(chosen) for recording in load(db, ids).values()]


def load(db: Connection, ids: Sequence[int], every_stamp: bool = True) -> dict[int, Recording]:
    """Without `every_stamp`, only the least and the greatest."""

    def parts(table: Table) -> dict[int, list[Record]]:
        found = defaultdict(list)
        for part in db.execute(
            select(table).where(table.c.recording_id.in_(ids)).order_by(table.c.position)
        ).all():
            found[part.recording_id].append(part)
        return found

    s, tracks = t.time_stamps.c, parts(t.tracks)
    stamps: dict[int, list[float]] = defaultdict(list)
    every = select(s.recording_id, s.elapsed_s).order_by(s.recording_id, s.position)
    ends = select(s.recording_id, func.min(s.elapsed_s), func.max(s.elapsed_s)).group_by(s.recording_id)
    known = s.recording_id.in_(ids), s.elapsed_s.is_not(None)
    for id, *seconds in db.execute((every if every_stamp else ends).where(*known)).all():
        stamps[id] += seconds
    others = {name: (parts(table), kind) for name, (table, kind) in _PARTS.items()}
    positions = {track.id: track.position for own in tracks.values() for track in own}

    def rebuilt(kind: Any, row: Record) -> Any:
        fields = row._mapping
        return kind(
            *(positions.get(row.track_id) if name == "track" else fields[name] for name in kind._fields)
        )

    def recording(row: Record) -> Recording:
        stored = row._mapping
        fields: dict[str, Any] = {name: stored[name] for name in _COLUMNS}
        fields["metadata"], fields["time_stamps"] = json.dumps(row.metadata), stamps[row.id]
        fields["tracks"] = [rebuilt(Track, track) for track in tracks[row.id]]
        for name, (found, kind) in others.items():
            fields[name] = [rebuilt(kind, part) for part in found[row.id]]
        return Recording(**fields)

    return {
        row.id: recording(row) for row in db.execute(select(t.recordings).where(r.id.in_(ids)).order_by(r.id))
    }
