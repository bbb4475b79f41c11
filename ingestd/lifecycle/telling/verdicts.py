"""From findings to a state, a job and an alert. Each damage is told once, however many copies have it."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import datetime

from ingestd.findings import TRANSIENT_CODES
from ingestd.lifecycle.content import checksums, evidence, flaws
from ingestd.lifecycle.custody import advice, disputes, moves
from ingestd.lifecycle.facts import TROUBLED, Context, Copy, Incident, IncidentKind, Reason
from ingestd.lifecycle.telling import harms, incidents
from ingestd.lifecycle.telling.incidents import DAMAGE, FAILED_WORK, Harm
from ingestd.lifecycle.work import jobs
from ingestd.model import State
from ingestd.text import composed, storable

REPAIRED = "repaired"  # the kind of the alert that ends a damage

_SHOWN = 10


def concerns_twins(before: Copy, after: Copy) -> bool:
    """Whether `conclude` can need them. A lone file that is whole and stays whole is judged alone."""
    return bool(before.problems or after.problems or after.incidents)


def conclude(before: Copy, after: Copy, others: Sequence[Copy], context: Context, looked: bool) -> list[Copy]:
    """The copy and then its twins, judged on what is known now. `looked`: a reader has just been at it."""
    old = [before, *others]
    group = [checksums.with_findings(after), *others]
    is_due = [(looked and index == 0) or copy.is_judged for index, copy in enumerate(group)]
    if others or after.problems:
        group = [_compared(copy, group) for copy in group]
    for index in (index for index, due in enumerate(is_due) if due):
        group[index] = _stated(group[index])
    if others or after.problems:
        for index in (index for index, due in enumerate(is_due) if due):
            group[index] = _with_shortfall(group[index], group[:index] + group[index + 1 :], context)
    for index, was in enumerate(old):
        if group[index].is_judged:
            copy = _noted(was, group[index], context, fresh=looked and index == 0)
            rest = group[:index] + group[index + 1 :]
            group[index] = told(copy, rest, context, was)
    # Two copies that agree again are one piece of good news.
    mended = [index for index, copy in enumerate(group) if copy.alerts and copy.alerts[-1].kind == REPAIRED]
    for index in mended[1:]:
        group[index] = group[index]._replace(alerts=group[index].alerts[:-1])
    return group


def _compared(copy: Copy, group: Sequence[Copy]) -> Copy:
    if not copy.is_present:
        return copy
    found = disputes.differences(copy, [twin for twin in group if twin is not copy])
    findings = (*(item for item in copy.findings if item.code != evidence.DIFFER), *found)
    return copy if findings == copy.findings else copy._replace(findings=findings)


def _stated(copy: Copy) -> Copy:
    state = State.of(copy.findings)
    return (
        copy
        if state is copy.experiment.state is copy.experiment.verdict
        else copy.with_(state=state, verdict=state)
    )


def _with_shortfall(copy: Copy, others: Sequence[Copy], context: Context) -> Copy:
    finding, check_at = disputes.shortfall(copy, others, context)
    if check_at and copy.run:
        copy = copy._replace(run=copy.run._replace(check_at=min(check_at, copy.run.check_at or check_at)))
    findings = (
        *(item for item in copy.findings if item.code != evidence.INCOMPLETE),
        *filter(None, [finding]),
    )
    return copy if findings == copy.findings else _stated(copy._replace(findings=findings))


def _noted(was: Copy, copy: Copy, context: Context, fresh: bool) -> Copy:
    """With a line of history if the verdict is a new one, and with the jobs that it calls for."""
    old, new = was.experiment, copy.experiment
    is_news = (new.state, new.version) != (old.verdict, old.version) or _keys(was) != _keys(copy)
    if is_news:
        codes = ", ".join(dict.fromkeys(problem.code for problem in copy.problems))
        copy = copy.noting(
            context.now, new.state.value, f"version {new.version}" + f": {codes}" * bool(codes)
        )
    return jobs.planned(copy, context) if is_news or fresh else copy


def _keys(copy: Copy) -> set[str]:
    return {harm.key for harm in harms.of_damage(copy)} if copy.problems else set()


def told(copy: Copy, others: Sequence[Copy], context: Context, was: Copy | None = None) -> Copy:
    """The experiment with an incident for each damage or for its loss, and with an alert if any is news.

    `was` is the experiment before this verdict, if this is one.
    """
    known, now = copy.experiment, context.now
    copy = with_failed_work(copy, now)
    if known.state is State.OK and not (copy.incidents or known.acknowledged_at):
        return copy
    wanted = [] if known.excuse else harms.of_damage(copy)
    shared = _told_of_twins(copy, others, context, was) if wanted and copy.is_present else {}
    waiting = _awaiting_a_read(copy)
    wanted = [harm._replace(is_quiet=harm.key in shared or _waits(harm, waiting)) for harm in wanted]
    # Rot survives a restore and passes the quick check, so the good news waits for the checksums.
    is_mended = known.state is State.OK and not known.rehash
    is_over = is_mended or (known.excuse is not None and known.state in TROUBLED)
    after, news, good_news = incidents.reconcile(wanted, copy.incidents, DAMAGE, now, is_over)
    after = tuple(_as_its_twin(one, shared.get(one.key)) for one in after)
    before, copy = copy, with_acknowledgement(copy._replace(incidents=after), now)
    if news:
        return _alerted(copy, news, _last_told(before.incidents), others, now)
    if good_news and is_mended:
        return copy.alerting(now, REPAIRED, was=_last_told(good_news), findings=[], more=0)
    return copy


def _awaiting_a_read(copy: Copy) -> set[tuple[str | None, str | None]]:
    """The findings, by code and path, that a restore may have ended. Only the next full read can say."""
    known = copy.experiment
    if not ((known.rehash or known.read_soon) and _last_told(copy.incidents)):
        return set()
    touched = [file for file in copy.files if not file.verified_at]
    of_checksums = {(code, storable(file.path)) for file in touched for code in evidence.OF_CHECKSUMS}
    return {*of_checksums, *((flaw.code, flaw.path) for flaw in flaws.of(touched))}


def _waits(harm: Harm, waiting: set[tuple[str | None, str | None]]) -> bool:
    return (harm.code, harm.path) in waiting


def _told_of_twins(
    copy: Copy, others: Sequence[Copy], context: Context, was: Copy | None
) -> dict[str, Incident]:
    """By key, the incidents of twins that answer for the same damage in this copy.

    If this copy still had the file whole when its twin's damage was told, a good copy has been lost since,
    and that is news. If the file arrived here damaged, it is not.
    """
    own, since = {one.key for one in copy.open_incidents}, min(copy.experiment.changed_at, context.now)
    found, mirrors = {}, [twin for twin in others if twin.incidents and is_mirror(twin, copy)]
    was_whole = _was_whole(copy, was) if mirrors else {}
    for twin in mirrors:
        reaches = alerts_reach(twin, copy, context)
        for one in twin.open_incidents:
            is_new_loss = one.key not in own and was_whole.get(one.key, False)
            is_told = reaches and one.told_at and (one.told_at >= since or not is_new_loss)
            if (is_told or (one.acknowledged_at and not is_new_loss)) and one.code not in TRANSIENT_CODES:
                found[one.key] = one._replace(acknowledged_at=None) if is_new_loss else one
    return found


def _was_whole(copy: Copy, was: Copy | None) -> dict[str, bool]:
    """By the key of each damage: whether an earlier verdict, or a sound checksum, knew that file."""
    was_judged = was is not None and was.experiment.verdict is not None
    had = {storable(item.path) for item in copy.checksums if item.reason is not Reason.DOUBTED}
    had.update(storable(file.path) for file in (was.files if was and was_judged else ()))
    files = {storable(file.path) for file in copy.files}
    return {
        harm.key: harm.path in had if harm.path in files else was_judged for harm in harms.of_damage(copy)
    }


def _as_its_twin(incident: Incident, theirs: Incident | None) -> Incident:
    """A new copy of damage that a person has acknowledged is acknowledged too."""
    if theirs is None or not theirs.acknowledged_at or incident.id is not None:
        return incident
    return incident._replace(acknowledged_at=theirs.acknowledged_at, acknowledgement=theirs.acknowledgement)


def is_mirror(twin: Copy, copy: Copy) -> bool:
    """Whether the twin claims to be the same data. A processed LSM image is a twin with another name."""
    a, b = twin.experiment, copy.experiment
    if not twin.is_present or a.is_folder != b.is_folder or moves.are_other_images(twin, copy):
        return False
    is_equal = a.signature == b.signature or (a.content_key is not None and a.content_key == b.content_key)
    return is_equal or composed(a.file_name) == composed(b.file_name)


def alerts_reach(told: Copy, copy: Copy, context: Context) -> bool:
    """Whether an alert about `told` goes to all who would hear of `copy`."""
    theirs, own = (
        context.config.alert_urls(one.root.path, one.experiment.group_name) for one in (told, copy)
    )
    return set(own) <= set(theirs)


def _last_told(known: Sequence[Incident]) -> str | None:
    """The state that people last heard of."""
    heard = [(one.told_at, one.kind is not IncidentKind.SUSPECT, one.kind) for one in known if one.told_at]
    return next((kind.value for _, _, kind in sorted(heard, reverse=True) if kind in DAMAGE), None)


def _alerted(
    copy: Copy, news: Sequence[Incident], was: str | None, others: Sequence[Copy], now: datetime
) -> Copy:
    rescue = advice.rescue(copy, others)._asdict()
    if copy.experiment.state is State.MISSING:
        return copy.alerting(now, State.MISSING.value, rescue=rescue, reason=news[0].cause)
    keys, is_folder = {one.key for one in news}, copy.experiment.is_folder
    problems = sorted(copy.problems, key=lambda problem: harms.of_finding(problem, is_folder).key not in keys)
    details = {"findings": problems[:_SHOWN], "more": max(len(problems) - _SHOWN, 0), "rescue": rescue}
    details |= {} if copy.is_judged else {"growing": True}
    return copy.alerting(now, State.of(problems).value, was=was, **details)


def without_mended(copy: Copy, now: datetime) -> Copy:
    """End the incidents of a growing run whose findings have gone. The good news waits for its verdict."""
    kinds, own = (IncidentKind.BROKEN, IncidentKind.SUSPECT), {one.key for one in copy.open_incidents}
    if not own:
        return copy
    wanted = [harm._replace(is_quiet=True) for harm in harms.of_damage(copy) if harm.key in own]
    after = incidents.reconcile(wanted, copy.incidents, kinds, now, is_over=False).incidents
    return with_acknowledgement(copy._replace(incidents=after), now)


def with_failed_work(copy: Copy, now: datetime, news: str | None = None) -> Copy:
    """With an incident for each failed read and conversion. Only the one with the key `news` is told."""
    wanted = [harm._replace(is_quiet=harm.key != news) for harm in harms.of_work(copy)]
    if not (wanted or copy.incidents):
        return copy
    reckoning = incidents.reconcile(wanted, copy.incidents, FAILED_WORK, now)
    copy = copy._replace(incidents=reckoning.incidents)
    for one in reckoning.news:
        about = ({"job": job.id, "attempts": job.attempts} for job in copy.jobs if job.id == one.job_id)
        copy = copy.alerting(now, one.kind.value, **next(about, {}), reason=one.cause)
    return copy


def with_acknowledgement(copy: Copy, now: datetime) -> Copy:
    """The experiment with `acknowledged_at` and `acknowledgement` as they follow from its incidents.

    They are set if it has an excuse, or if a person has acknowledged all its damage.
    """
    known, damage = copy.experiment, [one for one in copy.open_incidents if one.kind in DAMAGE]
    if known.excuse and known.verdict in TROUBLED:
        remark = (
            known.acknowledgement
            if known.acknowledged_at
            else "it is being deleted, and a whole copy is kept"
        )
        return copy.with_(acknowledged_at=known.acknowledged_at or now, acknowledgement=remark)
    if not (damage and all(one.acknowledged_at for one in damage)):
        return copy.with_(acknowledged_at=None, acknowledgement=None)
    last = max(damage, key=lambda one: one.acknowledged_at or now)
    return copy.with_(acknowledged_at=last.acknowledged_at, acknowledgement=last.acknowledgement)
