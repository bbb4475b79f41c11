"""Whether an experiment is safe to delete. Each function returns the reason for a no, and None for a yes.

`answer` goes by the last scan, as the view `safe_to_delete` does. `disproof` goes by both folders as they are
at the moment of asking, and only it is ground for deleting.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from ingestd.lifecycle import roots
from ingestd.lifecycle.facts import WHOLE, Copy, File
from ingestd.model import FileStat, State
from ingestd.text import composed

UNLISTED = "it holds entries that scans leave out; `ingestd safe-to-delete` compares those itself"
_WRONG_CLOCK = timedelta(days=1)


class Answer(NamedTuple):
    copies: tuple[Copy, ...]  # those on storage that would make it safe
    reason: str | None = None  # why there is none


def answer(copy: Copy, others: Sequence[Copy], now: datetime, since: datetime | None = None) -> Answer:
    """By the last scan, leaving aside what scans do not list. Readings before `since` do not count."""
    if reason := obstacle(copy, now):
        return Answer((), reason)
    if not (stored := candidates(others)):
        return Answer((), "it has no copy on storage")
    if reason := next(filter(None, (_unread(file, since) for file in copy.files)), None):
        return Answer((), reason)
    if copy.experiment.content_key is None:
        return Answer((), "it has not been read to its end since it changed")
    reasons = [_shortfall(copy, twin, now, since) for twin in stored]
    good = tuple(twin for twin, reason in zip(stored, reasons, strict=True) if reason is None)
    return Answer(good, None if good else reasons[0])


def by_last_scan(copy: Copy, others: Sequence[Copy], now: datetime) -> Answer:
    found = answer(copy, others, now)
    return Answer((), UNLISTED) if found.copies and copy.experiment.holds_more else found


def candidates(others: Sequence[Copy]) -> list[Copy]:
    stored = (twin for twin in others if twin.root.storage and twin.is_present)
    return sorted(stored, key=lambda twin: (twin.experiment.state is not State.OK, twin.id))


def obstacle(copy: Copy, now: datetime) -> str | None:
    """What speaks against deleting it, whatever copies there are."""
    known = copy.experiment
    if copy.root.storage:
        return "it lies on storage"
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


def _counterparts(copy: Copy, twin: Copy) -> Iterator[tuple[File, File | None]]:
    """In a folder the name matters. A lone file is kept under any."""
    if copy.experiment.is_folder:
        by_path = {composed(file.path): file for file in twin.files} | {
            file.path: file for file in twin.files
        }
        return ((file, by_path.get(file.path) or by_path.get(composed(file.path))) for file in copy.files)
    by_bytes = {file.sha256: file for file in twin.files}
    by_role = {file.role: file for file in twin.files}
    return ((file, by_bytes.get(file.sha256) or by_role.get(file.role)) for file in copy.files)


def _shortfall(copy: Copy, twin: Copy, now: datetime, since: datetime | None) -> str | None:
    subject, acknowledged = f"the copy at {twin.place}", copy.experiment.acknowledged_at is not None
    if reason := roots.cannot_vouch(twin.root, now) or _doubt(twin, subject, acknowledged):
        return reason
    for mine, theirs in _counterparts(copy, twin):
        if theirs is None:
            return f"{subject} lacks {mine.path}"
        if reason := _unread(theirs, since):
            return f"in {subject}, {reason}"
        if theirs.sha256 != mine.sha256:
            return f"in {subject}, {theirs.path} has other bytes"
        if mine.inode is None or theirs.inode is None:  # schema 0002 kept one number for all of them
            if None in (both := {copy.experiment.inodes, twin.experiment.inodes}) or len(both) == 1:
                return f"{subject} is not known to be a separate one"
        elif (mine.inode, mine.ctime_ns // 1000) == (theirs.inode, theirs.ctime_ns // 1000):
            return _same_file(subject, theirs.path)
    return None


def _same_file(subject: str, path: str) -> str:
    return f"in {subject}, {path} is the very same file, by a link or a second mount"


class Entry(NamedTuple):
    """Something that deleting an experiment would take."""

    stat: FileStat
    device: int
    inode: int
    target: str | None = None  # of a symbolic link that does not count as a file
    sha256: str | None = None  # only of what the catalogue has no checksum for


class Inventory(NamedTuple):
    """An experiment as it is now."""

    entries: Mapping[str, Entry] = {}
    stamp: int | None = None
    error: str | None = None


def unlisted(copy: Copy, mine: Inventory) -> list[str]:
    """What has to be checksummed on both sides before `disproof` can say yes."""
    listed = {file.path for file in copy.files}
    return [path for path, entry in mine.entries.items() if path not in listed and entry.target is None]


def disproof(copy: Copy, twin: Copy, mine: Inventory, theirs: Inventory, hashed: bool = True) -> str | None:
    """`twin` is one that `answer` gave. Unless `hashed`, what is `unlisted` is compared by size alone."""
    subject = f"the copy at {twin.place}"
    if mine.error or theirs.error:
        return f"it {mine.error}" if mine.error else f"{subject} {theirs.error}"
    if mine.stamp != copy.experiment.stamp:
        return "it has changed since the last scan"
    listed = {file.path: (file, other) for file, other in _counterparts(copy, twin) if other}
    by_path = {composed(path): entry for path, entry in theirs.entries.items()} | dict(theirs.entries)
    for path, entry in mine.entries.items():
        file, other = listed.get(path, (None, None))
        kept = by_path.get(other.path if other else path) or by_path.get(composed(path))
        if kept is None:
            return f"{subject} lacks {other.path if other else path}"
        if file and other:
            if entry.stat != file.stat:
                return f"{path} has changed since it was checksummed"
            if kept.stat != other.stat:
                return f"in {subject}, {other.path} has changed since it was checksummed"
        elif not _are_equal(entry, kept, hashed):
            return f"in {subject}, {path} differs"
        same_times = entry.stat.ctime_ns // 1000 == kept.stat.ctime_ns // 1000
        if entry.inode == kept.inode and (entry.device == kept.device or same_times):
            return _same_file(subject, kept.stat.path)
    return None


def _are_equal(entry: Entry, kept: Entry, hashed: bool) -> bool:
    if entry.target is not None or kept.target is not None:
        return entry.target == kept.target
    return entry.stat.size == kept.stat.size and (
        not hashed or (bool(entry.sha256) and entry.sha256 == kept.sha256)
    )
