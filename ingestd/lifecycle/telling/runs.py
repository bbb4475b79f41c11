"""A run while it grows. It has no verdict yet, but some things cannot wait for one, and each is told once."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime, timedelta
from itertools import pairwise
from statistics import median
from typing import NamedTuple
from zoneinfo import ZoneInfo

from ingestd.findings import CODES_ABOUT_OTHERS, EARLY_CODES, NOTE, Finding
from ingestd.lifecycle.content.flaws import as_stored
from ingestd.lifecycle.content.looks import MISSED_INTERVALS, Look
from ingestd.lifecycle.facts import Context, Copy, Growth, IncidentKind, Root, Trouble
from ingestd.lifecycle.telling import harms, incidents, verdicts
from ingestd.lifecycle.telling.incidents import RUN_WARNINGS, Harm
from ingestd.model import Progress, Role
from ingestd.text import human_size, natural, storable

DARK = 0.1  # of a channel's recent contrast
_STALL_LASTS = timedelta(days=1)  # a run that was stopped by hand must not need attention for good
_RECENT = 5  # time points
_MOST_TROUBLES = 100
_BURST_SECONDS = 120  # of time points that one look may find, if we follow the run and not a copy of it
_ZONE_ERROR = timedelta(hours=15)  # of an instrument in the wrong zone; yesterday's run is an old one
_NEARLY_FULL_SHARE, _NEARLY_FULL_BYTES = 0.05, 100e9


class Signal(NamedTuple):
    """One channel of one raw image."""

    series: str  # its view and channel
    image: str
    contrast: float


def looked(copy: Copy, look: Look, context: Context) -> Copy:
    """`copy` has taken the look in."""
    if not (look.seen.is_folder and look.inspection.complete):
        return copy
    old, progress = copy.run or Growth(), look.inspection.progress
    run = _with_progress(old, progress, look, _has_stalled(copy, old), context) if progress else old
    run = run._replace(
        troubles=_troubles(copy, look.inspection.findings if look.waiting_for else (), context.now)
    )
    if run.grew_at and run.live_until and not (run.interval_s or copy.experiment.due_until):
        # A sample is whole after each slice, and has no other sign that more is coming.
        due = run.grew_at + timedelta(seconds=context.config.watch.grace_seconds)
        copy = copy.with_(due_until=due if due > context.now else None)
    if look.waiting_for:  # what was shown of a file that has changed since is over
        over = {item for trouble in old.troubles if trouble not in run.troubles for item in trouble.findings}
        copy = copy._replace(findings=tuple(item for item in copy.findings if item not in over))
        copy = verdicts.without_mended(copy, context.now)
    return (
        _due(copy, run, context.now)
        if run != old and (run.troubles or run.grew_at)
        else copy._replace(run=run)
    )


def _has_stalled(copy: Copy, run: Growth) -> bool:
    return any(incident.key == _stall_key(run) for incident in copy.incidents)


def read(copy: Copy, now: datetime) -> Copy:
    """Some of its settled files have had their full read."""
    if copy.run is None or copy.is_judged:
        return copy
    troubles = {one.path: one for one in copy.run.troubles}
    told = {path for path, one in troubles.items() if one.findings}
    troubles |= {one.path: one for one in _troubles(copy, (), now) if one.path not in told}
    run = copy.run._replace(troubles=tuple(troubles.values()))
    return copy if run == copy.run else _due(copy, run, now)


def _due(copy: Copy, run: Growth, at: datetime | None) -> Copy:
    return copy._replace(run=run._replace(check_at=at))


def _troubles(copy: Copy, quick: Iterable[Finding], now: datetime) -> tuple[Trouble, ...]:
    """Each file's grace runs from when it was first seen bad as it is now."""
    by_path: dict[str, list[Finding]] = {}
    for item in (*quick, *(flaw for file in copy.files for flaw in file.flaws or ())):
        if item.severity is not NOTE and item.code not in CODES_ABOUT_OTHERS:
            by_path.setdefault(storable(item.path), []).append(as_stored(item))
    known = {(trouble.path, trouble.stamp): trouble for trouble in copy.run.troubles} if copy.run else {}
    troubles = []
    for file in copy.content if by_path else ():
        if found := by_path.get(path := storable(file.path)):
            # A document is written in one go, while a main file may be unfinished for as long as its run.
            codes = EARLY_CODES if file.role is Role.IMAGE else {"metadata_invalid"}
            early = tuple(dict.fromkeys(item for item in found if item.code in codes))
            old = known.get((path, file.stat.stamp))
            troubles.append(
                old
                if old and old.findings
                else Trouble(path, file.stat.stamp, old.since if old else now, early)
            )
    return tuple(sorted(troubles, key=lambda trouble: not trouble.findings)[:_MOST_TROUBLES])


