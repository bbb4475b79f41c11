"""The job queue. A job belongs to whoever holds its lease."""

from __future__ import annotations

import json
from collections.abc import Collection, Sequence
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from sqlalchemy import Connection, Select, func, select, update

from ingestd.catalogue import CatalogueError, outbox
from ingestd.catalogue import tables as t
from ingestd.catalogue.contents import note
from ingestd.catalogue.database import clock
from ingestd.catalogue.types import Record
from ingestd.catalogue.verdicts import WHOLE
from ingestd.system import ownership
from ingestd.text import storable

j, e, r = t.jobs.c, t.experiments.c, t.roots.c

LIVE = ("queued", "running")
_RUNNABLE = (
    e.state.in_([state.value for state in WHOLE])
    & (e.version == j.version)
    & e.gone_at.is_(None)
    & (r.state == "online")
)


class Job(NamedTuple):
    id: int
    attempts: int  # this one included
    version: int
    started_at: datetime
    handle: str | None  # how an executor finds it again after a restart
    root: str
    root_path: str
    timezone: str | None
    ignore: tuple[str, ...]
    path: str
    format: str
    is_folder: bool
    signature: int


def _jobs(*columns: Any, root_ids: Collection[int] | None = None) -> Select[*tuple[Any, ...]]:
    query = select(*columns).select_from(t.jobs.join(t.experiments).join(t.roots))
    return query if root_ids is None else query.where(e.root_id.in_(root_ids))


def _take(db: Connection, id: int, lease_s: float, now: datetime, **values: Any) -> Job:
    lease = {"owner": ownership.me(), "lease_until": now + timedelta(seconds=lease_s)}
    db.execute(update(t.jobs).where(j.id == id).values(**lease, **values))
    source = (r.name, r.path, r.timezone, r.ignore_patterns, e.path, e.format, e.is_folder, e.signature)
    job = Job(
        *db.execute(
            _jobs(j.id, j.attempts, j.version, j.started_at, j.handle, *source).where(j.id == id)
        ).one()
    )
    return job._replace(ignore=tuple(json.loads(str(job.ignore))))


def has_work(db: Connection, root_ids: Collection[int] | None) -> bool:
    """A look that takes no lock, so that an idle worker costs nothing."""
    return db.scalar(_due(root_ids, clock(db))) is not None


def _due(root_ids: Collection[int] | None, now: datetime) -> Select[*tuple[Any, ...]]:
    # Among equals the newest goes first: somebody is waiting for today's data.
    query = _jobs(j.id, root_ids=root_ids).where(j.state == "queued", j.not_before <= now, _RUNNABLE)
    return query.order_by(j.priority.desc(), j.id.desc()).limit(1)


def claim(db: Connection, root_ids: Collection[int] | None, lease_s: float) -> Job | None:
    now = clock(db)
    id = db.scalar(_due(root_ids, now).with_for_update(of=t.jobs, skip_locked=True))
    if id is None:
        return None
    return _take(db, id, lease_s, now, state="running", attempts=j.attempts + 1, started_at=now, handle=None)


def orphans(db: Connection, root_ids: Collection[int] | None) -> list[tuple[int, str]]:
    """(id, owner) of jobs that nobody tends, those cancelled while they ran elsewhere included."""
    now = clock(db)
    tended = (j.state == "running") | ((j.state == "cancelled") & j.handle.is_not(None))
    rows = db.execute(_jobs(j.id, j.owner, j.lease_until, root_ids=root_ids).where(tended))
    return [(id, owner) for id, owner, until in rows if until < now or ownership.is_dead(owner)]


def adopt(db: Connection, id: int, owner: str, lease_s: float) -> Job | None:
    row = db.execute(
        select(j.owner, j.lease_until)
        .where(j.id == id, j.state.in_(("running", "cancelled")))
        .with_for_update()
    ).first()
    now = clock(db)
    if row is None or row.owner != owner or not (row.lease_until < now or ownership.is_dead(owner)):
        return None
    return _take(db, id, lease_s, now)


def _ours(id: int) -> Any:
    return (j.id == id) & (j.owner == ownership.me())


def held(db: Connection, ids: Collection[int]) -> set[int]:
    return set(db.scalars(select(j.id).where(j.id.in_(ids), j.state == "running", j.owner == ownership.me())))


def renew(db: Connection, ids: Collection[int], lease_s: float) -> None:
    ours = update(t.jobs).where(j.id.in_(ids), j.owner == ownership.me())
    db.execute(ours.values(lease_until=clock(db) + timedelta(seconds=lease_s)))


