"""After a read has failed: is it the share that has gone? A worker asks, since the question can hang."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path

from ingestd.formats.binary import PIECE
from ingestd.model import RootSight
from ingestd.system.service import check_stopping
from ingestd.system.workers import Lost, Tick, Worker
from ingestd.watch.health import glance


def holder(root: str, mounts: Iterable[str], path: str) -> Path:
    """The root, or the mount inside it on which `path` lies."""
    return Path(max([root, *filter(Path(root, path).is_relative_to, mounts)], key=len))


def why_away(worker: Worker, folder: Path, timeout: float) -> str | None:
    """None if this folder, which ought to hold data, answers and holds some."""
    (sight,) = worker.map(sight_of, [folder], timeout, check_stopping)
    if isinstance(sight, Lost):
        return f"{folder} does not answer" if sight.hung else None
    if sight.error:
        return f"{folder} {sight.error}"
    return f"{folder} is empty, as an unmounted share is" if sight.empty else None


def reads_now(worker: Worker, file: str, timeout: float) -> bool:
    (answer,) = worker.map(_reads, [file], timeout, check_stopping)
    return answer is True


def sight_of(folder: Path, tick: Tick) -> RootSight:
    return glance(folder).sight


def _reads(file: str, tick: Tick) -> bool:
    try:
        with open(file, "rb", buffering=0) as stream:
            os.posix_fadvise(stream.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)  # the cache would vouch for it
            while stream.read(PIECE):
                tick()
    except OSError:
        return False
    return True
