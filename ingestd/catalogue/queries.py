"""The questions that the commands and the web page ask. Answers are plain data, fit for JSON."""

from __future__ import annotations

import os
from array import array
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, date, datetime, time, timedelta
from itertools import groupby
from typing import Any

from sqlalchemy import Connection, exists, func, select

from ingestd.catalogue import bulk, kept, outbox, outputs, queue, roots
from ingestd.catalogue import tables as t
from ingestd.catalogue.database import clock
from ingestd.catalogue.readings import SCRUB_JOB
from ingestd.catalogue.types import Record
from ingestd.findings import NO_RESCUE, Rescue, Severity, advice_for
from ingestd.lifecycle import twins, wiping
from ingestd.lifecycle.facts import TROUBLED, JobState, Layout, OutputState, RootState
from ingestd.lifecycle.jobs import LIVE, US
from ingestd.lifecycle.roots import cannot_vouch, is_neglected
from ingestd.model import State, Use

e, r = t.experiments.c, t.roots.c
Data = dict[str, Any]

PAGE = 50
_PROFILE = ("serial_number", "duration_s", "size_t", "size_p", "is_tiled")
_OUTPUT = ("id", "path", "format", "state", "layout", "problem", "size_bytes", "made_at", "scrubbed_at")
TWINS = func.coalesce(e.acquisition_id, -e.id)  # equal for those that count as one
ACKNOWLEDGED = e.state.in_([*TROUBLED, State.ARRIVING]) & e.acknowledged_at.is_not(None)
CHANNEL_NAME = func.coalesce(t.channels.c.label, t.channels.c.name)
VIEW_NAME = func.coalesce(
    t.recordings.c.position_name + " (" + t.recordings.c.view + ")", t.recordings.c.view
)
SUMMARY = select(
    *(
        e.id,
        r.name.label("root"),
        e.path,
        e.format,
        e.state,
        e.size_bytes,
        e.instrument,
        e.operator,
        e.objective,
    ),
    *(e.wavelengths_nm, e.acquired_at, e.changed_at, e.waiting_for, e.acknowledged_at, e.acquisition_id),
    e.group_name,
).join_from(t.experiments, t.roots)


