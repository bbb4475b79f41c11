"""From findings to a state, a job and an alert. Each damage is told once, however many copies have it."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import datetime

from ingestd.errors import Refusal
from ingestd.findings import TRANSIENT_CODES
from ingestd.lifecycle.content import checksums, evidence
from ingestd.lifecycle.custody import twins
from ingestd.lifecycle.facts import TROUBLED, Context, Copy
from ingestd.lifecycle.telling import runs
from ingestd.lifecycle.work import jobs
from ingestd.model import State, digest
from ingestd.text import storable

# What an acknowledgement answers, if it still waits to be sent. "repaired" would be the last word otherwise.
ACKNOWLEDGED_ALERTS = (*(state.value for state in TROUBLED), "repaired", "scrub_failed", "output_lost")
ACKNOWLEDGED, UNDONE = "acknowledged", "acknowledgement undone"  # in the history

_SHOWN = 10
_NAMING_THE_COPY = TRANSIENT_CODES | {evidence.MISMATCH, evidence.DIFFER}  # their messages vary


def concerns_twins(before: Copy, after: Copy) -> bool:
    """Whether `conclude` can need them. A whole experiment that stays whole is judged alone."""
    return bool(before.problems or after.problems or after.experiment.told)


def conclude(before: Copy, after: Copy, others: Sequence[Copy], context: Context, looked: bool) -> list[Copy]:
    """The copy and then its twins, judged on what is known now. `looked`: a reader has just been at it."""
    old = [before, *others]
    group = [checksums.with_findings(after), *others]
    if others or after.problems:
        group = [_compared(copy, group) for copy in group]
    for index, (was, copy) in enumerate(zip(old, group, strict=True)):
        fresh = looked and index == 0
        if fresh or copy.is_judged:
            group[index] = _stated(was, copy, context, fresh)
    for index, was in enumerate(old):
        if group[index].is_judged:
            rest = group[:index] + group[index + 1 :]
            group[index] = runs.judged(_told(was, group[index], rest, context))
    # Two copies that agree again are one piece of good news.
    mended = [index for index, copy in enumerate(group) if copy.alerts and copy.alerts[-1].kind == "repaired"]
    for index in mended[1:]:
        group[index] = group[index]._replace(alerts=group[index].alerts[:-1])
    return group


def _compared(copy: Copy, group: Sequence[Copy]) -> Copy:
    if not copy.is_present:
        return copy
    found = twins.differences(copy, (twin for twin in group if twin is not copy))
    return copy._replace(findings=(*(item for item in copy.findings if item.code != evidence.DIFFER), *found))


def trouble_of(copy: Copy, state: State) -> int | None:
    if state is State.OK:
        return None
    known, faulted = copy.experiment, {item.path for item in evidence.damage(copy)}
    kinds = {
        (
            item.code,
            item.path if known.is_folder else "",
            "" if item.code in _NAMING_THE_COPY else item.message,
        )
        for item in (copy.problems if state is not State.MISSING else ())
        if not (item.code in evidence.OF_CHECKSUMS and item.path in faulted)  # the same damage
    }
    return digest((state.value, known.being_wiped, sorted(kinds)))


def _stated(was: Copy, copy: Copy, context: Context, fresh: bool) -> Copy:
    old, version, now = was.experiment, copy.experiment.version, context.now
    state = State.of(copy.findings)
    trouble = trouble_of(copy, state)
    copy = copy.with_(state=state, verdict=state, trouble=trouble)
    if trouble != old.trouble:
        copy = copy.with_(told_at=None)
    if trouble != old.trouble or trouble is None:  # a run that was whole can be acknowledged as it grows
        copy = copy.with_(acknowledged_at=None, acknowledgement=None)
    news = (state, trouble, version) != (old.verdict, old.trouble, old.version)
    if news:
        codes = ", ".join(dict.fromkeys(problem.code for problem in copy.problems))
        copy = copy.noting(now, state.value, f"version {version}" + f": {codes}" * bool(codes))
    return jobs.planned(copy, context) if news or fresh else copy


def _may_be_mended(was: Copy, copy: Copy) -> bool:
    """A restore clears what a quick check had found at once, and the rest only when it has been read."""
    known = copy.experiment
    return bool(known.told) and (known.rehash or known.read_soon) and set(copy.problems) <= set(was.problems)


def _told(was: Copy, copy: Copy, others: Sequence[Copy], context: Context) -> Copy:
    known, now, was_whole = copy.experiment, context.now, was.experiment.verdict is State.OK
    if known.state is State.OK:
        # Rot survives a restore and passes the quick check, so the good news waits for the checksums.
        if known.told is None or known.rehash:
            return copy
        return copy.alerting(now, "repaired", was=known.told, findings=[], more=0).with_(told=None)
    if known.told_at or known.acknowledged_at:
        return copy
    if known.being_wiped:
        return copy.with_(
            acknowledged_at=now, acknowledgement="it is being deleted, and a whole copy is kept"
        )
    if known.told and runs.was_told(copy):
        return copy.with_(told=known.state, told_at=now)
    if not was_whole and any(runs.tells_for(twin, copy, context) for twin in others):
        return copy.with_(told_at=now)
    if _may_be_mended(was, copy):
        return copy
    for twin in _with_same_trouble(copy, others):
        theirs = twin.experiment
        # One that was whole when its twin's damage was told has been lost since, and that is news.
        told_since = theirs.told_at and theirs.told_at >= min(known.changed_at, now)
        if theirs.acknowledged_at and not was_whole:
            return copy.with_(acknowledged_at=now, acknowledgement=theirs.acknowledgement)
        if theirs.told_at and (told_since or not was_whole) and twins.reaches(twin, copy, context):
            return copy
    problems, rescue = copy.problems, twins.rescue(copy, others)
    more = max(len(problems) - _SHOWN, 0)
    copy = copy.alerting(
        now, known.state.value, was=known.told, findings=problems[:_SHOWN], more=more, rescue=rescue._asdict()
    )
    return copy.with_(told=known.state, told_at=now)


def _with_same_trouble(copy: Copy, others: Sequence[Copy]) -> list[Copy]:
    # That one copy cannot be read, or is being deleted, says nothing of another.
    if copy.experiment.being_wiped or any(item.code in TRANSIENT_CODES for item in copy.findings):
        return []
    return [
        twin
        for twin in others
        if twin.is_present and twin.experiment.trouble == copy.experiment.trouble
        if twins.are_namesakes(copy, twin)
    ]


def unacknowledged(copy: Copy, others: Sequence[Copy], now: datetime) -> list[Copy]:
    """It counts as a problem again, and so do the twins that were acknowledged with it. No alert goes out."""
    if (at := copy.experiment.acknowledged_at) is None:
        if runs.had_a_mishap(copy):
            return [copy.noting(now, UNDONE)]
        raise Refusal(f"{storable(copy.place)} is not acknowledged")
    return [
        one.with_(acknowledged_at=None, acknowledgement=None).noting(now, UNDONE)
        for one in (copy, *(twin for twin in others if twin.experiment.acknowledged_at == at))
    ]


def acknowledged(copy: Copy, others: Sequence[Copy], remark: str | None, now: datetime) -> list[Copy]:
    """A person knows of this trouble, and so of the same one in its twins."""
    if runs.has_early_damage(copy):
        mirrors = (twin for twin in others if twin.name == copy.name and runs.has_early_damage(twin))
        same = [twin for twin in mirrors if set(twin.problems) <= set(copy.problems)]
    elif copy.experiment.verdict in TROUBLED:
        same = _with_same_trouble(copy, others) if copy.is_present else []
    elif runs.had_a_mishap(copy):
        return [copy.noting(now, ACKNOWLEDGED, remark)]  # which changes no state either
    else:
        raise Refusal(
            f"{storable(copy.place)} is {copy.experiment.state}, so there is nothing to acknowledge"
        )
    return [
        one.with_(acknowledged_at=now, acknowledgement=remark).noting(now, ACKNOWLEDGED, remark)
        for one in (copy, *same)
    ]
