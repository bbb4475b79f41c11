"""The state of the facility at a glance: for `status`, the front page and the metrics."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from datetime import UTC, datetime

from sqlalchemy import Connection, func, select

from ingestd.catalogue.db import bulk
from ingestd.catalogue.db import tables as t
from ingestd.catalogue.db.database import clock
from ingestd.catalogue.read import incidents, live_runs
from ingestd.catalogue.read.queries import ACKNOWLEDGED, SUMMARY, WIPED, Data, findings_of, plain
from ingestd.catalogue.store import kept, other_files, outbox, outputs, queue, roots
from ingestd.catalogue.store.readings import SCRUB_JOB
from ingestd.findings import NO_RESCUE, Severity
from ingestd.lifecycle.facts import TROUBLED, IncidentKind, JobState, OutputState, RootState
from ingestd.lifecycle.roots import is_neglected
from ingestd.lifecycle.telling import harms
from ingestd.lifecycle.telling.incidents import DAMAGE
from ingestd.lifecycle.telling.steps import label
from ingestd.model import State

e, r, a, i = t.experiments.c, t.roots.c, t.alerts.c, t.incidents.c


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
    wiped: dict[int, Counter[str]] = defaultdict(Counter)
    for root_id, state, count in db.execute(
        select(e.root_id, e.state, func.count()).where(WIPED).group_by(e.root_id, e.state)
    ):
        wiped[root_id][state] = count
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
                "is_empty": bool(row.scanned_at and row.state is RootState.ONLINE)
                and not (by_root[row.id] or other_files.has_rows(db, row.id)),
                "held": held.get(row.id, 0),
                "size_bytes": sizes[row.id],
            }
            | {"experiments": {state.value: by_root[row.id][state] for state in State}}
            | {"shown": _as_shown(by_root[row.id], wiped[row.id], row.storage)}
            for row in roots.all_of(db)
        ],
        "experiments": {state.value: sum(counts[state] for counts in by_root.values()) for state in State},
        "wiped": sum(counts.total() for counts in wiped.values()),
        "jobs": {state: jobs.get(state, 0) for state in JobState},
        "alerts_waiting": alerts_waiting,
        "alerts_failing": alerts_failing,
    } | _counted(
        incidents.tallies(db),
        {IncidentKind.HELD: sum(held.values()), IncidentKind.UNDELIVERED: alerts_failing},
    )


def _as_shown(states: Counter[str], wiped: Counter[str], is_storage: bool) -> dict[str, int]:
    """A root's counts as people read them: what was rightly wiped is neither missing nor broken."""
    cleared = {"wiped": 0, "archived": 0} | {"archived" if is_storage else "wiped": wiped.total()}
    return {state.value: states[state] - wiped[state] for state in State} | cleared


def _counted(tallies: Sequence[incidents.Tally], things: dict[IncidentKind, int]) -> Data:
    """The list of incidents, counted by kind, by label and by state.

    For some kinds a label counts the `things` concerned: one hold can be of 300 experiments.
    """
    by_kind, by_label, by_state = Counter[IncidentKind](), Counter[str](), dict.fromkeys(TROUBLED, 0)
    for kind, _, state, count in sorted(tallies, key=lambda tally: list(IncidentKind).index(tally.kind)):
        by_kind[kind] += count
        words = label(kind, state)
        by_label[words] = things.get(kind) or by_label[words] + count
        if kind in DAMAGE and state in TROUBLED:
            by_state[State(kind.value)] += count
    return {
        "incident_counts": {kind.value: by_kind[kind] for kind in IncidentKind},
        "attention": dict(by_label),
        "unacknowledged": by_state,
    }


def status(db: Connection, shown: int = 20, as_json: bool = False, quickly: bool = False) -> Data:
    """`as_json` adds the incidents once more, in the three older lists that programs may read."""
    entries = incidents.newest(db, shown, quickly=quickly)
    arriving = db.scalars(
        select(e.id).where(e.state == State.ARRIVING).order_by(e.id.desc()).limit(shown)
    ).all()
    return (
        health(db)
        | (_older_lists(db, shown) if as_json else {})
        | {
            "incidents": [entry._asdict() for entry in entries],
            "outputs": outputs.counts(db),
            "jobs_wait_for": queue.holdups(db),
            "acknowledged": db.scalar(select(func.count()).where(ACKNOWLEDGED)),
            "runs": live_runs.live(db, datetime.now(UTC)),
            "arriving": _summaries(db, arriving),
        }
    )


