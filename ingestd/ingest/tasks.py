"""One look at one experiment. This runs in a worker process."""

from __future__ import annotations

import shutil
from collections.abc import Mapping, Sequence
from typing import NamedTuple
from zoneinfo import ZoneInfo

from ingestd import formats
from ingestd.formats.base import Source
from ingestd.model import Disk, Inspection, Listing
from ingestd.system.workers import Tick
from ingestd.watch.finder import ExperimentFinder, Tree

WORTH_SPREADING = 512  # files, which take longer to read than another reader takes to start


class Share(NamedTuple):
    listing: Listing
    paths: Sequence[str]


class Task(NamedTuple):
    tree: Tree
    path: str
    format: str
    is_folder: bool
    timezone: str | None = None
    stamp: int | None = None  # if set, the experiment is judged only while it still has this one
    quiet: bool = True  # False for a folder that is known to be growing
    settled: Mapping[str, int] | None = None  # its files' stamps, a settle time ago
    memos: Mapping[str, str] = {}
    deep: bool = False
    signal: bool = False
    may_spread: bool = False  # whether the answer may be `unread`
    share: Share | None = None  # if set, only these files are read, and nothing is judged


class Outcome(NamedTuple):
    listing: Listing | None  # as it is now; None if it is gone
    inspection: Inspection | None = None
    part: Listing | None = None  # what was inspected, if the experiment is still changing
    foreign: bool = False
    disk: Disk | None = None  # under a folder
    unread: Sequence[str] = ()  # files that are better read by all readers, before the look is repeated


def look(task: Task, tick: Tick) -> Outcome:
    def source(listing: Listing) -> Source:
        zone = ZoneInfo(task.timezone) if task.timezone else None
        return Source(task.tree.path, listing, zone, task.deep, task.memos, tick, signal=task.signal)

    if task.share:
        return Outcome(None, formats.read_ahead(source(task.share.listing), task.share.paths))
    finder = ExperimentFinder(task.tree, tick)
    if (listing := finder.relist(task.path, task.format, task.is_folder)) is None:
        return Outcome(None)
    part = None
    if not task.quiet or (task.stamp is not None and task.stamp != listing.stamp):
        settled = task.settled or {}
        part = listing._replace(
            files=tuple(file for file in listing.files if settled.get(file.path) == file.stamp)
        )
    if task.may_spread and len(unread := _unread(task, part or listing)) >= WORTH_SPREADING:
        return Outcome(part or listing, unread=unread)
    if part and not part.files:
        return Outcome(listing)
    if part:
        return Outcome(listing, formats.inspect(source(part)), part, disk=_disk(task))
    if _is_foreign(task, listing):
        return Outcome(listing, foreign=True)
    inspection = formats.inspect(source(listing))
    # A writer may have been at work while we read. Then what we saw belongs to no version of the file.
    after = finder.relist(task.path, task.format, task.is_folder)
    return Outcome(listing, inspection, disk=_disk(task)) if after == listing else Outcome(after)


def _unread(task: Task, listing: Listing) -> list[str]:
    pieces = formats.FORMATS[listing.format].pieces(file.path for file in listing.files)
    return [path for path in pieces if path not in task.memos]


def _disk(task: Task) -> Disk | None:
    try:
        usage = shutil.disk_usage(task.tree.path / task.path) if task.is_folder else None
    except OSError:
        return None
    return usage and Disk(usage.free, usage.total)


def _is_foreign(task: Task, listing: Listing) -> bool:
    format = formats.FORMATS[listing.format]
    try:
        return format.sniffed and not format.recognises(task.tree.path / listing.path)
    except OSError:
        return False  # the reader will say why
