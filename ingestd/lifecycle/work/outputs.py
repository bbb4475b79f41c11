"""An output's life. It is only a copy, so losing one is no news as long as a whole source can replace it."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from ingestd.lifecycle import roots
from ingestd.lifecycle.facts import (
    JOB_KINDS,
    WHOLE,
    Alert,
    Context,
    Copy,
    Job,
    JobState,
    Layout,
    Output,
    OutputState,
    Root,
    RootState,
)
from ingestd.lifecycle.telling import harms
from ingestd.lifecycle.telling.incidents import Harm
from ingestd.lifecycle.work.jobs import LIVE, US
from ingestd.model import OutputContents, Volume
from ingestd.text import storable

_FIRST_REVISION = 1


class Decision(NamedTuple):
    output: Output
    source: Copy | None = None  # with the job that makes it again
    alert: Alert | None = None  # which is sent unless people have heard of this loss already
    harm: Harm | None = None  # if it is lost, and nothing is left to make it from


def why_away(folder: str, usual: Volume | None, found: Volume) -> str | None:
    """Of the output folder. Whatever is written to a bare mount point is hidden by the next mount."""
    return roots.off_its_mount(Root(0, "", folder, volume=usual), found, expects_data=False)


def described(output: Output, contents: OutputContents, is_plain: bool) -> Output:
    """`is_plain`: one image at one moment, which the first revision could neither misplace nor mistime."""
    if output.layout is not Layout.SUPERSEDED:
        is_outdated = contents.revision == _FIRST_REVISION and not is_plain
        output = output._replace(layout=Layout.OUTDATED if is_outdated else Layout.CURRENT)
    if not contents.files:
        return output
    return output._replace(size_bytes=sum(file.size_bytes for file in contents.files))


def intact(output: Output, now: datetime) -> Output:
    return output._replace(state=OutputState.INTACT, scrubbed_at=now, problem=None, lost_at=None)


def is_to_be_replaced(output: Output) -> bool:
    return output.state is not OutputState.INTACT and output.layout is not Layout.SUPERSEDED


def is_fit(output: Output, job: Job) -> bool:
    """Whether the job may end with it. One that is to replace an output needs today's layout."""
    layouts = (Layout.CURRENT,) if job.output_id else (Layout.CURRENT, Layout.OUTDATED)
    return output.state is OutputState.INTACT and output.layout in layouts


def keeps_its_name(output: Output, content_key: str) -> bool:
    """Whether a store of this content needs another, even if the output seems to have been deleted."""
    return output.layout is not Layout.SUPERSEDED and output.content_key != content_key


def succeeded(lost: Output, successor: Output, now: datetime) -> Decision:
    """Its name was not free, so another stands in for it. People may go on opening a damaged one."""
    lost, reason = lost._replace(layout=Layout.SUPERSEDED), f"{lost.complaint}. {successor.path} replaces it"
    alert = Alert(successor.root_id, None, "output_altered", now, {"reason": storable(reason)})
    return Decision(lost, alert=alert if lost.state is OutputState.DAMAGED else None)


def heir(roots: Sequence[Root]) -> Root:
    """Which of these looks after the outputs of a root that has left the config."""
    return min(roots, key=lambda root: (not root.storage, root.id))


def lost(output: Output, kin: Sequence[Copy], state: OutputState, problem: str, context: Context) -> Decision:
    """`kin` are the experiments that it was made for, and those with its content."""
    now, is_news = context.now, output.state is OutputState.INTACT
    output = output._replace(state=state, problem=problem, scrubbed_at=now, lost_at=output.lost_at or now)
    decision, holders = still_lost(output, kin, context), _holders(output, kin)
    # Nothing makes an older version's output again, but its damage may matter to somebody.
    is_damaged = state is OutputState.DAMAGED and not _source(holders)
    if not (is_news and (decision.harm or is_damaged)):
        return decision
    harm = harms.of_output(output)
    if known := next((copy for copy in holders or kin if copy.is_watched), None):  # others reach nobody
        alert = known.alerting(now, harm.kind.value, reason=harm.cause).alerts[-1]
    else:
        alert = Alert(output.root_id, None, harm.kind.value, now, {"reason": harm.cause})
    return decision._replace(alert=alert, harm=harm)