def set_handle(db: Connection, id: int, handle: str | None) -> None:
    db.execute(update(t.jobs).where(_ours(id)).values(handle=handle))


def release(db: Connection, id: int) -> None:
    """Give a job up through no fault of its own. One with a handle runs on, and awaits adoption."""
    db.execute(update(t.jobs).where(_ours(id)).values(lease_until=clock(db) - timedelta(seconds=1)))
    stopped = update(t.jobs).where(_ours(id), j.state == "running", j.handle.is_(None))
    db.execute(stopped.values(state="queued", attempts=j.attempts - 1, owner=None))


def finish(
    db: Connection, id: int, output: str | None, error: str | None, log: str, retry_in_s: float | None
) -> str | None:
    """End an attempt, and return the job's new state. None if it is no longer ours."""
    now = clock(db)
    db.execute(update(t.jobs).where(_ours(id)).values(handle=None))
    values: dict[str, Any] = {"state": "failed" if error else "done", "finished_at": now}
    if error and retry_in_s is not None:
        values = {"state": "queued", "not_before": now + timedelta(seconds=retry_in_s)}
    running = update(t.jobs).where(_ours(id), j.state == "running")
    if not db.execute(
        running.values(**values, output_path=output, error=error, log=log, owner=None)
    ).rowcount:
        return None
    row = db.execute(
        _jobs(e.id, e.root_id, e.path, e.instrument, e.operator, j.attempts).where(j.id == id)
    ).one()
    if values["state"] == "done":
        note(db, row.id, now, "converted", output)
    elif values["state"] == "failed":
        note(db, row.id, now, "conversion failed", error)
        details = outbox.about(row.path, row.instrument, row.operator)
        details |= {"job": id, "attempts": row.attempts, "reason": storable(error or "")}
        outbox.post(db, [outbox.Alert(row.root_id, row.id, "job_failed", details)], now)
    return str(values["state"])


def next_due_in(db: Connection, root_ids: Collection[int] | None) -> float | None:
    """Seconds until a waiting job may run; None if there is none."""
    soonest = db.scalar(
        _jobs(func.min(j.not_before), root_ids=root_ids).where(j.state == "queued", _RUNNABLE)
    )
    return None if soonest is None else (soonest - clock(db)).total_seconds()


def listing(
    db: Connection, states: Sequence[str], limit: int | None, id: int | None = None
) -> Sequence[Record]:
    columns = [
        j.id,
        j.experiment_id,
        r.name.label("root"),
        e.path,
        j.kind,
        j.state,
        j.version,
        j.priority,
        j.attempts,
    ]
    query = _jobs(*columns, j.created_at, j.started_at, j.finished_at, j.output_path, j.error)
    if id is not None:
        query = query.add_columns(j.log).where(j.id == id)
    return db.execute(
        (query.where(j.state.in_(states)) if states else query).order_by(j.id.desc()).limit(limit)
    ).all()


def _locked(db: Connection, id: int) -> Record:
    query = _jobs(t.jobs, e.version.label("current"), e.verdict).where(j.id == id).with_for_update(of=t.jobs)
    if not 0 < id < 2**63 or (row := db.execute(query).first()) is None:
        raise CatalogueError(f"there is no job {id}; `ingestd jobs list` shows them")
    return row


def retry(db: Connection, id: int, priority: int | None = None) -> None:
    row = _locked(db, id)
    if row.version != row.current or row.verdict not in WHOLE:
        why = "has changed since" if row.version != row.current else f"is {row.verdict}"
        raise CatalogueError(f"job {id} cannot run again: its experiment {why}")
    live = select(j.id).where(j.experiment_id == row.experiment_id, j.kind == row.kind, j.state.in_(LIVE))
    if (other := db.scalar(live)) and (other != id or row.state == "running"):
        raise CatalogueError(f"job {other} is already at work on that experiment")
    cleared = dict.fromkeys(("error", "finished_at", "cancelled_by", "owner", "handle"))
    again = {
        "state": "queued",
        "attempts": 0,
        "not_before": clock(db),
        "priority": row.priority if priority is None else priority,
    }
    db.execute(update(t.jobs).where(j.id == id).values(cleared | again))


def failed_and_current(db: Connection) -> Sequence[int]:
    return db.scalars(
        _jobs(j.id).where(j.state == "failed", e.version == j.version, e.verdict.in_(WHOLE))
    ).all()


def cancel(db: Connection, id: int) -> None:
    if (state := _locked(db, id).state) not in LIVE:
        raise CatalogueError(f"job {id} is {state} already")
    db.execute(
        update(t.jobs)
        .where(j.id == id)
        .values(state="cancelled", cancelled_by="operator", finished_at=clock(db))
    )
