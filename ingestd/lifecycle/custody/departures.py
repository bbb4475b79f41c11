"""Experiments that vanish: moved, wiped, lost, or too many at once to believe."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from enum import Enum, auto
from typing import NamedTuple

from ingestd.lifecycle.content import evidence, looks
from ingestd.lifecycle.custody import regrouping, twins
from ingestd.lifecycle.facts import WHOLE, Alert, Context, Copy, Experiment, File, Root, RootState
from ingestd.lifecycle.telling import verdicts
from ingestd.lifecycle.work import jobs
from ingestd.model import Role, State
from ingestd.text import folders_above, storable

MASS = 20  # so many lost at once are held for a person to confirm; so are
FEW = 5  # this many, if they are half of the root
ONE_EVENT = timedelta(minutes=10)  # what vanishes this soon after a hold joins it

HIDDEN = "it is still there, but no longer watched"
MOVED = "moved"
CONFIRMED = "confirmed by a person"


class Patience(Enum):
    """What an absence can wait for, before it is called a loss."""

    FOR_SCANS = auto()  # of other roots, and for checksums too
    FOR_CHECKSUMS = auto()
    NONE = auto()


class Absence(NamedTuple):
    """A path that has stayed absent for longer than a rename takes."""

    on_disk: bool = False  # still there, but ignored or part of another experiment
    may_turn_up: bool = False  # some root has not been searched for it yet
    can_read: bool = False  # there is time to checksum a twin


class Fate(Enum):
    FORGOTTEN = auto()  # nothing of it was judged or is lost, or it was never more than a leftover
    ABSORBED = auto()
    HIDDEN = auto()
    MOVED = auto()
    KEPT = auto()
    UNDECIDED = auto()
    UNREAD = auto()  # a twin's checksum will decide
    LOST = auto()


class Departure(NamedTuple):
    fate: Fate
    to: Copy | None = None


def is_recent(known: Experiment, context: Context) -> bool:
    """Whether its absence can still wait for an explanation."""
    gone_at, watch = known.gone_at or context.now, context.config.watch
    return (
        gone_at <= context.now < gone_at + timedelta(seconds=2 * watch.rescan_seconds + watch.grace_seconds)
    )


def may_turn_up(
    known: Experiment, roots: Iterable[Root], arriving: Iterable[Experiment], now: datetime
) -> bool:
    """`roots` are those that a daemon watches; `arriving` await their verdicts."""

    def may_hold_it(new: Experiment) -> bool:
        """A run can grow on under its new name, and files can be filed into one."""
        return new.size_bytes == known.size_bytes or (new.is_folder and new.format == known.format)

    gone_at = known.gone_at or now
    polled = (root for root in roots if root.state is RootState.ONLINE and root.mode != "events")
    unsearched = (root for root in polled if root.scanned_at is None or root.scanned_at < gone_at)
    return any(map(may_hold_it, arriving)) or any(root.id != known.root_id for root in unsearched)


def departure(
    copy: Copy,
    absence: Absence,
    above: Copy | None,
    others: Sequence[Copy],
    holders: Sequence[Copy],
    context: Context,
) -> Departure:
    """`above` is the experiment that it is part of now, if any. `holders` have some of its images."""
    if _is_only_a_leftover(copy):
        return Departure(Fate.FORGOTTEN)
    if copy.experiment.verdict is None:
        return Departure(_fate_before_a_verdict(copy, absence, holders))
    if absence.on_disk:
        absorbed = above and above.is_present and above.experiment.format == copy.experiment.format
        return Departure(Fate.ABSORBED, above) if absorbed else Departure(Fate.HIDDEN)
    others = _as_safe(copy, [twin for twin in others if twin.is_watched])
    if moved := [twin for twin in others if _is_where_it_went(twin, copy, context)]:
        return Departure(Fate.MOVED, min(moved, key=lambda twin: not _same_name(twin, copy)))
    if keeper := _keeper(copy, others) or regrouping.keeper(copy, _as_safe(copy, holders)):
        return Departure(Fate.KEPT, keeper)
    likely = [twin for twin in others if twin.experiment.shape == copy.experiment.shape]
    likely += (holder for holder in _as_safe(copy, holders) if copy.marks <= holder.marks)
    if absence.can_read and (unread := next((one for one in likely if _may_be_its_copy(one, copy)), None)):
        return Departure(Fate.UNREAD, unread)
    return Departure(Fate.UNDECIDED if absence.may_turn_up else Fate.LOST)


def _fate_before_a_verdict(copy: Copy, absence: Absence, holders: Sequence[Copy]) -> Fate:
    """It never counted as a copy. But a time lapse can have days of images, and no verdict yet."""
    kept = {mark for holder in holders for mark in holder.marks}
    if absence.on_disk or not copy.experiment.is_folder or copy.marks <= kept:
        return Fate.FORGOTTEN
    return Fate.UNDECIDED if absence.may_turn_up else Fate.LOST


def _is_only_a_leftover(copy: Copy) -> bool:
    codes = {problem.code for problem in copy.problems}
    return codes == {"file_unfinished"} and not (copy.content or copy.checksums)


def _as_safe(copy: Copy, others: Sequence[Copy]) -> list[Copy]:
    """What leaves storage must still be on storage: a PC is where data waits to be wiped."""
    return [twin for twin in others if twin.root.storage or not copy.root.storage]


def _keeper(copy: Copy, others: Sequence[Copy]) -> Copy | None:
    if copy.experiment.being_wiped and not copy.content:
        # Each file was answered for as it went.
        return next((twin for twin in others if twin.may_be_there), None)
    return twins.keeper(copy, others) or _lost_with(copy, others)


def _may_be_its_copy(twin: Copy, copy: Copy) -> bool:
    """Under another name and mtime, a true copy and a processed image look alike until they are read."""
    is_unread = twin.is_judged and twin.can_keep and twin.experiment.content_key is None
    return is_unread and copy.experiment.content_key is not None


def to_be_read(twin: Copy) -> Copy:
    return twin.with_(rehash=True)


def _lost_with(copy: Copy, others: Sequence[Copy]) -> Copy | None:
    """The copy on storage that went or broke at the same time. Its alert tells of the one loss."""
    since = copy.experiment.gone_at
    for twin in others if not copy.root.storage else ():
        theirs = twin.experiment
        told = since and theirs.told_at and theirs.told_at >= since
        undecided = not twin.is_judged and theirs.verdict in WHOLE and not theirs.held_at
        if twin.root.storage and (told or undecided) and twins.ought_to_hold(twin, copy):
            return twin
    return None


def _same_name(one: Copy, other: Copy) -> bool:
    return one.name == other.name


def _is_where_it_went(twin: Copy, copy: Copy, context: Context) -> bool:
    """A twin that was judged before we saw the original go, and has no checksums of its own to lose."""
    old, new, watch = copy.experiment, twin.experiment, context.config.watch
    is_alike = (new.signature, new.trouble) == (old.signature, old.trouble)
    if twin.checksums or not (twin.is_judged and twin.may_be_there and is_alike):
        return False
    window = timedelta(seconds=watch.rescan_seconds + 2 * watch.settle_seconds)
    recent = new.first_seen_at > max(
        (old.gone_at or context.now) - window, old.checked_at or old.first_seen_at
    )
    # Under another name, only the checksums that it takes along can show that the copy is true.
    return recent or (bool(copy.checksums) and new.file_name != old.file_name)


def predecessor(new: Copy, vanished: Iterable[Copy]) -> Copy | None:
    """The vanished experiment that a newcomer is, moved or restored."""
    known = new.experiment
    shape = evidence.shape_of(new.files, known.is_folder)

    def is_it(copy: Copy) -> bool:
        old = copy.experiment
        if old.root_id != known.root_id and (old.verdict is State.MISSING and old.told is None):
            return False  # it was wiped, and this is one more copy
        if copy.root.storage > new.root.storage or old.is_folder != known.is_folder or not known.size_bytes:
            return False
        if old.acquisition_id and known.acquisition_id and old.acquisition_id != known.acquisition_id:
            return False
        if twins.are_other_images(copy, new) and old.signature != known.signature:
            return False
        namesake = known.acquisition_id and (old.acquisition_id, old.file_name) == (
            known.acquisition_id,
            known.file_name,
        )
        just_moved = old.root_id == known.root_id and old.verdict is not State.MISSING  # perhaps changed too
        is_alike = old.shape == shape if old.shape is not None else copy.marks <= new.marks  # never judged
        is_equal = known.signature is not None and old.signature == known.signature
        return is_equal or bool(namesake and (is_alike or just_moved))

    return min(
        filter(is_it, vanished),
        key=lambda copy: (copy.experiment.verdict is State.MISSING, not _same_name(copy, new), -copy.id),
        default=None,
    )


def _in_order(files: Iterable[File]) -> list[File]:
    return sorted(files, key=lambda file: (file.role is not Role.IMAGE, file.path))


def new_names(old: Copy, new: Copy) -> dict[str, str]:
    if old.experiment.is_folder:
        return {}
    return {a.path: b.path for a, b in zip(_in_order(old.files), _in_order(new.files), strict=False)}


def relocated(old: Copy, new: Copy, now: datetime) -> Copy:
    """The old experiment, with its history, checksums and jobs, in the new one's place."""
    names, there = new_names(old, new), new.experiment
    spelt = {storable(a): storable(b) for a, b in names.items()}
    files = (file._replace(path=names.get(file.path, file.path)) for file in old.files)
    moved = old._replace(
        root=new.root,
        files=tuple(
            file if old.root.id == new.root.id else file._replace(verified_at=None) for file in files
        ),
        images=tuple(item._replace(path=names.get(item.path, item.path)) for item in old.images),
        checksums=tuple(item._replace(path=names.get(item.path, item.path)) for item in old.checksums),
        findings=tuple(item._replace(path=spelt.get(item.path, item.path)) for item in old.findings),
    )
    moved = moved.with_(root_id=there.root_id, path=there.path, file_name=there.file_name, changed_at=now)
    moved = moved.with_(gone_at=None, held_at=None, **looks.UNREAD)
    return moved.noting(now, MOVED, moved_from(old.root.name, old.experiment.real_path))