def still_lost(output: Output, kin: Sequence[Copy], context: Context) -> Decision:
    """A source may have turned up."""
    holders, rules = _holders(output, kin), context.config.convert
    # Damage gives an experiment a new version too, and then the older one's output is the best there is.
    owners = holders or ([] if any(_has_moved_on(copy, output) for copy in kin) else kin)
    is_wanted = output.layout is not Layout.SUPERSEDED and any(
        rules.rule_for(copy.root.name, copy.experiment.format).makes(output.format) for copy in owners
    )
    if not is_wanted:
        # An older version's, or of a kind that is no longer made: deleting it is up to its owner.
        return Decision(output._replace(layout=Layout.SUPERSEDED))
    if source := _source(holders):
        return Decision(output, _with_job(source, output, output.complaint, context))
    return Decision(output, harm=harms.of_output(output)._replace(is_quiet=True))


def _has_moved_on(copy: Copy, output: Output) -> bool:
    """Whether a later version of it is whole, or has been converted."""
    done = (job for job in copy.jobs if job.state is JobState.DONE and job.makes is output.format)
    latest = max(done, key=lambda job: job.version, default=None)
    return copy.experiment.verdict in WHOLE or (latest is not None and latest.output_id != output.id)


def converted_again(output: Output, kin: Sequence[Copy], context: Context) -> Decision:
    """The outdated one stays as it is, and its successor gets the next version's name."""
    holders, superseded = _holders(output, kin), output._replace(layout=Layout.SUPERSEDED)
    if source := _source(holders):
        return Decision(superseded, _with_job(source, superseded, f"{output.path} is outdated", context))
    is_an_older_version = not holders and any(_has_moved_on(copy, output) for copy in kin)
    return Decision(superseded if is_an_older_version else output)


def guardians(kin: Sequence[Copy]) -> list[Copy]:
    """The copies whose rights bound an output's. None while one cannot be seen: it may be the most open."""
    present = [copy for copy in kin if copy.is_present and copy.is_watched and copy.content]
    return present if all(copy.root.state is RootState.ONLINE for copy in present) else []


def _holders(output: Output, kin: Sequence[Copy]) -> list[Copy]:
    """Those whose present version it shows, its own first."""

    def is_its_own(copy: Copy) -> bool:
        done = (job for job in copy.jobs if job.state is JobState.DONE and job.output_id == output.id)
        return any(job.version == copy.experiment.version for job in done)

    own = [copy for copy in kin if is_its_own(copy)]
    keys = {output.content_key, *(copy.experiment.content_key for copy in own)} - {None}
    return own + [copy for copy in kin if copy.experiment.content_key in keys and not is_its_own(copy)]


def _source(holders: Sequence[Copy]) -> Copy | None:
    readable = (copy for copy in holders if copy.may_be_there and not copy.experiment.scrub_error)
    whole = (copy for copy in readable if copy.experiment.verdict in WHOLE and not copy.is_being_wiped)
    return min(whole, key=lambda copy: copy.root.state is not RootState.ONLINE, default=None)


def _with_job(source: Copy, output: Output, why: str, context: Context) -> Copy:
    """One that has failed, or that a person has cancelled, is not queued again and again."""
    known, kind, now = source.experiment, JOB_KINDS[output.format], context.now
    for job in (job for job in source.jobs if (job.version, job.kind) == (known.version, kind)):
        was_tried = job.output_id == output.id and output.lost_at and job.created_at >= output.lost_at
        if job.state in LIVE or (was_tried and job.cancelled_by != US):
            return source
    priority = context.config.convert.rule_for(source.root.name, known.format).priority
    job = Job(None, known.version, priority, now, now, kind, output_id=output.id)
    return source._replace(jobs=(*source.jobs, job)).noting(now, "converting again", why)