def plain(rows: Iterable[Record]) -> list[Data]:
    rows = list(rows)
    names = rows[0]._fields if rows else ()
    return [dict(zip(names, row, strict=True)) for row in rows]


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
    waiting = select(func.count(), func.count(t.alerts.c.error)).select_from(t.alerts).where(outbox.WAITING)
    alerts_waiting, alerts_failing = db.execute(waiting).one()
    return {
        "roots": [
            {
                name: getattr(row, name)
                for name in ("name", "path", "state", "reason", "unreadable", "mode", "storage", "scanned_at")
            }
            | {
                "watched": roots.is_watched(row, now),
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
    found = _findings(db, [one["id"] for one in problems if one["state"] != State.MISSING], rescues)
    for problem in problems:
        problem["whole_copy"] = rescues.get(problem["id"], NO_RESCUE).path
        problem["findings"] = [item for item in found[problem["id"]] if item["severity"] != Severity.NOTE][:3]
    conversions = {"outputs": outputs.counts(db), "jobs_wait_for": queue.holdups(db)}
    acknowledged = db.scalar(select(func.count()).where(ACKNOWLEDGED))
    failing = SUMMARY.add_columns(e.scrub_error).where(e.scrub_error.is_not(None), e.gone_at.is_(None))
    unreadable = plain(db.execute(failing.where(e.acknowledged_at.is_(None)).limit(shown)))
    counts = health(db) | conversions | {"acknowledged": acknowledged, "unreadable": unreadable}
    lost = _lost_outputs(db)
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
    first = own.with_only_columns(func.min(j.experiment_id)).scalar_subquery()
    lost = o.state.in_((OutputState.DAMAGED, OutputState.GONE)), o.layout != Layout.SUPERSEDED
    query = select(o.path, o.state, o.problem, first.label("experiment_id")).where(*lost, ~seen_to)
    return plain(db.execute(query.order_by(o.lost_at.desc())))


def _attention(db: Connection, counts: Data, growing: int, lost_outputs: int) -> dict[str, int]:
    """How many things of each kind wait for a person. A PC that is only asleep does not."""
    j, every_root, now = t.jobs.c, roots.all_of(db), clock(db)
    stuck = select(func.count(j.holdup.distinct())).where(j.holdup.is_not(None), j.holdup_told == j.holdup)
    found = {state.value: counts["unacknowledged"][state] for state in TROUBLED} | {
        "damaged while running": growing,
        "vanished at once": sum(root["held"] for root in counts["roots"]),
        "root offline": sum(root.state is RootState.OFFLINE and not root.untold_since for root in every_root),
        "root partly unreadable": sum(bool(root.unreadable or root.unmounted) for root in every_root),
        "root not scanned for a day": sum(
            is_neglected(root, roots.is_watched(root, now), now) for root in every_root
        ),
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


def usage(db: Connection) -> list[Use]:
    return list(map(Use._make, db.execute(select(*bulk.fields_of(t.usage, Use)))))


def _findings(db: Connection, ids: Sequence[int], rescues: Mapping[int, Rescue]) -> dict[int, list[Data]]:
    f = t.findings.c
    found = defaultdict(list)
    query = select(f.experiment_id, f.code, f.severity, f.path, f.message, f.first_seen_at).order_by(f.id)
    rows = plain(db.execute(query.where(f.experiment_id.in_(ids), f.resolved_at.is_(None))))
    for row in sorted(rows, key=lambda row: list(Severity).index(row["severity"])):
        id = row.pop("experiment_id")
        found[id].append(row | {"advice": advice_for(row["code"], rescues.get(id, NO_RESCUE), id)})
    return found


def bytes_per_day(db: Connection, days: int = 30) -> list[tuple[date, int]]:
    """Up to the latest acquisition, so that an archive has a chart too."""
    last = db.scalar(
        select(func.max(e.acquired_at)).where(e.acquired_at <= datetime.now(UTC) + timedelta(days=1))
    )
    if last is None or last.year < 1900:
        return []
    first = last.date() - timedelta(days=days - 1)
    each = select(func.min(func.date(e.acquired_at)).label("day"), func.max(e.size_bytes).label("size"))
    each = each.where(e.acquired_at.between(datetime.combine(first, time(), UTC), last))
    once = each.group_by(TWINS).subquery().c
    sizes = {
        str(day): int(size)
        for day, size in db.execute(select(once.day, func.sum(once.size)).group_by(once.day))
    }
    return [
        (when, sizes.get(str(when), 0)) for when in (first + timedelta(days=step) for step in range(days))
    ]


def experiment(db: Connection, id: int, shown: int | None) -> Data | None:
    """All about one experiment but its recordings. Long lists are cut at `shown`, troubles first."""
    more = (e.version, e.is_folder, e.first_seen_at, e.checked_at, e.gone_at, e.held_at, e.acknowledgement)
    query = (
        SUMMARY.add_columns(
            r.path.label("root_path"),
            r.storage,
            *more,
            e.scrubbed_at,
            e.scrub_error,
            e.content_sha256,
            e.basis,
        )
        .outerjoin(t.profiles)
        .add_columns(*(t.profiles.c[name] for name in _PROFILE))
    )
    if not (found := plain(db.execute(query.where(e.id == id)))):
        return None

    def own(table: Any, *names: str, order: Any) -> list[Data]:
        rows = select(*(table.c[name] for name in names)).where(table.c.experiment_id == id)
        return plain(db.execute(rows.order_by(*order).limit(shown)))

    def count(table: Any) -> int:
        return db.scalar(select(func.count()).where(table.c.experiment_id == id)) or 0

    job = ("id", "kind", "state", "version", "attempts", "created_at", "finished_at", "output_path", "error")
    safe = t.safe_to_delete
    safe_copy = next(iter(plain(db.execute(select(safe).where(safe.c.experiment_id == id)))), None)
    rescue, not_safe = NO_RESCUE, None
    if found[0]["state"] in TROUBLED or not (safe_copy or found[0]["storage"]):
        now = datetime.now(UTC)
        ((copy, others),) = kept.with_twins(db, [id], {}, now)
        rescue = twins.rescue(copy, others) if found[0]["state"] in TROUBLED else NO_RESCUE
        if copy.is_present and not (safe_copy or copy.root.storage):
            not_safe = wiping.by_last_scan(copy, others, now).reason
    checksum = ("path", "sha256", "size_bytes", "reason", "hashed_at")
    return (
        found[0]
        | _twins(db, found[0], shown)
        | {
            "counts": {table.name: count(table) for table in (t.files, t.recordings, t.links)},
            "findings": _findings(db, [id], {id: rescue})[id],
            "whole_copy": rescue.path,
            "files": own(t.files, "path", "size_bytes", "sha256", "verified_at", order=[t.files.c.path]),
            "links": own(t.links, "source", "target", "state", order=[t.links.c.state == "ok", t.links.c.id]),
            "jobs": own(t.jobs, *job, "waiting_for", order=[t.jobs.c.id.desc()]),
            "outputs": outputs_of(db, id, shown),
            "history": own(t.history, "happened_at", "kind", "detail", order=[t.history.c.id.desc()]),
            "checksums": own(t.checksums, *checksum, order=[t.checksums.c.id.desc()]),
            "safe_copy": safe_copy,
            "not_safe_because": not_safe,
        }
    )


def outputs_of(db: Connection, id: int, shown: int | None) -> list[Data]:
    return [
        {name: getattr(output, name) for name in _OUTPUT}
        | {"images": [image._asdict() for image in images], "image_count": count}
        for output, images, count in outputs.of_experiment(db, id, shown)
    ]


def _twins(db: Connection, found: Data, shown: int | None) -> Data:
    key = db.scalar(select(e.content_key).where(e.id == found["id"]))
    others = (
        (e.acquisition_id == found["acquisition_id"]) & e.acquisition_id.is_not(None) & (e.id != found["id"])
    )
    columns = (
        e.id,
        r.name.label("root"),
        r.path.label("root_path"),
        r.storage,
        e.path,
        e.state,
        e.content_key,
    )
    rows = plain(
        db.execute(
            select(*columns).join_from(t.experiments, t.roots).where(others).order_by(e.id).limit(shown)
        )
    )
    for row in rows:
        theirs = row.pop("content_key")
        row["same_content"] = theirs == key if theirs and key else None
    return {"twins": rows, "twin_count": db.scalar(select(func.count()).where(others)) if rows else 0}


def layout(db: Connection, id: int) -> Data:
    """Where and when an experiment's images were taken, for the charts."""
    c, p = t.recordings.c, t.stage_positions.c
    # Looked up for each recording: given a join, a planner may read every channel in the catalogue.
    channel = select(CHANNEL_NAME).where(t.channels.c.recording_id == c.id, t.channels.c.position == 0)
    cells = select(
        VIEW_NAME.label("view"), channel.scalar_subquery().label("name"), c.time_point, c.acquired_at
    )
    places = (
        select(func.coalesce(c.position_name, p.name).label("name"), p.x_um, p.y_um)
        .join_from(t.recordings, t.stage_positions)
        .distinct()
    )
    cells = cells.where(c.experiment_id == id, c.kind == "raw", c.time_point.is_not(None))
    return {
        "cells": plain(db.execute(cells).all()),
        "places": plain(
            db.execute(
                places.where(c.experiment_id == id, p.x_um.is_not(None), p.y_um.is_not(None)).limit(2000)
            )
        ),
    }


def safe_to_delete(db: Connection, root: str | None = None, ids: Sequence[int] | None = None) -> list[Data]:
    safe = t.safe_to_delete.c
    query = select(t.safe_to_delete).order_by(safe.experiment_id)
    query = query.where(safe.root == root) if root else query
    return plain(db.execute(query if ids is None else query.where(safe.experiment_id.in_(ids))))


def safe_by_root(db: Connection) -> dict[str, tuple[array[int], int]]:
    """The ids of what is safe to delete, and its size."""
    safe, found = t.safe_to_delete.c, {}
    for root, rows in groupby(
        db.execute(
            select(safe.root, safe.experiment_id, safe.size_bytes).order_by(safe.root, safe.experiment_id)
        ),
        lambda row: row[0],
    ):
        _, ids, sizes = zip(*rows, strict=True)
        found[root] = array("q", ids), sum(sizes)
    return found


def first_time_point(db: Connection, id: int) -> list[int]:
    """The raw recordings that show how it was set up. All are taken if it has no raw one."""
    c = t.recordings.c
    own = select(c.id, c.kind, c.time_point).where(c.experiment_id == id)
    if (first := db.execute(own.order_by(c.kind != "raw", c.id).limit(1)).first()) is None:
        return []
    alike = own.where(c.kind == first.kind, c.time_point.is_not_distinct_from(first.time_point))
    ids = sorted(db.scalars(alike))
    if len(ids) > PAGE:  # then the first of each other setup too
        line = select(func.min(t.channels.c.name)).where(t.channels.c.recording_id == c.id).scalar_subquery()
        setups = alike.with_only_columns(c.id, c.objective, c.size_c, line)
        firsts = {tuple(setup): id for id, *setup in sorted(db.execute(setups), key=lambda row: -row.id)}
        ids = sorted({*ids[:PAGE], *sorted(firsts.values())[:PAGE]})
    return ids


def format_of(db: Connection, id: int) -> str:
    return str(db.scalar(select(e.format).where(e.id == id)))


def ids_under(db: Connection, root: str | None) -> Sequence[int]:
    query = (
        select(e.id)
        .join_from(t.experiments, t.roots)
        .where(e.state != State.MISSING)
        .order_by(r.name, e.path)
    )
    return db.scalars(query.where(r.name == root) if root else query).all()


_RECORDINGS = select(
    *(r.name.label("root"), e.path.label("experiment"), e.format, e.state),
    *(column for column in t.recordings.c if column.name not in ("metadata", "digest", "mark")),
).select_from(t.recordings.join(t.experiments).join(t.roots))
RECORDING_COLUMNS = list(_RECORDINGS.selected_columns.keys())


def recording_rows(db: Connection, ids: Sequence[int]) -> Sequence[Record]:
    return db.execute(_RECORDINGS.where(e.id.in_(ids)).order_by(r.name, e.path, t.recordings.c.id)).all()


def manifest_rows(db: Connection, ids: Sequence[int]) -> list[tuple[str, str, str | None]]:
    """(root's path, file's path below it, first checksum)."""
    query = select(r.path, e.path, e.is_folder, t.files.c.path, t.files.c.sha256)
    query = query.select_from(t.files.join(t.experiments).join(t.roots)).where(e.id.in_(ids))
    return [
        (root, os.path.normpath(os.path.join(path if is_folder else os.path.dirname(path), file)), digest)
        for root, path, is_folder, file, digest in db.execute(query.order_by(r.name, e.path, t.files.c.path))
    ]


def oldest_scan(db: Connection) -> datetime | None:
    """How old the word of the view `safe_to_delete` can be."""
    scans = (root.scanned_at for root in roots.all_of(db) if not cannot_vouch(root, datetime.now(UTC)))
    return min(filter(None, scans), default=None)


def ping(db: Connection) -> None:
    db.execute(select(r.id).limit(1))
