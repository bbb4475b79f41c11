"""What should be under a root, for its scans."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import Connection, Text, case, delete, select, type_coerce, union

from ingestd.catalogue.db import bulk
from ingestd.catalogue.db import tables as t
from ingestd.catalogue.store.archives import IS_ARCHIVED
from ingestd.lifecycle.facts import Excuse
from ingestd.model import Sighting, State
from ingestd.text import unescape_path
from ingestd.watch.stamps import Stamps

e = t.experiments.c

_EXPECTED = e.state.in_([state for state in State if state is not State.MISSING]) & e.held_at.is_(None)


class Undecided(NamedTuple):
    path: str
    format: str
    is_folder: bool
    stamp: int | None
    changed_at: datetime


def known(db: Connection, root_id: int) -> Stamps:
    """The stamps of what should be under the root. None for what was last found absent."""
    # As plain text: converting each of very many paths would take longer than the query.
    query = select(type_coerce(e.path, Text), case((e.gone_at.is_(None), e.stamp)))
    query = query.where(e.root_id == root_id, e.state != State.MISSING, e.held_at.is_(None))
    stamps = Stamps()
    for rows in db.execute(query.execution_options(yield_per=5000)).partitions():
        stamps.update((unescape_path(path) if "\\" in path else path, stamp) for path, stamp in rows)
    foreign = t.passed_over.c
    stamps.update(db.execute(select(foreign.path, foreign.stamp).where(foreign.root_id == root_id)).all())
    return stamps


def undecided(db: Connection, root_id: int, codes: Collection[str]) -> list[Undecided]:
    """What is still arriving, or has one of these findings."""
    f = t.findings.c
    unread = select(f.experiment_id).where(f.code.in_(codes), f.resolved_at.is_(None))
    arriving = select(e.id).where(e.root_id == root_id, e.state == State.ARRIVING).correlate(None)
    # With `+ 0`, no planner goes through all of the root's rows.
    query = select(*bulk.fields_of(t.experiments, Undecided)).where(e.root_id + 0 == root_id)
    query = query.where(e.id.in_(union(arriving, unread)), e.gone_at.is_(None))
    return list(map(Undecided._make, db.execute(query.execution_options(yield_per=5000))))


def expects_data(db: Connection, root_id: int) -> bool:
    has_data = (e.size_bytes > 0) | (e.state == State.BROKEN)  # a leftover has none
    expected = select(e.id).where(e.root_id == root_id, _EXPECTED, has_data, ~IS_ARCHIVED)
    return db.scalar(expected.where(e.excuse.is_distinct_from(Excuse.ARCHIVED)).limit(1)) is not None


def pass_over(db: Connection, root_id: int, foreign: Sequence[Sighting]) -> None:
    """Remember files that only look like ours, or are stale leftovers, so that they are not opened again."""
    rows, p = bulk.Inserts(t.passed_over), t.passed_over.c
    for part in bulk.slices([seen.path for seen in foreign]):
        db.execute(delete(t.passed_over).where(p.root_id == root_id, p.path.in_(part)))
    for seen in foreign:
        rows.add(seen, root_id=root_id)
    rows.write(db)


def judged_at(db: Connection, root_id: int, paths: Collection[str]) -> set[str]:
    """Those of `paths` at which an experiment has been judged, even if it has gone since."""
    judged = select(e.path).where(e.root_id == root_id, e.verdict.is_not(None))
    return {path for part in bulk.slices(list(paths)) for path in db.scalars(judged.where(e.path.in_(part)))}


def moved_from(db: Connection, root_id: int, paths: Collection[str]) -> set[str]:
    """Those of `paths` from which an experiment has been moved away."""
    p = t.former_places.c
    former = select(p.path).where(p.root_id == root_id)
    return {path for part in bulk.slices(list(paths)) for path in db.scalars(former.where(p.path.in_(part)))}


def was_growing(db: Connection, root_id: int, at: datetime) -> bool:
    """Whether a run on this root was being written, or between two time points or slices."""
    query = select(e.id).where(e.root_id == root_id, e.is_folder, e.gone_at.is_(None)).limit(1)
    return any(db.scalar(query.where(sign)) for sign in (e.state == State.ARRIVING, e.due_until >= at))


def has_rows(db: Connection, root_id: int) -> bool:
    return db.scalar(select(e.id).where(e.root_id == root_id).limit(1)) is not None


def experiments_at(db: Connection, root_id: int, paths: Sequence[str]) -> dict[str, int]:
    """The ids of the experiments that lie at any of these paths now."""
    there = select(e.path, e.id).where(e.root_id == root_id, e.gone_at.is_(None))
    return {path: id for part in bulk.slices(paths) for path, id in db.execute(there.where(e.path.in_(part)))}
