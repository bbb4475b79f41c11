"""Preview pictures. They live in the catalogue, and so never under a root."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

from sqlalchemy import Connection, case, delete, insert, select

from ingestd.catalogue.db import tables as t
from ingestd.model import FileStat, Listing, State

e, p = t.experiments.c, t.previews.c


class Lacking(NamedTuple):
    id: int
    root_id: int
    version: int  # below 0 for a live run
    path: str
    format: str
    is_folder: bool
    state: State
    root_path: str


def picture(db: Connection, id: int) -> bytes | None:
    jpeg: bytes | None = db.scalar(select(p.jpeg).where(p.experiment_id == id))
    return jpeg


def lacking(
    db: Connection, root_ids: Collection[int], ids: Sequence[int] | None, newest: int
) -> list[Lacking]:
    """Those of `ids`, or else of the newest experiments, that can have a picture and have no current one."""
    among = db.scalars(select(e.id).order_by(e.changed_at.desc()).limit(newest)).all() if ids is None else ids
    # A live run's picture is of its newest image, and so goes by their number.
    is_live = t.runs.c.live_until > datetime.now(UTC)
    version = case((is_live, -t.runs.c.images), else_=e.version)
    query = select(e.id, e.root_id, version, e.path, e.format, e.is_folder, e.state, t.roots.c.path)
    query = query.select_from(t.experiments.join(t.roots).outerjoin(t.previews).outerjoin(t.runs))
    judged = (e.state != State.ARRIVING) & (e.version > 0)
    usable = e.id.in_(among) & (judged | is_live) & e.gone_at.is_(None) & (t.roots.c.state == "online")
    rows = map(Lacking._make, db.execute(query.where(usable, p.version.is_distinct_from(version))))
    return [row for row in rows if row.root_id in root_ids]  # in SQL, this would tempt the planner to a scan


def sample(db: Connection, row: Lacking) -> Listing:
    """The experiment cut down to the files of one view at one time, so that few need opening."""
    c, f = t.recordings.c, t.files.c
    order = (c.acquired_at.desc().nulls_last(), c.id.desc()) if row.version < 0 else (c.id,)
    query = (
        select(c.path, c.view, c.time_point).where(c.experiment_id == row.id).order_by(c.kind.desc(), *order)
    )
    recordings = db.execute(query).all()
    chosen = [path for path, *place in recordings if place == list(recordings[0][1:])]
    paths = chosen[: 4 if recordings and recordings[0].view else 1]
    prefixes = tuple(f"{path}/" for path in paths)
    files = map(
        FileStat._make,
        db.execute(select(f.path, f.size_bytes, f.mtime_ns, f.ctime_ns).where(f.experiment_id == row.id)),
    )
    return Listing(
        row.path, row.format, row.is_folder, tuple(x for x in files if f"{x.path}/".startswith(prefixes))
    )


def store(db: Connection, id: int, version: int, jpeg: bytes | None) -> None:
    db.execute(delete(t.previews).where(p.experiment_id == id))
    if db.scalar(select(e.id).where(e.id == id)):
        db.execute(insert(t.previews).values(experiment_id=id, version=version, jpeg=jpeg))