def _with_progress(
    old: Growth, progress: Progress, look: Look, has_stalled: bool, context: Context
) -> Growth:
    now, interval, roles = context.now, progress.interval_s, look.inspection.roles
    if look.partial and progress.images < old.images:
        return old  # some of what we have seen is being touched
    size = sum(file.size for file in look.files if roles.get(file.path, Role.IMAGE) is Role.IMAGE)
    run = old._replace(**progress._asdict(), size_bytes=size)
    run = run._replace(**look.disk._asdict()) if look.disk else run
    if run.taken < old.taken:  # it is being cleared away
        return run._replace(on_pace=False, live_until=None, watched_since=None)
    patience = timedelta(
        seconds=MISSED_INTERVALS * interval if interval else context.config.watch.grace_seconds
    )
    # The instrument's clock is trusted only to say whether this is an old run.
    age = now - progress.last_at if progress.last_at else timedelta.max
    if age > patience + _ZONE_ERROR or size <= old.size_bytes:
        return run
    is_over = run.planned is not None and run.taken >= run.planned
    is_live = not is_over and bool(run.planned or old.size_bytes)
    run = run._replace(live_until=now + patience + timedelta(seconds=_BURST_SECONDS) if is_live else None)
    if old.watched_since:
        return _paced(old, run._replace(grew_at=now), has_stalled, now)
    is_under_way = is_live and look.waiting_for and abs(age) < patience
    return _watched_afresh(run._replace(grew_at=now) if is_under_way else run, now)


def _watched_afresh(run: Growth, now: datetime) -> Growth:
    return run._replace(watched_since=now, taken_then=run.taken, size_then=run.size_bytes)


def _paced(old: Growth, run: Growth, has_stalled: bool, now: datetime) -> Growth:
    """A copy comes in bursts, or faster than it was taken."""
    if not (run.interval_s and run.watched_since) or run.taken == old.taken:
        return run
    if run.taken - old.taken > max(2, _BURST_SECONDS / run.interval_s):
        # A burst with no stall before it came while we could not see.
        return _watched_afresh(run._replace(on_pace=old.on_pace and not has_stalled), now)
    steps, seconds = run.taken - run.taken_then, (now - run.watched_since).total_seconds()
    return run._replace(on_pace=old.on_pace or (steps >= 2 and seconds >= steps * run.interval_s / 2))


def checked(copy: Copy, others: Sequence[Copy], signals: Sequence[Signal], context: Context) -> Copy:
    """Tell what is due. `others` are its twins, and `signals` are in the order of time.

    A deadline has passed only when a look since then says so: we may have been unable to see.
    """
    run, now = copy.run, context.now
    seen = min(copy.experiment.checked_at or now, now)
    assert run
    if not copy.is_present:
        return _due(copy, run, None)
    grace = timedelta(seconds=context.config.watch.grace_seconds)
    troubles = [] if copy.is_judged else [one for one in run.troubles if one.findings]
    deadlines = [one.since + grace for one in troubles if one.since + grace > seen]
    due = (item for one in troubles if one.since + grace <= seen for item in one.findings)
    if found := [item for item in due if item not in copy.findings]:
        copy = verdicts.told(copy._replace(findings=(*copy.findings, *found)), others, context)
    mirrors = [twin for twin in others if twin.name == copy.name]
    stalls_at = _stalls_at(copy, mirrors, context)
    copy = _warned(
        copy, mirrors, signals, has_stalled=stalls_at is not None and stalls_at <= seen, context=context
    )
    deadlines += [stalls_at] if stalls_at and stalls_at > seen else []
    for one in copy.open_incidents:  # so that these end in time, even if nothing changes
        deadlines += [one.opened_at + _STALL_LASTS] * (one.kind is IncidentKind.STALLED)
        deadlines += [run.live_until] if one.kind is IncidentKind.DISK and run.live_until else []
    return _due(copy, run, min(deadlines, default=None))


def _warned(
    copy: Copy, mirrors: Sequence[Copy], signals: Sequence[Signal], has_stalled: bool, context: Context
) -> Copy:
    """With its warnings. Each is told once, for the run and its mirrors together."""
    run, now = copy.run, context.now
    assert run
    reached = (twin for twin in mirrors if verdicts.alerts_reach(twin, copy, context))
    heard = {incident.key for one in (copy, *reached) for incident in one.incidents}
    seen = [*_falls(signals, heard), *_shortage(run, copy.root, now)] if run.grew_at else []
    seen += [Harm(IncidentKind.STALLED, _stall_key(run), _stall_words(run, copy.root))] if has_stalled else []
    lasting = {
        one.key
        for one in copy.open_incidents
        if one.kind is not IncidentKind.STALLED or now < one.opened_at + _STALL_LASTS
    }
    wanted = [harm for harm in seen if harm.key in lasting or harm.key not in heard]
    # Warnings that have ended stay on file, so that they are not told again.
    after, news, _ = incidents.reconcile(
        [*wanted, *_lost_signal(copy)], copy.incidents, RUN_WARNINGS, now, is_over=False
    )
    copy = copy._replace(incidents=after)
    for kind in dict.fromkeys(one.kind for one in news):
        reason = "; ".join([one.cause for one in news if one.kind is kind][:5])
        copy = copy.noting(now, kind.value, reason).alerting(now, kind.value, reason=reason)
    return copy


