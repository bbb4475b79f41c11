"""A job's life. It belongs to whoever holds its lease, and converts one content at most once.

queued ──claim──► running ──► done | failed
   ▲                 │
   └── retry, release, a holdup, or a twin is at work  any live job ──► cancelled
"""

from __future__ import annotations

from collections.abc import Callable
from datetime import datetime, timedelta
from typing import NamedTuple

from ingestd.config import Convert
from ingestd.errors import Refusal
from ingestd.lifecycle.facts import (
    JOB_KINDS,
    SCRUB,
    WHOLE,
    Context,
    Copy,
    Experiment,
    Holdup,
    IncidentKind,
    Job,
    JobState,
)

SCRUB_PATIENCE = timedelta(days=1)
LIVE = (JobState.QUEUED, JobState.RUNNING)
US = "ingestd"  # who cancels a job that has become pointless
NEED_A_PERSON = {
    Holdup.ROOM: IncidentKind.OUTPUT_FULL,
    Holdup.OUTPUT: IncidentKind.OUTPUT_AWAY,
    Holdup.SLURM: IncidentKind.SLURM_DOWN,
    Holdup.NEVER: IncidentKind.JOB_STUCK,
}
_LONGEST_RETRY_SECONDS = 6 * 3600


class Ending(NamedTuple):
    output: str | None = None
    error: str | None = None
    permanent: bool = False
    lost: bool = False  # the worker died, which says nothing of the job, so it runs again at once


def planned(copy: Copy, context: Context) -> Copy:
    """One job of each wanted kind for the version of a whole experiment with content; none for others."""
    known, now = copy.experiment, context.now
    if known.verdict not in WHOLE:
        return cancelled_by_us(copy, lambda job: True, f"the experiment is {known.verdict}", now)
    copy = cancelled_by_us(
        copy, lambda job: job.version != known.version, "superseded by a newer version", now
    )
    rule = context.config.convert.rule_for(copy.root.name, known.format)
    # A lost output is made again from whichever copy is left, whatever that one's rule.
    copy = cancelled_by_us(
        copy, lambda job: not (job.output_id or rule.makes(job.makes)), "no rule asks for it any more", now
    )
    if copy.is_being_wiped or not copy.content:
        return copy
    standing = {job.kind for job in copy.jobs if job.version == known.version and job.cancelled_by != US}
    kinds = [kind for format, kind in JOB_KINDS.items() if rule.makes(format) and kind not in standing]
    new = (Job(None, known.version, rule.priority, now, now, kind) for kind in kinds)
    return copy._replace(jobs=(*copy.jobs, *new)) if kinds else copy


def cancelled_by_us(copy: Copy, which: Callable[[Job], bool], why: str, now: datetime) -> Copy:
    if not copy.jobs:
        return copy
    jobs = (withdrawn(job, why, now) if job.state in LIVE and which(job) else job for job in copy.jobs)
    return copy._replace(jobs=tuple(jobs))


def withdrawn(job: Job, why: str, now: datetime) -> Job:
    return _unhindered(job)._replace(state=JobState.CANCELLED, cancelled_by=US, error=why, finished_at=now)


def scrub_job(earlier: Job | None, known: Experiment, now: datetime) -> Job:
    """It takes the place of the earlier one, or a row would be added for each experiment every month.

    A first read goes first, since a PC cannot be wiped without it.
    """
    return Job(earlier and earlier.id, known.version, int(known.scrubbed_at is None), now, now, SCRUB)


def unattended(job: Job, now: datetime) -> Job:
    """A scrub job that no host has taken, or whose host has died. In time its daemon takes over."""
    since = job.lease_until if job.state is JobState.RUNNING else None
    if abs(now - (since or job.created_at)) < SCRUB_PATIENCE:
        return job
    job = _unhindered(job)._replace(owner=None, handle=None)
    return job._replace(state=JobState.FAILED, error="no host has run it for a day", finished_at=now)


def reads_again_before(job: Job, known: Experiment, began: datetime) -> datetime | None:
    """It goes by the job and not by an interval, since the host that runs it may have another."""
    return min(job.created_at, began) if known.scrubbed_at else None


def leased(job: Job, owner: str, lease_s: float, now: datetime) -> Job:
    return job._replace(owner=owner, lease_until=now + timedelta(seconds=lease_s))


def claimed(job: Job, owner: str, lease_s: float, now: datetime) -> Job:
    job = job._replace(state=JobState.RUNNING, attempts=job.attempts + 1, started_at=now)
    return leased(job._replace(handle=None, content_key=None, waiting_for=None), owner, lease_s, now)


