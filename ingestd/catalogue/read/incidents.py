"""The one list of what waits for a person. `status`, the page, the summary and the metrics all read it.

It has an entry for each open incident that nobody has acknowledged. The damaged files of one experiment make
one entry, and so do the unreadable folders of one root, or the files that cannot be copied from it.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any, NamedTuple

from sqlalchemy import Boolean, Connection, Integer, func, literal_column, select

from ingestd.catalogue.db import bulk
from ingestd.catalogue.db import tables as t
from ingestd.catalogue.db.database import clock
from ingestd.catalogue.store import kept, outbox, roots
from ingestd.findings import NO_RESCUE, Rescue
from ingestd.lifecycle.facts import Incident, IncidentKind
from ingestd.lifecycle.telling import harms
from ingestd.lifecycle.telling.incidents import DAMAGE
from ingestd.lifecycle.telling.steps import steps
from ingestd.model import State

i, e, a = t.incidents.c, t.experiments.c, t.alerts.c

_CAUSES_SHOWN = 3
_QUICK_TO_ADVISE = 500  # images; for a longer run, finding the whole copy takes too long for a page

# Spelt out, since PostgreSQL groups only by expressions that are equal down to their parameters.
_OF_FILES = literal_column(f"incidents.kind IN ('{IncidentKind.BROKEN}', '{IncidentKind.SUSPECT}')", Boolean)
_LISTED_TOGETHER = IncidentKind.UNREADABLE, IncidentKind.COPY_FAILED  # one entry for each kind and root
_ENTRY = literal_column(
    f"CASE WHEN {_OF_FILES} THEN 0 "
    + "".join(f"WHEN incidents.kind = '{kind}' THEN -{n} " for n, kind in enumerate(_LISTED_TOGETHER, 1))
    + "ELSE incidents.id END",
    Integer,
)
NEEDS_A_PERSON = i.ended_at.is_(None) & i.acknowledged_at.is_(None)
_GROUPS = (
    select(
        func.max(i.id).label("id"),
        func.min(i.kind).label("kind"),  # "broken" comes before "suspect"
        func.count().label("size"),
        i.experiment_id,
        i.root_id,
    )
    .where(NEEDS_A_PERSON)
    .group_by(i.experiment_id, i.root_id, _ENTRY)
    .subquery()
)
_ROOT_ID = func.coalesce(_GROUPS.c.root_id, e.root_id)
_ENTRIES = select(_GROUPS).select_from(_GROUPS.outerjoin(t.experiments, e.id == _GROUPS.c.experiment_id))


class Tally(NamedTuple):
    """How many entries are alike in these three."""

    kind: IncidentKind
    root_id: int
    state: State | None  # of their experiments
    entries: int


class ListedIncident(NamedTuple):
    kind: IncidentKind
    root: str
    experiment_id: int | None
    path: str | None  # the experiment's
    state: State | None
    opened_at: datetime
    causes: list[str]  # the first few, each with its file
    more_causes: int
    steps: list[str]
    whole_copy: str | None = None


def _unstored(db: Connection) -> list[tuple[int, Incident]]:
    """With their roots' ids, those that have no row."""
    now = clock(db)
    found = [
        (root.id, incident)
        for root in roots.all_of(db)
        for incident in harms.seen_on_asking(root, roots.is_watched(root, now), now)
    ]
    failing = select(a.root_id, func.count(), func.min(a.created_at), func.max(a.error))
    for root_id, count, since, error in db.execute(
        failing.where(outbox.WAITING, a.error.is_not(None)).group_by(a.root_id)
    ):
        found.append((root_id, harms.undelivered(count, since, error)))
    return found


def tallies(db: Connection) -> list[Tally]:
    alike = _GROUPS.c.kind, _ROOT_ID, e.state
    stored = db.execute(_ENTRIES.with_only_columns(*alike, func.count()).group_by(*alike))
    unstored = Counter((incident.kind, root_id) for root_id, incident in _unstored(db))
    return [*map(Tally._make, stored), *(Tally(*key, None, count) for key, count in unstored.items())]


def newest(
    db: Connection, shown: int, root_id: int | None = None, quickly: bool = False
) -> list[ListedIncident]:
    """The newest entries, of one root or of all. `quickly` names no whole copy for a very long run."""
    query = _ENTRIES.add_columns(_ROOT_ID.label("home"), e.path, e.state).order_by(_GROUPS.c.id.desc())
    rows = db.execute((query if root_id is None else query.where(_ROOT_ID.in_([root_id]))).limit(shown)).all()
    names = {root.id: root.name for root in roots.all_of(db)}
    rescues = _rescues(db, [row.experiment_id for row in rows if row.kind in DAMAGE], quickly)
    entries = [_entry(db, row, names[row.home], rescues) for row in rows]
    for home, one in _unstored(db):
        if root_id in (None, home):
            about = one.opened_at, [one.cause], 0, steps(one.kind, names[home])
            entries.append(ListedIncident(one.kind, names[home], None, None, None, *about))
    return sorted(entries, key=lambda entry: entry.opened_at, reverse=True)[:shown]


def _rescues(db: Connection, ids: list[int], quickly: bool) -> dict[int, Rescue]:
    long = select(t.runs.c.experiment_id).where(
        t.runs.c.experiment_id.in_(ids), t.runs.c.images > _QUICK_TO_ADVISE
    )
    skipped = set(db.scalars(long)) if quickly and ids else set()
    return kept.rescues(db, [id for id in ids if id not in skipped], datetime.now(UTC)) if ids else {}


def _entry(db: Connection, row: Any, root: str, rescues: Mapping[int, Rescue]) -> ListedIncident:
    together = {
        IncidentKind.BROKEN: _OF_FILES & (i.experiment_id == row.experiment_id),
        IncidentKind.SUSPECT: _OF_FILES & (i.experiment_id == row.experiment_id),
        **{kind: (i.kind == kind) & (i.root_id == row.root_id) for kind in _LISTED_TOGETHER},
    }
    own = select(*bulk.fields_of(t.incidents, Incident)).where(together.get(row.kind, i.id == row.id))
    own = own.where(NEEDS_A_PERSON)
    first = list(
        map(Incident._make, db.execute(own.order_by(i.kind, i.opened_at.desc(), i.id).limit(_CAUSES_SHOWN)))
    )
    rescue = rescues.get(row.experiment_id, NO_RESCUE) if row.kind in DAMAGE else NO_RESCUE
    codes, job_id = [one.code for one in first if one.code], first[0].job_id if first else None
    return ListedIncident(
        *(row.kind, root, row.experiment_id, row.path, row.state),
        opened_at=max((one.opened_at for one in first), default=datetime.now(UTC)),
        causes=[f"{one.code}: {one.cause}" if one.code else one.cause for one in first],
        more_causes=max(row.size - len(first), 0),
        steps=steps(
            row.kind, root, row.experiment_id, job_id, codes, rescue, first[0].path if first else None
        ),
        whole_copy=rescue.path,
    )
