"""What is wrong now, with an experiment, an output, the queue or a root. Each harm wants an incident."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime

from ingestd.findings import ERROR, TRANSIENT_CODES, Finding, some
from ingestd.lifecycle import roots
from ingestd.lifecycle.content import evidence
from ingestd.lifecycle.custody import removals
from ingestd.lifecycle.facts import WHOLE, Copy, Incident, IncidentKind, Job, JobState, Output, Root
from ingestd.lifecycle.ledger import OtherFile
from ingestd.lifecycle.telling.incidents import Harm
from ingestd.lifecycle.work.jobs import NEED_A_PERSON
from ingestd.model import State, digest
from ingestd.text import human_size, placed, storable

UNREADABLE_KEY = "cannot be read back"
# The messages of these name a place or a moment, and so vary while the harm is the same.
_KEYED_BY_FILE = TRANSIENT_CODES | {evidence.MISMATCH, evidence.DIFFER, evidence.INCOMPLETE}


def as_before(incident: Incident) -> Harm:
    """What keeps an incident open that no present fact can end."""
    return Harm(incident.kind, incident.key, incident.cause, incident.path, incident.code, incident.job_id)


def of_damage(copy: Copy) -> list[Harm]:
    """The experiment's loss, or else each of its errors and warnings.

    A file that is cut has another checksum too, and that is the same harm.
    """
    if copy.experiment.state is State.MISSING:
        return [Harm(IncidentKind.MISSING, IncidentKind.MISSING.value, _loss(copy))]
    faulted = {item.path for item in evidence.damage(copy)}
    problems = (p for p in copy.problems if not (p.code in evidence.OF_CHECKSUMS and p.path in faulted))
    return [of_finding(problem, copy.experiment.is_folder) for problem in problems]


def of_finding(problem: Finding, in_folder: bool) -> Harm:
    """A lone file is the same under any name, so the key leaves its name out."""
    what = problem.path if in_folder else "", "" if problem.code in _KEYED_BY_FILE else problem.message
    kind = IncidentKind.BROKEN if problem.severity is ERROR else IncidentKind.SUSPECT
    key = f"{problem.code} {problem.severity} {digest(what) % 2**64:016x}"
    return Harm(kind, key, placed(problem.path, problem.message), problem.path, problem.code)


def _loss(copy: Copy) -> str:
    known = copy.experiment
    is_displaced = known.path != known.real_path
    what = "another acquisition has been saved under its name" if is_displaced else "it is gone from its root"
    if not (lost := [storable(row.path) for row in removals.missed(copy)]):
        return what
    lack = "storage has no other copy" if copy.root.storage else "there is no other copy"
    return f"{what}, and {lack} of {some(lost, shown=3)}"


def of_work(copy: Copy) -> Iterator[Harm]:
    """A file that cannot be read back, and each conversion of this version that has failed for good."""
    known = copy.experiment
    if known.scrub_error and known.state is not State.MISSING:
        yield Harm(IncidentKind.SCRUB_FAILED, UNREADABLE_KEY, storable(known.scrub_error))
    for job in copy.jobs if known.verdict in WHOLE else ():
        if job.state is JobState.FAILED and job.version == known.version:
            yield Harm(IncidentKind.JOB_FAILED, job_key(job), storable(job.error or ""), job_id=job.id)


def job_key(job: Job) -> str:
    return f"job {job.id}"


def of_output(output: Output) -> Harm:
    return Harm(IncidentKind.OUTPUT_LOST, output_key(output.id), storable(output.complaint))


def output_key(id: int) -> str:
    return f"output {id}"


def of_holdup(job: Job) -> Harm:
    """One for each kind of holdup, however many jobs it stops."""
    assert job.stuck_on
    kind = NEED_A_PERSON[job.stuck_on]
    return Harm(kind, kind.value, storable(job.waiting_for or f"job {job.id} waits"), job_id=job.id)


def of_other_file(path: str, row: OtherFile) -> Harm:
    """For one that has rotted, or that its disk does not give back."""
    rot = f"had the SHA-256 {row.sha256}, and now has {row.found_sha256} under the same size and mtime"
    cause = f"{path}: {rot if row.found_sha256 else f'cannot be read back: {row.error}'}"
    return Harm(IncidentKind.FILE_DAMAGED, other_file_key(row), storable(cause), storable(path))


def other_file_key(row: OtherFile) -> str:
    return f"file {row.id}"


def of_backlog(size_bytes: int, since: datetime, example: str) -> Harm:
    cause = f"{human_size(size_bytes)} have no copy on storage. The oldest is {example}, "
    cause += f"which has waited since {since:%Y-%m-%d %H:%M} UTC"
    return Harm(IncidentKind.UNCOPIED, IncidentKind.UNCOPIED.value, storable(cause))


def of_absence(root: Root) -> Harm:
    return Harm(IncidentKind.OFFLINE, IncidentKind.OFFLINE.value, root.reason or "")


def of_blind_parts(blind: Iterable[str], known: Sequence[Incident]) -> list[Harm]:
    """`blind` are the folders that cannot be listed, each with its reason.

    Schema 0010 kept only the first twenty and a count of the rest, which all count as told after the upgrade.
    """
    were_counted = any(re.fullmatch(r"and \d+ more", incident.key) for incident in known)
    found = (Harm(IncidentKind.UNREADABLE, part, part) for part in map(storable, blind))
    silent = {incident.key for incident in known if not incident.told_at}
    return [harm._replace(is_quiet=were_counted or harm.key in silent) for harm in found]


def of_hold(paths: Sequence[str], now: datetime) -> Harm:
    cause = f"{len(paths):,} experiments vanished at once: {some(list(map(storable, paths[:3])), len(paths))}"
    return Harm(IncidentKind.HELD, f"held {now.isoformat()}", cause)


def seen_on_asking(root: Root, is_watched: bool, now: datetime) -> Iterator[Incident]:
    """What is wrong with a root, and has no row: a daemon that is down cannot write that it is."""
    if root.unmounted and root.reason and not roots.has_left(root):
        yield Harm(IncidentKind.UNMOUNTED, root.name, root.reason).incident(root.scanned_at or now)
    if root.scanned_at and roots.is_neglected(root, is_watched, now):
        cause = f"was last scanned on {root.scanned_at:%Y-%m-%d}"
        yield Harm(IncidentKind.NEGLECTED, root.name, cause).incident(root.scanned_at + roots.VOUCHES_FOR)


def undelivered(count: int, since: datetime, error: str) -> Incident:
    """No alert can tell that alerts do not get through, so this has no row either."""
    cause = f"{count:,} alert{'s' * (count > 1)} did not get through: {error}"
    return Harm(IncidentKind.UNDELIVERED, IncidentKind.UNDELIVERED.value, cause).incident(since)