def _lost_signal(copy: Copy) -> list[Harm]:
    """Dark images stay dark, so this warning outlives the run, until a person acknowledges it."""
    return [harms.as_before(one) for one in copy.open_incidents if one.kind is IncidentKind.DARK]


def gone(copy: Copy, now: datetime) -> Copy:
    """A run that is missing neither stalls nor fills a disk."""
    after = incidents.reconcile(
        _lost_signal(copy), copy.incidents, RUN_WARNINGS, now, is_over=False
    ).incidents
    return copy._replace(incidents=after)


def _stalls_at(copy: Copy, mirrors: Sequence[Copy], context: Context) -> datetime | None:
    run = copy.run
    if not (run and run.on_pace and run.grew_at and run.interval_s and run.taken < (run.planned or 0)):
        return None
    if any(twin.run and twin.run.taken > run.taken for twin in mirrors):
        return None  # only this copy has stopped
    # A time point shows only once it has settled, and on a share once it has been seen.
    lag = context.config.watch.settle_seconds + 20 * (copy.root.mode == "poll")
    # What no reader has seen yet may be the next image, unless it is as small as a log that goes on.
    unseen = copy.experiment.size_bytes - sum(file.size_bytes for file in copy.files)
    may_be_an_image = 2 * unseen * run.images > run.size_bytes
    last = max(run.grew_at, min(copy.experiment.changed_at, context.now)) if may_be_an_image else run.grew_at
    return last + timedelta(seconds=MISSED_INTERVALS * run.interval_s + lag)


def _stall_key(run: Growth) -> str:
    return f"stall {run.taken}"


def _on_the_wall(moment: datetime, root: Root) -> datetime:
    return moment.astimezone(ZoneInfo(root.timezone) if root.timezone else None)


def _stall_words(run: Growth, root: Root) -> str:
    assert run.last_at
    last = _on_the_wall(run.last_at, root)
    return f"stopped at {run.taken:,} of {run.planned:,}, last image at {last:%H:%M on %Y-%m-%d}"


def _falls(signals: Sequence[Signal], heard: set[str]) -> Iterator[Harm]:
    """One mishap reaches the views and channels in turn, so it can begin in two time points."""
    by_series: dict[str, list[Signal]] = {}
    for signal in signals:
        by_series.setdefault(signal.series, []).append(signal)
    order = sorted({signal.image for signal in signals}, key=natural)
    for name, series in by_series.items():
        was_dark = False
        for index, (first, second) in enumerate(pairwise(series[1:]), 1):
            recent = median(one.contrast for one in series[max(0, index - _RECENT) : index])
            is_dark = max(first.contrast, second.contrast) < DARK * recent
            if is_dark and not was_dark:
                at = order.index(first.image)
                if heard.isdisjoint(storable(f"dark {image}") for image in order[max(0, at - 1) : at + 2]):
                    words = f"{name} fell to {first.contrast / recent:.0%} of its contrast at {first.image}"
                    yield Harm(IncidentKind.DARK, storable(f"dark {first.image}"), storable(words))
            was_dark = is_dark


def _shortage(run: Growth, root: Root, now: datetime) -> Iterator[Harm]:
    is_live = run.live_until is not None and now < run.live_until
    if run.free_bytes is None or not (run.total_bytes and is_live and run.watched_since):
        return
    step = run.size_bytes / max(run.taken, 1)
    needed = step * ((run.planned or 0) - run.taken)
    if needed <= run.free_bytes >= min(_NEARLY_FULL_SHARE * run.total_bytes, _NEARLY_FULL_BYTES):
        return
    seconds = max(1, (now - run.watched_since).total_seconds())
    rate = step / run.interval_s if run.interval_s else (run.size_bytes - run.size_then) / seconds
    words = f"{human_size(run.free_bytes)} is free"
    words += f", and the rest of the plan needs {human_size(int(needed))}" * (needed > 0)
    if rate > 0 and (left := run.free_bytes / rate) < 365 * 86_400:
        words += (
            f"; at this pace it is full at {_on_the_wall(now + timedelta(seconds=left), root):%Y-%m-%d %H:%M}"
        )
    yield Harm(IncidentKind.DISK, f"disk {root.id}", words)  # a mirror has a disk of its own