def moved_from(root_name: str, path: str) -> str:
    """The line of history by which a former place is known."""
    return f"from {root_name}/{path}"


def merged(old: Copy, twin: Copy, context: Context) -> Copy:
    """As `relocated`, for a twin that has its verdict already."""
    moved, there = relocated(old, twin, context.now), twin.experiment
    roles = {file.path: file.role for file in twin.files}
    moved = moved._replace(files=looks.files_after(moved, (file.stat for file in twin.files), roles))
    moved = moved.with_(
        state=there.state, stamp=there.stamp, holds_more=there.holds_more, rehash=bool(old.checksums)
    )
    return jobs.planned(moved.with_(group_name=there.group_name), context)


def kept(copy: Copy, keeper: Copy | None, now: datetime) -> Copy:
    if keeper is None:
        return missing(copy, now, HIDDEN)
    tense = "is" if keeper.is_present and keeper.experiment.verdict in WHOLE else "was"
    return missing(copy, now, f"a whole copy {tense} at {storable(keeper.place)}")


def missing(copy: Copy, now: datetime, expected: str | None = None) -> Copy:
    """An absence that is `expected`, for the reason given, needs nobody's acknowledgement."""
    copy = jobs.cancelled_by_us(copy, lambda job: True, "the experiment is missing", now)
    copy = copy.with_(
        state=State.MISSING,
        verdict=State.MISSING,
        gone_at=copy.experiment.gone_at or now,
        held_at=None,
        waiting_for=None,
        being_wiped=False,
        trouble=verdicts.trouble_of(copy, State.MISSING),
        told=None if expected else State.MISSING,
        told_at=None if expected else now,
        acknowledged_at=now if expected else None,
        acknowledgement=expected,
    )
    return copy.noting(now, State.MISSING.value, expected)


