"""A run while it grows. It has no verdict yet, but some things cannot wait for one, and each is told once."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime, timedelta
from itertools import pairwise
from statistics import median
from typing import NamedTuple
from zoneinfo import ZoneInfo

from ingestd.findings import NOTE, Finding
from ingestd.lifecycle.content.flaws import as_stored
from ingestd.lifecycle.content.looks import MISSED_INTERVALS, Look
from ingestd.lifecycle.custody import twins
from ingestd.lifecycle.facts import Context, Copy, Root, Run, Trouble
from ingestd.model import Progress, Role, State
from ingestd.text import human_size, natural, storable

DARK = 0.1  # of a channel's recent contrast
_EARLY = ", before the verdict:"
_RECENT = 5  # time points
_MOST_TROUBLES = 100
_BURST_SECONDS = 120  # of time points that one look may find, if we follow the run and not a copy of it
_ZONE_ERROR = timedelta(hours=15)  # of an instrument in the wrong zone; yesterday's run is an old one
_NEARLY_FULL_SHARE, _NEARLY_FULL_BYTES = 0.05, 100e9

# What is wrong with a file's own bytes. The absence of another file is no news while more are coming.
_DAMAGE = frozenset(
    {
        *("file_truncated", "file_not_recognised", "zero_filled", "pixels_undecodable", "metadata_invalid"),
        *("shape_mismatch", "hdf5_invalid", "chunks_missing", "metadata_contradicts", "frames_dropped"),
        *("shard_invalid", "shard_missing", "no_image"),
    }
)


class Signal(NamedTuple):
    """One channel of one raw image."""

    series: str  # its view and channel
    image: str
    contrast: float


def looked(copy: Copy, look: Look, context: Context) -> Copy:
    """`copy` has taken the look in."""
    if not (look.seen.is_folder and look.inspection.complete):
        return copy
    old, progress = copy.run or Run(), look.inspection.progress
    run = _with_progress(old, progress, look, context) if progress else old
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
    return (
        _due(copy, run, context.now)
        if run != old and (run.troubles or run.grew_at)
        else copy._replace(run=run)
    )


def read(copy: Copy, now: datetime) -> Copy:
    """Some of its settled files have had their full read."""
    if copy.run is None or copy.is_judged:
        return copy
    earlier = [item for trouble in copy.run.troubles for item in trouble.findings]
    run = copy.run._replace(troubles=_troubles(copy, earlier, now))
    return copy if run == copy.run else _due(copy, run, now)


def _due(copy: Copy, run: Run, at: datetime | None) -> Copy:
    return copy._replace(run=run._replace(check_at=at))


def _troubles(copy: Copy, quick: Iterable[Finding], now: datetime) -> tuple[Trouble, ...]:
    """Each file's grace runs from when it was first seen bad as it is now."""
    by_path: dict[str, list[Finding]] = {}
    for item in (*quick, *(flaw for file in copy.files for flaw in file.flaws or ())):
        if item.code in _DAMAGE and item.severity is not NOTE:
            by_path.setdefault(storable(item.path), []).append(as_stored(item))
    known = {(trouble.path, trouble.stamp): trouble for trouble in copy.run.troubles} if copy.run else {}
    keys = [
        (path, file.stat.stamp)
        for file in (copy.content if by_path else ())
        if (path := storable(file.path)) in by_path
        # A document is written in one go, while a main file may be unfinished for as long as its run.
        if file.role is Role.IMAGE or by_path[path][0].code == "metadata_invalid"
    ]
    return tuple(
        known.get(key) or Trouble(*key, now, tuple(by_path[key[0]][:1])) for key in keys[:_MOST_TROUBLES]
    )


def _with_progress(old: Run, progress: Progress, look: Look, context: Context) -> Run:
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
        return _paced(old, run._replace(grew_at=now), now)
    is_under_way = is_live and look.waiting_for and abs(age) < patience
    return _watched_afresh(run._replace(grew_at=now) if is_under_way else run, now)


def _watched_afresh(run: Run, now: datetime) -> Run:
    return run._replace(watched_since=now, taken_then=run.taken, size_then=run.size_bytes)


