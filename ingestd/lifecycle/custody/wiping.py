"""Whether an experiment is safe to delete. Each function returns the reason for a no, and None for a yes.

`answer` goes by the last scan, as the view `safe_to_delete` does. `disproofs` goes by both folders as they
are at the moment of asking, and only it is ground for deleting.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from ingestd.lifecycle import roots
from ingestd.lifecycle.custody import holdings
from ingestd.lifecycle.custody.grades import WORTH, YES
from ingestd.lifecycle.custody.matching import Match, match
from ingestd.lifecycle.facts import WHOLE, Copy, File, Root, once_per_copy
from ingestd.lifecycle.ledger import Bundle, Entry, KnownFile
from ingestd.model import State
from ingestd.text import composed, folders_holding, is_within, parent

UNLISTED = "it holds entries that scans leave out; `ingestd safe-to-delete` compares those itself"
_WRONG_CLOCK = timedelta(days=1)


class Keeper(NamedTuple):
    """An experiment on storage that has proven copies of some or all of the files."""

    copy: Copy
    files: Mapping[str, File]  # its own, by the path of the file that each is a copy of


class Answer(NamedTuple):
    keepers: tuple[Keeper, ...] = ()  # together they have every file; the one with the most comes first
    reason: str | None = None  # why there is none


def answer(copy: Copy, others: Sequence[Copy], now: datetime, since: datetime | None = None) -> Answer:
    """By the last scan, leaving aside what scans do not list. Readings before `since` do not count."""
    stored = candidates(copy, others)
    has_a_chance = stored or not copy.root.storage
    if reason := (obstacle(copy, now) if has_a_chance or copy.experiment.state is State.BROKEN else None):
        return Answer((), reason)
    if not stored:
        return Answer((), no_copy(copy.root))
    if reason := next(filter(None, (_unread(file, since) for file in copy.files)), None):
        return Answer((), reason)
    if copy.experiment.content_key is None:
        return Answer((), "it has not been read to its end since it changed")
    acknowledged = copy.experiment.acknowledged_at is not None
    doubts = {
        one.id: roots.cannot_vouch(one.root, now) or _doubt(one, _the_copy(one), acknowledged)
        for one in stored
    }
    proven: dict[int, dict[str, File]] = {}
    for path, matches in match(holdings.of(copy), stored).items():
        flaws = [doubts[one.holder.id] or _flaw(copy, path, one, since) for one in matches]
        if all(flaws):
            return Answer((), flaws[0] if flaws else doubts[stored[0].id] or _lacks(stored[0], path))
        for (_, candidate, holder), flaw in zip(matches, flaws, strict=True):
            if not flaw:
                proven.setdefault(holder.id, {}).setdefault(path, _by_path(holder)[candidate.path])
    keepers = (Keeper(one, proven[one.id]) for one in stored if one.id in proven)
    return Answer(tuple(sorted(keepers, key=lambda keeper: -len(keeper.files))))


def no_copy(root: Root) -> str:
    return "it lies on storage, and is in no archive" if root.storage else "it has no copy on storage"


def needs_no_search(copy: Copy, twins: Sequence[Copy], now: datetime) -> bool:
    """Whether the answer is clear without asking who else, besides its twins, holds its files."""
    return bool(obstacle(copy, now) or answer(copy, twins, now).keepers)


def by_last_scan(copy: Copy, others: Sequence[Copy], now: datetime) -> Answer:
    found = answer(copy, others, now)
    return Answer((), UNLISTED) if found.keepers and copy.experiment.holds_more else found


def candidates(copy: Copy, others: Sequence[Copy]) -> list[Copy]:
    """Copies on storage, and archives. Two copies on storage must not each make the other safe to delete."""
    stored = (
        one
        for one in others
        if one.is_present and (one.is_an_archive if copy.root.storage else one.root.storage)
    )
    return sorted(stored, key=lambda one: (one.is_a_stand_in, one.experiment.state is not State.OK, one.id))


def obstacle(copy: Copy, now: datetime) -> str | None:
    """What speaks against deleting it, whatever copies there are."""
    known = copy.experiment
    if not copy.is_present:
        return "it is gone"
    if reason := roots.cannot_vouch(copy.root, now) or _doubt(copy, "it", acknowledged=False):
        return reason
    if known.due_until and now <= known.due_until and (known.checked_at or now) <= now + _WRONG_CLOCK:
        return f"its next time point or slice may come until {known.due_until:%Y-%m-%d %H:%M} UTC"
    return None if copy.content else "it holds no data"


def inner_obstacle(inside: Sequence[Copy], now: datetime) -> str | None:
    """Deleting a folder takes the experiments in it along."""
    reasons = ((inner, obstacle(inner, now)) for inner in inside)
    return next(
        (f"it holds {inner.experiment.path}, and {reason}" for inner, reason in reasons if reason), None
    )


def _doubt(copy: Copy, subject: str, acknowledged: bool) -> str | None:
    known = copy.experiment
    if known.state not in WHOLE:
        return f"{subject} is {known.state}"
    if known.state is State.SUSPECT and not (acknowledged or known.acknowledged_at):
        return f"{subject} is suspect, and nobody has acknowledged that"
    return f"{subject} could not be read back: {known.scrub_error}" if known.scrub_error else None


def _unread(file: File, since: datetime | None) -> str | None:
    if file.found_sha256:
        return f"{file.path} has other bytes than it had"
    if not (file.sha256 and file.verified_at):
        return f"{file.path} has not been checksummed since it was last touched"
    return f"{file.path} could not be read again" if since and file.verified_at < since else None


@once_per_copy
def _by_path(copy: Copy) -> dict[str, File]:
    return {file.path: file for file in copy.files}


def _the_copy(holder: Copy) -> str:
    return f"the copy at {holder.place}"


def _lacks(holder: Copy, path: str) -> str:
    return f"{_the_copy(holder)} lacks {path}"


def _flaw(copy: Copy, path: str, one: Match, since: datetime | None) -> str | None:
    """Why this candidate is no ground for deleting the file at `path`."""
    grade, candidate, holder = one
    if candidate.has_left:
        return _lacks(holder, path)
    subject, mine, theirs = _the_copy(holder), _by_path(copy)[path], _by_path(holder)[candidate.path]
    if grade is None or WORTH[grade].allows_deleting is not YES:
        return f"in {subject}, {_unread(theirs, since) or f'{theirs.path} has other bytes'}"
    if holder.is_a_stand_in:
        return None  # an archive cannot be read again, and `file_disproof` is asked about an other file
    if since and (reason := _unread(theirs, since)):
        return f"in {subject}, {reason}"
    if mine.inode is None or theirs.inode is None:  # schema 0002 kept one number for all of them
        both = {copy.experiment.inodes, holder.experiment.inodes}
        return f"{subject} is not known to be a separate one" if None in both or len(both) == 1 else None
    is_one = (mine.inode, mine.ctime_ns // 1000) == (theirs.inode, theirs.ctime_ns // 1000)
    return _same_file(subject, theirs.path) if is_one else None


def _same_file(subject: str, path: str) -> str:
    return f"in {subject}, {path} is the very same file, by a link or a second mount"


class Inventory(NamedTuple):
    """An experiment as it is now."""

    entries: Mapping[str, Entry] = {}
    stamp: int | None = None
    error: str | None = None


def unlisted(copy: Copy, mine: Inventory) -> list[str]:
    """What has to be checksummed on both sides before `disproofs` can say yes."""
    listed = {file.path for file in copy.files}
    return [path for path, entry in mine.entries.items() if path not in listed and entry.target is None]


def own_disproof(copy: Copy, mine: Inventory) -> str | None:
    """Why the experiment itself is no longer what `answer` was about."""
    if mine.error:
        return f"it {mine.error}"
    if mine.stamp != copy.experiment.stamp:
        return "it has changed since the last scan"
    changed = (
        file for file in copy.files if (entry := mine.entries.get(file.path)) and entry.stat != file.stat
    )
    return next((f"{file.path} has changed since it was checksummed" for file in changed), None)


def disproofs(
    copy: Copy, keeper: Keeper, entries: Mapping[str, Entry], theirs: Inventory, hashed: bool = True
) -> dict[str, str | None]:
    """For each of the experiment's `entries` that `keeper` should have: why it does not, or None if it does.

    Unless `hashed`, what is `unlisted` is compared by size alone.
    """
    subject, listed = _the_copy(keeper.copy), _by_path(copy)
    by_path = {composed(path): entry for path, entry in theirs.entries.items()} | dict(theirs.entries)

    def disproof(path: str, entry: Entry, other: File | None) -> str | None:
        if theirs.error:
            return f"{subject} {theirs.error}"
        kept = by_path.get(other.path) if other else by_path.get(path) or by_path.get(composed(path))
        if kept is None:
            return _lacks(keeper.copy, other.path if other else path)
        if other and kept.stat != other.stat:
            return f"in {subject}, {other.path} has changed since it was checksummed"
        if not (other or _are_equal(entry, kept, hashed)):
            return f"in {subject}, {path} differs"
        return _same_file(subject, kept.stat.path) if are_one_file(entry, kept) else None

    # Whichever is the smaller: a run can be kept as thousands of lone images.
    paths = entries.keys() if keeper.copy.experiment.is_folder else keeper.files.keys()
    return {
        path: disproof(path, entries[path], keeper.files.get(path))
        for path in paths
        if path in entries and (path in keeper.files or path not in listed)
    }


def are_one_file(entry: Entry, other: Entry) -> bool:
    same_times = entry.stat.ctime_ns // 1000 == other.stat.ctime_ns // 1000
    return entry.inode == other.inode and (entry.device == other.device or same_times)


def file_disproof(entry: Entry, copy: KnownFile, there: Entry | None, root: Root) -> str | None:
    """Why a `copy` on `root` with the entry's checksum is no ground for deleting. `there` is it now."""
    subject = f"the copy at {root.path}/{copy.path}"
    if there is None or there.target is not None:
        return f"{subject} is gone"
    if there.stat != copy.stat:
        return f"{subject} has changed since it was checksummed"
    return (
        f"{subject} is the very same file, by a link or a second mount"
        if are_one_file(entry, there)
        else None
    )


def largest_safe(bundles: Sequence[Bundle], held: Collection[str], scope: str) -> list[str]:
    """The largest folders and files in `scope` that hold none of the experiments and files which are `held`.

    A root's own folder is never among them, and an experiment goes whole or not at all.
    """
    if any(is_within(scope, path) for path in held):
        return []
    staying, paths = {".", *held, *folders_holding(held)}, set[str]()
    for bundle in bundles:
        own = {*bundle.folders, *(entry.stat.path for entry in bundle.entries)}
        if bundle.listing and bundle.path != "." and bundle.path in staying:
            staying |= own
        elif not bundle.error and bundle.path not in held:
            paths |= own
    safe = (path for path in paths - staying if is_within(path, scope))
    return sorted(
        path for path in safe if path == scope or (parent(path) in staying and parent(path) not in held)
    )


def _are_equal(entry: Entry, kept: Entry, hashed: bool) -> bool:
    if entry.target is not None or kept.target is not None:
        return entry.target == kept.target
    return entry.stat.size == kept.stat.size and (
        not hashed or (bool(entry.sha256) and entry.sha256 == kept.sha256)
    )
