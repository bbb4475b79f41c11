"""A verdict, with its findings, its job and its alert. They commit together or not at all."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple

from sqlalchemy import Connection, func, select, update

from ingestd.catalogue import bulk, outbox, presence
from ingestd.catalogue import tables as t
from ingestd.catalogue.contents import Contents
from ingestd.catalogue.types import Record
from ingestd.findings import MAX_FINDINGS_PER_CODE, NOTE, TRANSIENT_CODES, Finding, Severity, condensed
from ingestd.model import Inspection, Listing, State
from ingestd.text import storable

e, f, j = t.experiments.c, t.findings.c, t.jobs.c

Priority = Callable[[str], int | None]  # of a format's jobs; None if it is not converted
WHOLE = (State.OK, State.SUSPECT)

_FINDING_COLUMNS = ("experiment_id", *Finding._fields, "first_seen_at")


class Verdict(NamedTuple):
    listing: presence.Seen  # a whole `Listing`, unless the reader was lost
    inspection: Inspection
    waiting_for: str | None = None  # if set, the contents are stored and the judgement is put off
    partial: bool = False


class Summary(NamedTuple):
    instrument: str | None = None
    operator: str | None = None
    objective: str | None = None
    acquired_at: datetime | None = None
    wavelengths_nm: str | None = None


def record(
    db: Connection, root_id: int, verdicts: Sequence[Verdict], priority: Priority
) -> list[tuple[str, State]]:
    """Store these, and return the paths and states of those that were judged."""
    now = datetime.now(UTC)
    rows = presence.rows_for(db, root_id, [verdict.listing for verdict in verdicts], now)
    contents, judge = Contents(db), Judge(db, now)
    for row, (listing, inspection, _, partial) in zip(rows, verdicts, strict=True):
        if inspection.complete and isinstance(listing, Listing):
            removed = contents.add(row.id, listing, inspection, first=row.checked_at is None, partial=partial)
            if row.verdict:
                judge.note_removed(row.id, removed)
    contents.flush()
    bulk.keep_statistics(db, t.recordings, t.experiments, t.illuminations)
    summaries = _summaries(db, [row.id for row in rows])
    changes, judged = [], []
    for row, (listing, inspection, waiting_for, partial) in zip(rows, verdicts, strict=True):
        summary, state = summaries.get(row.id, Summary()), State.ARRIVING
        version, signature = (
            row.version,
            row.signature if row.verdict or not inspection.complete else listing.signature,
        )
        if waiting_for is None:
            changed = inspection.complete and listing.signature != signature
            signature = listing.signature if changed else signature
            state, version = judge.conclude(
                row, inspection.findings, summary, changed, priority(inspection.format)
            )
            judged.append((listing.path, state))
        size = listing.size if inspection.complete and not partial else row.size_bytes
        verdict = row.verdict if waiting_for else state.value
        facts = (
            inspection.format,
            listing.is_folder,
            state.value,
            verdict,
            waiting_for,
            size,
            version,
            signature,
        )
        changes.append((*facts, row.stamp if partial else listing.stamp, now, None, None, *summary, row.id))
    names = ("format", "is_folder", "state", "verdict", "waiting_for", "size_bytes", "version", "signature")
    bulk.update(
        db, t.experiments, (*names, "stamp", "checked_at", "gone_at", "held_at", *Summary._fields), changes
    )
    touched = [
        row.id
        for row, v in zip(rows, verdicts, strict=True)
        if (row.content_sha256 and not row.scrubbed_at) or (row.scrubbed_at and row.stamp != v.listing.stamp)
    ]
    if touched:
        db.execute(update(t.experiments).where(e.id.in_(touched)).values(presence.UNSCRUBBED))
    judge.flush()
    return judged


def _summaries(db: Connection, ids: list[int]) -> dict[int, Summary]:
    r, lines = t.recordings.c, t.illuminations.c
    wavelengths = defaultdict(set)
    lit = select(r.experiment_id, lines.wavelength_nm).join_from(t.recordings, t.illuminations).distinct()
    for id, nanometres in db.execute(lit.where(r.experiment_id.in_(ids), lines.in_use)):
        wavelengths[id].update([round(nanometres)] if nanometres else [])
    firsts = select(r.experiment_id, *(func.min(r[name]) for name in Summary._fields[:-1]))
    return {
        id: Summary(*values, " ".join(map(str, sorted(wavelengths[id]))) or None)  # type: ignore[call-arg]
        for id, *values in db.execute(firsts.where(r.experiment_id.in_(ids)).group_by(r.experiment_id))
    }


class Judge:
    """Concludes experiments one by one, and writes what follows from that together."""

    def __init__(self, db: Connection, now: datetime) -> None:
        self._db, self._now = db, now
        self._findings: list[tuple[Any, ...]] = []
        self._history: list[tuple[Any, ...]] = []
        self._jobs: list[tuple[Any, ...]] = []
        self._alerts: list[outbox.Alert] = []

    def note_removed(self, experiment_id: int, paths: Sequence[str]) -> None:
        """What is left can look whole to a reader. Only the catalogue knows that there was more."""
        message = "was part of the experiment at its last verdict, and is gone"
        found = (Finding.of("image_removed", path, message) for path in paths[:MAX_FINDINGS_PER_CODE])
        rows = [(experiment_id, item.code, item.severity.value, *item[2:], self._now) for item in found]
        bulk.insert(self._db, t.findings, _FINDING_COLUMNS, rows)

    def conclude(
        self, row: Record, found: Sequence[Finding], summary: Summary, changed: bool, priority: int | None
    ) -> tuple[State, int]:
        """The state and version of an experiment that has these findings now."""
        db, version = self._db, max(row.version, 1)
        findings = [item._replace(path=storable(item.path), message=storable(item.message)) for item in found]
        before = open_findings(db, row.id) if row.verdict else {}
        if row.verdict:
            # A copy that fills in its zeros can keep size and mtime, and is other content all the same.
            refilled = any(old.code == "zero_filled" and old not in findings for old in before)
            if refilled and not any(item.code in TRANSIENT_CODES for item in findings):
                changed = True
                cleared = dict.fromkeys(("sha256", "found_sha256", "hashed_at", "verified_at"))
                for path in {old.path for old in before if old.code == "zero_filled"}:
                    where = (t.files.c.experiment_id == row.id, t.files.c.path == path)
                    db.execute(update(t.files).where(*where).values(cleared))
            version = row.version + changed
            removed = _still_removed(db, row.id, [old for old in before if old.code == "image_removed"])
            findings = list(dict.fromkeys([*_mismatches(db, row.id), *findings, *removed]))
        state = State.of(findings)
        resolved = [id for old, id in before.items() if old not in findings]
        for ids in bulk.slices(resolved):
            db.execute(update(t.findings).where(f.id.in_(ids)).values(resolved_at=self._now))
        self._findings += [
            (row.id, new.code, new.severity.value, *new[2:], self._now)
            for new in findings
            if new not in before
        ]

        problems = [item for item in findings if item.severity is not NOTE]
        news = state != row.verdict or _case(problems) != _case(
            [old for old in before if old.severity is not NOTE]
        )
        if news or changed:
            codes = ", ".join(dict.fromkeys(problem.code for problem in problems))
            self._history.append(
                (row.id, self._now, state.value, f"version {version}" + f": {codes}" * bool(codes))
            )
        if news and row.acknowledged_at:
            db.execute(
                update(t.experiments).where(e.id == row.id).values(acknowledged_at=None, acknowledgement=None)
            )
        # Nobody was told of an absence that was expected, so its end is no news either.
        mended = row.verdict in (State.BROKEN, State.SUSPECT) or (
            row.verdict == State.MISSING and outbox.told_missing(db, row.id)
        )
        if news and (problems or mended):
            details = outbox.about(row.path, summary.instrument, summary.operator)
            details |= {"was": row.verdict, "findings": problems[:10], "more": max(len(problems) - 10, 0)}
            self._alerts.append(
                outbox.Alert(row.root_id, row.id, state.value if problems else "repaired", details)
            )
        self._queue(row, state, version, priority)
        return state, version

    def _queue(self, row: Record, state: State, version: int, priority: int | None) -> None:
        if row.verdict:
            stale = j.version != version if state in WHOLE else j.version <= version
            why = "superseded by a newer version" if state in WHOLE else f"the experiment is {state}"
            presence.cancel_jobs(self._db, (j.experiment_id == row.id) & stale, why, self._now)
            standing = select(j.id).where(
                j.experiment_id == row.id, j.version == version, j.kind == "convert"
            )
            if self._db.scalar(standing.where(j.cancelled_by.is_distinct_from("ingestd")).limit(1)):
                return
        if state in WHOLE and priority is not None:
            self._jobs.append((row.id, "convert", "queued", version, priority, 0, self._now, self._now))

    def flush(self) -> None:
        db = self._db
        bulk.insert(db, t.findings, _FINDING_COLUMNS, self._findings)
        bulk.insert(db, t.history, ("experiment_id", "happened_at", "kind", "detail"), self._history)
        names = (
            "experiment_id",
            "kind",
            "state",
            "version",
            "priority",
            "attempts",
            "created_at",
            "not_before",
        )
        bulk.insert(db, t.jobs, names, self._jobs)
        outbox.post(db, self._alerts, self._now)


def _case(problems: Sequence[Finding]) -> set[str]:
    return {json.dumps(problem[:2] if problem.code in TRANSIENT_CODES else problem) for problem in problems}


def open_findings(db: Connection, experiment_id: int) -> dict[Finding, int]:
    query = select(t.findings).where(f.experiment_id == experiment_id, f.resolved_at.is_(None)).order_by(f.id)
    return {
        Finding(row.code, Severity(row.severity), row.path, row.message): row.id for row in db.execute(query)
    }


def _still_removed(db: Connection, experiment_id: int, earlier: list[Finding]) -> list[Finding]:
    query = select(t.files.c.path).where(t.files.c.experiment_id == experiment_id)
    paths = [f"{storable(path)}/" for path in db.scalars(query)] if earlier else []
    return [item for item in earlier if not any(path.startswith(f"{item.path}/") for path in paths)]


def _mismatches(db: Connection, experiment_id: int) -> Sequence[Finding]:
    """These come from the scrub, so no reader's verdict can clear them."""
    c = t.files.c
    query = select(c.path, c.sha256, c.found_sha256, c.hashed_at).where(c.experiment_id == experiment_id)
    return condensed(
        Finding.of(
            "checksum_mismatch",
            storable(row.path),
            f"had the SHA-256 {row.sha256} on {row.hashed_at:%Y-%m-%d}, and now has {row.found_sha256}",
        )
        for row in db.execute(query.where(c.found_sha256.is_not(None)))
    )


def restate(db: Connection, row: Record, priority: Priority) -> State:
    """Judge again after a scrub, with the reader's findings as they stand."""
    judge = Judge(db, datetime.now(UTC))
    standing = [finding for finding in open_findings(db, row.id) if finding.code != "checksum_mismatch"]
    state, _ = judge.conclude(
        row, standing, Summary(row.instrument, row.operator), False, priority(row.format)
    )
    db.execute(update(t.experiments).where(e.id == row.id).values(state=state.value, verdict=state.value))
    judge.flush()
    return state