def _paced(old: Run, run: Run, now: datetime) -> Run:
    """A copy comes in bursts, or faster than it was taken."""
    if not (run.interval_s and run.watched_since) or run.taken == old.taken:
        return run
    if run.taken - old.taken > max(2, _BURST_SECONDS / run.interval_s):
        # A burst with no stall before it came while we could not see.
        return _watched_afresh(run._replace(on_pace=old.on_pace and _stall_key(old) not in old.told), now)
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
    mirrors = [twin for twin in others if twin.name == copy.name]
    theirs = (twin.run.told for twin in mirrors if twin.run and twins.reaches(twin, copy, context))
    heard, deadlines = set(run.told).union(*theirs), []

    def tell(kind: str, found: Iterable[tuple[str, str]]) -> None:
        nonlocal copy
        if news := [(storable(key), words) for key, words in found if storable(key) not in heard]:
            reason = storable("; ".join(words for _, words in news[:5]))
            copy = _with_told(copy, (key for key, _ in news))
            copy = copy.noting(now, kind, reason).alerting(now, kind, reason=reason)

    grace = timedelta(seconds=context.config.watch.grace_seconds)
    if not copy.is_judged:
        copy = _with_damage(
            copy, [one for one in run.troubles if one.since + grace <= seen], heard, others, now
        )
        deadlines += [one.since + grace for one in run.troubles if one.since + grace > seen]
    if run.grew_at:
        tell("dark", _falls(signals, heard))
        tell("disk", _shortage(run, copy.root, now))
    if stall := _stalls_at(copy, mirrors, context):
        if stall > seen:
            deadlines.append(stall)
        else:
            tell("stalled", [(_stall_key(run), _stall_words(run, copy.root))])
    assert copy.run
    return _due(copy, copy.run, min(deadlines, default=None))


def _with_told(copy: Copy, keys: Iterable[str]) -> Copy:
    assert copy.run
    return copy._replace(run=copy.run._replace(told=tuple(dict.fromkeys([*copy.run.told, *keys]))))


def _key(finding: Finding, when: str = "") -> str:
    return f"damage{when} {finding.path}"


def _with_damage(
    copy: Copy, due: Sequence[Trouble], heard: set[str], others: Sequence[Copy], now: datetime
) -> Copy:
    found = [item for trouble in due for item in trouble.findings]
    copy = _with_told(
        copy._replace(findings=tuple(dict.fromkeys([*copy.findings, *found]))), map(_key, found)
    )
    if not (news := [item for item in found if _key(item) not in heard]) or copy.experiment.being_wiped:
        return copy
    state, rescue = State.of(news), twins.rescue(copy, others)._asdict()
    details = {"findings": news[:10], "more": max(0, len(news) - 10), "rescue": rescue, "growing": True}
    copy = _with_told(copy, (_key(item, _EARLY) for item in news))
    copy = copy.alerting(now, state.value, was=copy.experiment.told, **details)
    return copy.with_(told=state, acknowledged_at=None, acknowledgement=None)


def has_early_damage(copy: Copy) -> bool:
    """Whether it has problems that came since its last verdict, if it has had one."""
    keys = copy.run.told if copy.run and copy.is_present and not copy.is_judged else ()
    return any(_key(item, _EARLY) in keys for item in copy.problems)


def had_a_mishap(copy: Copy) -> bool:
    return any(not key.startswith("damage") for key in (copy.run.told if copy.run else ()))


def was_told(copy: Copy) -> bool:
    """Whether people heard of all its problems while it grew."""
    told = copy.run.told if copy.run else ()
    since_the_last_verdict = any(_key(item, _EARLY) in told for item in copy.problems)
    return since_the_last_verdict and all(_key(item) in told for item in copy.problems)


def tells_for(twin: Copy, copy: Copy, context: Context) -> bool:
    """Whether the copy mirrors a run that is still growing, and has only damage that was told of that."""
    grows = twin.is_present and not twin.is_judged and twin.name == copy.name
    has_it_all = was_told(twin) and set(copy.problems) <= set(twin.problems)
    return grows and has_it_all and twins.reaches(twin, copy, context)


def judged(copy: Copy) -> Copy:
    """People know of the verdict's damage, and of no other: what has been mended is news if it comes back."""
    if copy.run is None:
        return copy
    others = [key for key in copy.run.told if not key.startswith("damage")]
    damage = [_key(item) for item in copy.problems if item.code in _DAMAGE]
    return copy._replace(run=copy.run._replace(told=tuple(dict.fromkeys([*others, *damage]))))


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


def _stall_key(run: Run) -> str:
    return f"stall {run.taken}"


def _on_the_wall(moment: datetime, root: Root) -> datetime:
    return moment.astimezone(ZoneInfo(root.timezone) if root.timezone else None)


def _stall_words(run: Run, root: Root) -> str:
    assert run.last_at
    last = _on_the_wall(run.last_at, root)
    return f"stopped at {run.taken:,} of {run.planned:,}, last image at {last:%H:%M on %Y-%m-%d}"


def _falls(signals: Sequence[Signal], heard: set[str]) -> Iterator[tuple[str, str]]:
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
                if heard.isdisjoint(f"dark {image}" for image in order[max(0, at - 1) : at + 2]):
                    share = first.contrast / recent
                    yield (
                        f"dark {first.image}",
                        f"{name} fell to {share:.0%} of its contrast at {first.image}",
                    )
            was_dark = is_dark


def _shortage(run: Run, root: Root, now: datetime) -> Iterator[tuple[str, str]]:
    if run.free_bytes is None or not (run.total_bytes and run.live_until and run.watched_since):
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
    yield f"disk {root.id}", words  # a mirror has a disk of its own
