"""The questions that the commands and the web page ask. Answers are plain data, fit for JSON."""

from __future__ import annotations

import os
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import UTC, date, datetime, time, timedelta
from itertools import groupby
from typing import Any

from sqlalchemy import Connection, case, false, func, literal_column, select

from ingestd.catalogue.db import bulk
from ingestd.catalogue.db import tables as t
from ingestd.catalogue.db.types import Record
from ingestd.catalogue.store import archives, kept, outputs, roots
from ingestd.catalogue.store.recordings import CHANNEL_NAME, VIEW_NAME
from ingestd.findings import NO_RESCUE, Finding, Rescue, Severity, advice_for, condensed
from ingestd.lifecycle.content.evidence import REMOVED
from ingestd.lifecycle.custody import wiping
from ingestd.lifecycle.facts import CLEARED_AWAY, TROUBLED
from ingestd.lifecycle.roots import cannot_vouch
from ingestd.model import State, Use

e, r = t.experiments.c, t.roots.c
Data = dict[str, Any]

PAGE = 50
_PROFILE = ("serial_number", "duration_s", "size_t", "size_p", "is_tiled")
_OUTPUT = ("id", "path", "format", "state", "layout", "problem", "size_bytes", "made_at", "scrubbed_at")
TWINS = func.coalesce(e.acquisition_id, -e.id)  # equal for those that count as one
ACKNOWLEDGED = e.state.in_([*TROUBLED, State.ARRIVING]) & e.acknowledged_at.is_not(None)
# From a PC, or from storage to an archive. It is spelt out for its index.
WIPED = e.excuse.in_([literal_column(f"'{excuse}'") for excuse in CLEARED_AWAY]) & e.state.in_(TROUBLED)
IS_WIPED = func.coalesce(WIPED, false()).label("wiped")
IS_THERE = (e.gone_at.is_(None) & ~func.coalesce(WIPED, false())).label("exists")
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
    *(e.group_name, IS_WIPED, e.excuse),
).join_from(t.experiments, t.roots)


def plain(rows: Iterable[Record]) -> list[Data]:
    rows = list(rows)
    names = rows[0]._fields if rows else ()
    return [dict(zip(names, row, strict=True)) for row in rows]


def usage(db: Connection) -> list[Use]:
    return list(map(Use._make, db.execute(select(*bulk.fields_of(t.usage, Use)))))


def findings_of(db: Connection, ids: Sequence[int], rescues: Mapping[int, Rescue]) -> dict[int, list[Data]]:
    f = t.findings.c
    since: dict[int, dict[Finding, datetime]] = defaultdict(dict)
    query = select(f.experiment_id, f.first_seen_at, *bulk.fields_of(t.findings, Finding)).order_by(f.id)
    for id, first_seen_at, *fields in db.execute(
        query.where(f.experiment_id.in_(ids), f.resolved_at.is_(None))
    ):
        since[id][Finding(*fields)] = first_seen_at

    def shown(id: int) -> Iterator[Data]:
        # Readers fold a flood themselves, but each removed file has a row.
        removed = [item for item in since[id] if item.code == REMOVED]
        folded = [*(item for item in since[id] if item.code != REMOVED), *condensed(removed)]
        for item in sorted(folded, key=lambda item: list(Severity).index(item.severity)):
            advice = advice_for(item.code, rescues.get(id, NO_RESCUE), id)
            yield item._asdict() | {
                "first_seen_at": since[id].get(item) or since[id][removed[-1]],
                "advice": advice,
            }

    return defaultdict(list, {id: list(shown(id)) for id in since})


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
    more = (
        e.version,
        e.is_folder,
        e.first_seen_at,
        e.checked_at,
        e.gone_at,
        e.held_at,
        e.acknowledgement,
    )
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

    def own(table: Any, *names: str, order: Any, only: Any = ()) -> list[Data]:
        rows = select(*(table.c[name] for name in names)).where(table.c.experiment_id == id, *only)
        return plain(db.execute(rows.order_by(*order).limit(shown)))

    def count(table: Any) -> int:
        return db.scalar(select(func.count()).where(table.c.experiment_id == id)) or 0

    job = ("id", "kind", "state", "version", "attempts", "created_at", "finished_at", "output_path", "error")
    safe = t.safe_to_delete
    safe_copy = next(iter(plain(db.execute(select(safe).where(safe.c.experiment_id == id)))), None)
    rescue, not_safe = NO_RESCUE, None
    if found[0]["state"] in TROUBLED or not (safe_copy or found[0]["storage"]):
        now = datetime.now(UTC)
        ((copy, others),) = kept.with_holders(db, [id], {}, now)
        rescue = kept.rescue(db, copy, others) if found[0]["state"] in TROUBLED else NO_RESCUE
        if copy.is_present and not (safe_copy or copy.root.storage or copy.is_being_wiped):
            not_safe = wiping.by_last_scan(copy, others, now).reason
    incident = ("kind", "cause", "opened_at", "told_at", "acknowledged_at", "acknowledgement")
    checksum = ("path", "sha256", "size_bytes", "reason", "hashed_at")
    return (
        found[0]
        | _twins(db, found[0], shown)
        | {
            "counts": {table.name: count(table) for table in (t.files, t.recordings, t.links)},
            "findings": findings_of(db, [id], {id: rescue})[id],
            "archives": archives.of_experiments(db, [id])[id],
            "whole_copy": rescue.path,
            "intact_store": rescue.store,
            "incidents": own(
                t.incidents,
                *incident,
                order=[t.incidents.c.id.desc()],
                only=[t.incidents.c.ended_at.is_(None)],
            ),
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
        IS_WIPED,
        e.excuse,
        IS_THERE,
        # A person's own note, such as the tape that a deleted copy went to.
        case((e.excuse.is_(None), e.acknowledgement)).label("note"),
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