def is_orphan(job: Job, owner_is_dead: bool, now: datetime) -> bool:
    """Nobody tends it. One that was cancelled while it ran elsewhere must still be stopped."""
    tended = job.state is JobState.RUNNING or (job.state is JobState.CANCELLED and job.handle is not None)
    return tended and (owner_is_dead or has_run_out(job.lease_until, now))


def has_run_out(lease_until: datetime | None, now: datetime) -> bool:
    """No lease is as long as a day, so one that seems to be was taken under a wrong clock."""
    return lease_until is None or not now <= lease_until < now + timedelta(days=1)


def reserved(job: Job, content_key: str, twin_at_work: bool, now: datetime) -> Job:
    """Its content is known. If another job is converting that, this one waits for the store."""
    return released(job, now) if twin_at_work else job._replace(content_key=content_key)


def released(job: Job, now: datetime) -> Job:
    """Given up through no fault of its own. One with a handle runs on, and awaits adoption."""
    job = job._replace(lease_until=now - timedelta(seconds=1))
    if job.state is not JobState.RUNNING or job.handle:
        return job
    return job._replace(state=JobState.QUEUED, attempts=job.attempts - 1, owner=None, not_before=now)


def put_back(job: Job, now: datetime) -> Job:
    """It was held up, which costs no attempt. Nothing of it runs on."""
    return released(job._replace(handle=None), now)


def held_up(job: Job, holdup: Holdup | None, reason: str, now: datetime) -> Job:
    if job.state not in LIVE:
        return _unhindered(job)
    if holdup is not job.holdup:
        # Anything else shows that Slurm answers. But its queue comes between any two tries of a full disk.
        stuck_on = None if job.stuck_on is Holdup.SLURM else job.stuck_on
        job = job._replace(holdup=holdup, held_since=now if holdup else None, stuck_on=stuck_on)
    return job._replace(waiting_for=reason if holdup else None)


def _unhindered(job: Job) -> Job:
    return job._replace(holdup=None, waiting_for=None, held_since=None, stuck_on=None)


def stuck(job: Job, context: Context) -> Job:
    """Note a holdup that needs a person. Slurm first gets `offline_seconds`, as it may be restarting."""
    if job.holdup not in NEED_A_PERSON or not job.held_since:
        return job
    patience = context.config.alerts.offline_seconds if job.holdup is Holdup.SLURM else 0
    is_early = timedelta() <= context.now - job.held_since < timedelta(seconds=patience)
    return job if is_early else job._replace(stuck_on=job.holdup)


def ended(job: Job, ending: Ending, settings: Convert, now: datetime) -> Job:
    job = _unhindered(job)._replace(handle=None)
    if job.state is not JobState.RUNNING:
        return job
    job = job._replace(output_path=ending.output, error=ending.error, owner=None)
    if ending.error is None:
        return job._replace(state=JobState.DONE, finished_at=now)
    if ending.permanent or job.attempts >= settings.max_attempts:
        return job._replace(state=JobState.FAILED, finished_at=now)
    delay = min(settings.retry_seconds * 4 ** min(job.attempts - 1, 20), _LONGEST_RETRY_SECONDS)
    return job._replace(
        state=JobState.QUEUED, not_before=now + timedelta(seconds=0 if ending.lost else delay)
    )


def reported(copy: Copy, job: Job, now: datetime) -> Copy:
    """The experiment, with this job's end in its history."""
    if job.state is JobState.FAILED:
        return copy.noting(now, "scrub job failed" if job.kind == SCRUB else "conversion failed", job.error)
    is_converted = job.state is JobState.DONE and job.kind != SCRUB
    return copy.noting(now, "converted", job.output_path) if is_converted else copy


def retried(job: Job, copy: Copy, priority: int | None, now: datetime) -> Job:
    known = copy.experiment
    if job.kind == SCRUB:
        if job.state is JobState.RUNNING:
            raise Refusal(f"job {job.id} is already at work on that experiment")
        return scrub_job(job, known, now)._replace(priority=priority or 0)
    if job.version != known.version or known.verdict not in WHOLE:
        why = "has changed since" if job.version != known.version else f"is {known.verdict}"
        raise Refusal(f"job {job.id} cannot run again: its experiment {why}")
    for other in (other for other in copy.jobs if other.kind == job.kind):
        if other.state is JobState.RUNNING or (other.state is JobState.QUEUED and other.id != job.id):
            raise Refusal(f"job {other.id} is already at work on that experiment")
    again = Job(
        job.id, job.version, job.priority if priority is None else priority, job.created_at, now, job.kind
    )
    return again._replace(started_at=job.started_at, output_path=job.output_path, output_id=job.output_id)


def cancelled(job: Job, now: datetime) -> Job:
    if job.state not in LIVE:
        raise Refusal(f"job {job.id} is {job.state} already")
    return _unhindered(job)._replace(state=JobState.CANCELLED, cancelled_by="operator", finished_at=now)