def _summaries(db: Connection, ids: Sequence[int]) -> list[Data]:
    return plain(db.execute(SUMMARY.where(e.id.in_(ids)).order_by(e.id.desc())))


def _older_lists(db: Connection, shown: int) -> Data:
    def concerned(*kinds: IncidentKind) -> Sequence[int]:
        ids = select(i.experiment_id).where(i.kind.in_(kinds), incidents.NEEDS_A_PERSON).distinct()
        return db.scalars(ids.order_by(i.experiment_id.desc()).limit(shown)).all()

    order = [State.ARRIVING, *TROUBLED, State.OK]
    problems = sorted(_summaries(db, concerned(*DAMAGE)), key=lambda row: order.index(row["state"]))
    rescues = kept.rescues(db, [problem["id"] for problem in problems], datetime.now(UTC))
    found = findings_of(db, [one["id"] for one in problems if one["state"] != State.MISSING], rescues)
    for problem in problems:
        problem["whole_copy"] = rescues.get(problem["id"], NO_RESCUE).path
        problem["findings"] = [item for item in found[problem["id"]] if item["severity"] != Severity.NOTE][:3]
    unreadable = SUMMARY.add_columns(e.scrub_error).where(e.id.in_(concerned(IncidentKind.SCRUB_FAILED)))
    return {
        "problems": problems,
        "unreadable": plain(db.execute(unreadable)),
        "lost_outputs": _lost_outputs(db)[:shown],
    }


def _lost_outputs(db: Connection) -> list[Data]:
    o, lost = t.outputs.c, select(i.key, i.experiment_id).where(i.kind == IncidentKind.OUTPUT_LOST)
    owners: dict[str, int | None] = dict(db.execute(lost.where(incidents.NEEDS_A_PERSON)).all())
    query = select(o.id, o.path, o.state, o.problem).where(
        o.state.in_((OutputState.DAMAGED, OutputState.GONE))
    )
    return [
        {
            "path": path,
            "state": state,
            "problem": problem,
            "experiment_id": owners[key],
            "ack_id": owners[key],
        }
        for id, path, state, problem in (db.execute(query.order_by(o.lost_at.desc())) if owners else ())
        if (key := harms.output_key(id)) in owners
    ]


def troubled(db: Connection, root_names: Sequence[str] | None, ids: Sequence[int] = ()) -> int:
    """How many are broken, suspect or missing, and not acknowledged: of these roots and `ids`, or of all."""
    damaged = select(i.experiment_id).where(i.kind.in_(DAMAGE), incidents.NEEDS_A_PERSON)
    query = select(func.count()).select_from(t.experiments.join(t.roots))
    query = query.where(e.state.in_(TROUBLED), e.id.in_(damaged))
    query = query.where(e.id.in_(ids)) if ids else query
    return db.scalar(query if root_names is None else query.where(r.name.in_(root_names))) or 0


def acknowledged(db: Connection) -> list[Data]:
    """The experiments that are acknowledged, and those of which only a warning or a failed job is."""
    own = plain(db.execute(SUMMARY.add_columns(e.acknowledgement).where(ACKNOWLEDGED)))
    answered = select(i.experiment_id, i.acknowledged_at, i.acknowledgement).where(
        i.kind.not_in(DAMAGE), i.ended_at.is_(None), i.acknowledged_at.is_not(None)
    )
    listed = {row["id"] for row in own}
    others = {id: {"acknowledged_at": at, "acknowledgement": note} for id, at, note in db.execute(answered)}
    rest = [
        row | others[row["id"]]
        for part in bulk.slices(list(others.keys() - listed))
        for row in _summaries(db, part)
    ]
    return sorted([*own, *rest], key=lambda row: (-row["acknowledged_at"].timestamp(), row["id"]))