def lost(copy: Copy, others: Sequence[Copy], now: datetime) -> Copy:
    details: dict[str, object] = {"rescue": twins.rescue(copy, others)._asdict()}
    if copy.experiment.path != copy.experiment.real_path:
        details["reason"] = "another acquisition has been saved under its name"
    return missing(copy, now).alerting(now, State.MISSING.value, **details)


class Census(NamedTuple):
    """Of a root's experiments that are not missing."""

    unheld: int
    held_lately: bool


def are_held(gone: Sequence[Experiment], root: Root, census: Census) -> bool:
    unmounted = any(
        not set(root.unmounted).isdisjoint([known.path, *folders_above(known.path)]) for known in gone
    )
    half = len(gone) >= FEW and 2 * len(gone) >= census.unheld
    return unmounted or census.held_lately or half or len(gone) >= MASS


def held(known: Experiment, now: datetime) -> Experiment:
    return looks.gone(known, now)._replace(held_at=now)


def hold_alert(root: Root, gone: Sequence[Experiment], on_pc: Sequence[bool], now: datetime) -> Alert:
    """`on_pc` says, for the first few that have left storage, whether a whole copy is still known."""
    details = {"count": len(gone), "examples": [storable(known.path) for known in gone[:5]]}
    return Alert(root.id, None, "held", now, details | ({"on_pc": [sum(on_pc), len(on_pc)]} if on_pc else {}))


def is_confirmed(known: Experiment, root: Root, is_filled: bool) -> bool:
    """A person's `confirm` covers what is held, and all of a root that is not online.

    But one that `is_filled` on another disk has only moved, and a scan must show what did not arrive.
    """
    has_moved = root.state is RootState.OFFLINE and is_filled
    return known.held_at is not None or not (root.state is RootState.ONLINE or has_moved)
