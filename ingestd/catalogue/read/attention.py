"""What is wrong, and what waits for a person: for `status`, the front page and the metrics."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

from sqlalchemy import Connection, exists, func, select

from ingestd.catalogue.db import tables as t
from ingestd.catalogue.db.database import clock
from ingestd.catalogue.read.queries import ACKNOWLEDGED, SUMMARY, Data, findings_of, plain
from ingestd.catalogue.store import kept, outbox, outputs, queue, roots, runs
from ingestd.catalogue.store.readings import SCRUB_JOB
from ingestd.findings import NO_RESCUE, Severity
from ingestd.lifecycle.facts import TROUBLED, JobState, Layout, OutputState, RootState
from ingestd.lifecycle.roots import is_neglected
from ingestd.lifecycle.work.jobs import LIVE, US
from ingestd.model import State

e, r, a = t.experiments.c, t.roots.c, t.alerts.c


def health(db: Connection) -> Data:
    """The counts. They come from indexes alone, so they are cheap enough for every scrape."""
    now = clock(db)
    by_root: dict[int, Counter[str]] = defaultdict(Counter)
    sizes: Counter[int] = Counter()
    for state, root_id, count, size in db.execute(
        select(e.state, e.root_id, func.count(), func.sum(e.size_bytes)).group_by(e.state, e.root_id)
    ):
        by_root[root_id][state] = count
        sizes[root_id] += 0 if state == State.MISSING else int(size)
    holding = (
        select(e.root_id, func.count())
        .where(e.gone_at.is_not(None), e.held_at.is_not(None))
        .group_by(e.root_id)
    )
    held: dict[int, int] = dict(db.execute(holding).all())
    troubled = (
        select(e.state, func.count())
        .where(e.state.in_(TROUBLED), e.acknowledged_at.is_(None))
        .group_by(e.state)
    )
    jobs: dict[str, int] = dict(
        db.execute(select(t.jobs.c.state, func.count()).where(~SCRUB_JOB).group_by(t.jobs.c.state)).all()
    )
    waiting = select(func.count(), func.count(a.error)).select_from(t.alerts).where(outbox.WAITING)
    alerts_waiting, alerts_failing = db.execute(waiting).one()
    return {
        "roots": [
            {
                name: getattr(row, name)
                for name in ("name", "path", "state", "reason", "unreadable", "mode", "storage", "scanned_at")
            }
            | {
                "watched": roots.is_watched(row, now),
                "is_neglected": is_neglected(row, roots.is_watched(row, now), now),
                "is_empty": bool(row.scanned_at and row.state is RootState.ONLINE and not by_root[row.id]),
                "held": held.get(row.id, 0),
                "size_bytes": sizes[row.id],
            }
            | {"experiments": {state.value: by_root[row.id][state] for state in State}}
            for row in roots.all_of(db)
        ],
        "experiments": {state.value: sum(counts[state] for counts in by_root.values()) for state in State},
        "unacknowledged": dict.fromkeys(TROUBLED, 0) | dict(db.execute(troubled).all()),
        "jobs": {state: jobs.get(state, 0) for state in JobState},
        "alerts_waiting": alerts_waiting,
        "alerts_failing": alerts_failing,
    }


def status(db: Connection, shown: int = 20, advise: bool = True) -> Data:
    """Unless `advise`, no whole copy is looked for, which takes long for large runs."""

    def latest(state: str, *conditions: Any) -> list[Data]:
        ids = select(e.id).where(e.state == state, *conditions).order_by(e.id.desc()).limit(shown)
        return plain(db.execute(SUMMARY.where(e.id.in_(db.scalars(ids).all())).order_by(e.id.desc())))

    f, was_told = t.findings.c, e.told.in_([State.BROKEN, State.SUSPECT])
    lasts = exists().where(f.experiment_id == e.id, f.resolved_at.is_(None), f.severity != Severity.NOTE)
    growing = latest(State.ARRIVING, was_told, lasts, e.acknowledged_at.is_(None))
    judged = (row for state in TROUBLED for row in latest(state, e.acknowledged_at.is_(None)))
    problems = [*growing, *judged][:shown]
    rescues = kept.rescues(db, [problem["id"] for problem in problems], datetime.now(UTC)) if advise else {}
    found = findings_of(db, [one["id"] for one in problems if one["state"] != State.MISSING], rescues)
    for problem in problems:
        problem["whole_copy"] = rescues.get(problem["id"], NO_RESCUE).path
        problem["findings"] = [item for item in found[problem["id"]] if item["severity"] != Severity.NOTE][:3]
    conversions = {"outputs": outputs.counts(db), "jobs_wait_for": queue.holdups(db)}
    acknowledged = db.scalar(select(func.count()).where(ACKNOWLEDGED))
    failing = SUMMARY.add_columns(e.scrub_error).where(e.scrub_error.is_not(None), e.gone_at.is_(None))
    failed_since = exists().where(
        a.experiment_id == e.id, a.kind == "scrub_failed", a.created_at > e.acknowledged_at
    )
    unreadable = plain(db.execute(failing.where(e.acknowledged_at.is_(None) | failed_since).limit(shown)))
    counts = health(db) | conversions | {"acknowledged": acknowledged, "unreadable": unreadable}
    lost = _lost_outputs(db)
    counts["runs"] = runs.live(db, datetime.now(UTC))
    return counts | {
        "attention": _attention(db, counts, len(growing), len(lost)),
        "lost_outputs": lost[:shown],
        "problems": problems,
        "arriving": latest(State.ARRIVING),
    }


def _lost_outputs(db: Connection) -> list[Data]:
    """Those that no job makes again, unless an experiment that they show has been acknowledged since."""
    o, j = t.outputs.c, t.jobs.c
    own = select(j.id).join_from(t.jobs, t.experiments).where(j.output_id == o.id)
    was_tried = (j.created_at >= o.lost_at) & j.cancelled_by.is_distinct_from(US)
    seen_to = own.where(j.state.in_(LIVE) | was_tried | (e.acknowledged_at >= o.lost_at)).exists()
    first = own.with_only_columns(func.min(j.experiment_id))
    to_ack = first.where(e.verdict.in_(TROUBLED))  # a source that only cannot be read has nothing to answer
    lost = o.state.in_((OutputState.DAMAGED, OutputState.GONE)), o.layout != Layout.SUPERSEDED
    query = select(o.path, o.state, o.problem, first.label("experiment_id"), to_ack.label("ack_id"))
    return plain(db.execute(query.where(*lost, ~seen_to).order_by(o.lost_at.desc())))


def _attention(db: Connection, counts: Data, growing: int, lost_outputs: int) -> dict[str, int]:
    """How many things of each kind wait for a person. A PC that is only asleep does not."""
    j, every_root = t.jobs.c, roots.all_of(db)
    stuck = select(func.count(j.holdup.distinct())).where(j.holdup.is_not(None), j.holdup_told == j.holdup)
    found = {state.value: counts["unacknowledged"][state] for state in TROUBLED} | {
        "damaged while running": growing,
        "running with a warning": sum(
            any(warning.get("needs_ack") for warning in run["warnings"]) for run in counts["runs"]
        ),
        "vanished at once": sum(root["held"] for root in counts["roots"]),
        "root offline": sum(root.state is RootState.OFFLINE and not root.untold_since for root in every_root),
        "root partly unreadable": sum(bool(root.unreadable or root.unmounted) for root in every_root),
        "root not scanned for a day": sum(root["is_neglected"] for root in counts["roots"]),
        "cannot be read back": len(counts["unreadable"]),
        "failed to convert": len(queue.failed_and_current(db)) if counts["jobs"][JobState.FAILED] else 0,
        "output lost with no source": lost_outputs,
        "holdup of conversions": db.scalar(stuck),
        "alerts undelivered": counts["alerts_failing"],
    }
    return {kind: count for kind, count in found.items() if count}


def troubled(db: Connection, root_names: Sequence[str] | None, ids: Sequence[int] = ()) -> int:
    """How many are so, and not acknowledged: of these roots and `ids`, or of all."""
    query = select(func.count()).select_from(t.experiments.join(t.roots))
    query = query.where(e.state.in_(TROUBLED), e.acknowledged_at.is_(None))
    query = query.where(e.id.in_(ids)) if ids else query
    return db.scalar(query if root_names is None else query.where(r.name.in_(root_names))) or 0


def acknowledged(db: Connection) -> list[Data]:
    query = SUMMARY.add_columns(e.acknowledgement).where(ACKNOWLEDGED)
    return plain(db.execute(query.order_by(e.acknowledged_at.desc(), e.id)))
