"""One look at one experiment. This runs in a worker process."""

from __future__ import annotations

import shutil
from collections.abc import Mapping
from typing import NamedTuple
from zoneinfo import ZoneInfo

from ingestd import formats
from ingestd.formats.base import Source
from ingestd.model import Disk, Inspection, Listing
from ingestd.system.workers import Tick
from ingestd.watch.finder import ExperimentFinder, Tree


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


class Outcome(NamedTuple):
    listing: Listing | None  # as it is now; None if it is gone
    inspection: Inspection | None = None
    part: Listing | None = None  # what was inspected, if the experiment is still changing
    foreign: bool = False
    disk: Disk | None = None  # under a folder


def look(task: Task, tick: Tick) -> Outcome:
    finder = ExperimentFinder(task.tree, tick)

    def inspect(listing: Listing) -> Inspection:
        zone = ZoneInfo(task.timezone) if task.timezone else None
        return formats.inspect(
            Source(task.tree.path, listing, zone, task.deep, memos=task.memos, tick=tick, signal=task.signal)
        )

    if (listing := finder.relist(task.path, task.format, task.is_folder)) is None:
        return Outcome(None)
    if not task.quiet or task.stamp not in (None, listing.stamp):
        settled = task.settled or {}
        part = listing._replace(
            files=tuple(file for file in listing.files if settled.get(file.path) == file.stamp)
        )
        return Outcome(listing, inspect(part), part, disk=_disk(task)) if part.files else Outcome(listing)
    if _is_foreign(task, listing):
        return Outcome(listing, foreign=True)
    inspection = inspect(listing)
    # A writer may have been at work while we read. Then what we saw belongs to no version of the file.
    after = finder.relist(task.path, task.format, task.is_folder)
    return (
        Outcome(listing, inspection, disk=_disk(task))
        if after and after.stamp == listing.stamp
        else Outcome(after)
    )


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
