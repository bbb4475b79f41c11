"""The scrub: reading every file again, to see that it still has the bytes that it first had."""

from __future__ import annotations

import errno
import hashlib
import os
import time
from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import structlog

from ingestd.catalogue import checksums
from ingestd.catalogue.database import Catalogue
from ingestd.catalogue.roots import Claimed
from ingestd.config import Config
from ingestd.model import State
from ingestd.system.service import Service, pause
from ingestd.watch.ignore import is_litter, is_temporary

_PIECE = 1 << 20
_SAVE_SECONDS = 1  # the most work on whole files that a restart repeats
_RETRY_SECONDS = 3600

log = structlog.get_logger()


class Scrubbed(NamedTuple):
    path: str
    damaged: list[str]
    error: str | None = None
    changed: bool = False  # not the files that the catalogue knows, which is for the watcher to take up


class _Changed(Exception):
    pass


def _stat(file: Any, path: str) -> os.stat_result:
    found = os.stat(path)
    if (found.st_size, found.st_mtime_ns) != (file.size_bytes, file.mtime_ns):
        raise _Changed
    return found


def _digest(file: Any, path: str, consumed: Callable[[int], None]) -> str:
    before, digest = _stat(file, path), hashlib.sha256()
    with open(path, "rb", buffering=0) as stream:
        # The cache would vouch for a disk that has gone bad.
        os.posix_fadvise(stream.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        while piece := stream.read(_PIECE):
            digest.update(piece)
            consumed(len(piece))
        os.posix_fadvise(stream.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    if _stat(file, path).st_ctime_ns != before.st_ctime_ns:
        raise _Changed
    return digest.hexdigest()


def _count_files(folder: Path) -> int:
    """All that deleting the folder would take: other experiments in it, and what is ignored, too."""
    with os.scandir(folder) as found:
        entries = [entry for entry in found if not is_litter(entry.name) or is_temporary(entry.name)]
    return sum(_count_files(Path(entry)) if entry.is_dir(follow_symlinks=False) else 1 for entry in entries)


class Scrubber:
    def __init__(
        self, catalogue: Catalogue, root: Claimed, config: Config, consumed: Callable[[int], None]
    ) -> None:
        self._catalogue, self._root, self._consumed = catalogue, root, consumed
        self._priority = partial(config.convert.priority_for, root.settings.name)
        self.skipped: list[int] = []

    def run(self, quiet_since: datetime, before: datetime) -> Iterator[Scrubbed]:
        """Scrub what has not been since `before`. Each file's result is saved, so a restart resumes."""
        while len(self.skipped) < 10_000:
            if not (
                rows := self._catalogue.read(checksums.due, self._root.id, quiet_since, before, self.skipped)
            ):
                return
            for row in rows:
                try:
                    yield Scrubbed(row.path, self._scrub(row, before))
                except (_Changed, FileNotFoundError, NotADirectoryError):
                    self.skipped.append(row.id)
                    self._catalogue.write(checksums.doubt, row.id)
                    yield Scrubbed(row.path, [], changed=True)
                except OSError as error:
                    self.skipped.append(row.id)
                    reason = f"{error.filename or row.path}: {error.strerror}"
                    if error.errno in (
                        errno.EIO,
                        errno.EACCES,
                        errno.EBADMSG,
                        errno.EUCLEAN,
                    ):  # not the share's absence
                        self._catalogue.write(checksums.fail, row, reason)
                    yield Scrubbed(row.path, [], reason)

    def _scrub(self, row: Any, before: datetime) -> list[str]:
        place = self._root.settings.path / row.path
        folder, digests, saved_at = place if row.is_folder else place.parent, [], time.monotonic()
        inodes = hashlib.blake2b(digest_size=7)
        files = self._catalogue.read(checksums.files_of, row.id)
        for file in files:
            path = f"{folder}/{file.path}"
            found = _stat(file, path)
            # The same files seen through two mounts, or hard links to them, are no second copy.
            inodes.update(f"{found.st_ino} {found.st_ctime_ns // 1000} ".encode())
            # A first checksum of a broken experiment's file would make its repair look like damage.
            if (file.sha256 or row.state != State.BROKEN) and (
                file.verified_at is None or file.verified_at < before
            ):
                digests.append((file, _digest(file, path, self._consumed)))
            if time.monotonic() > saved_at + _SAVE_SECONDS:
                self._catalogue.write(checksums.record, row.id, digests, self._priority)
                digests, saved_at = [], time.monotonic()
        more = row.is_folder and not self._root.settings.storage and _count_files(place) > len(files)
        identity = None if more else int.from_bytes(inodes.digest())
        return self._catalogue.write(checksums.finish, row, digests, identity, self._priority)


class Scrub(Service):
    """One root's scheduled scrub. It keeps to its rate, and stands aside while new data is being read."""

    vital = False

    def __init__(
        self, catalogue: Catalogue, root: Claimed, config: Config, ingesting: Callable[[], bool]
    ) -> None:
        super().__init__(f"scrub {root.settings.name}")
        self._settings, self._ingesting, self._root = config.scrub, ingesting, root.settings.name
        self._scrubber = Scrubber(catalogue, root, config, self._consumed)
        self._free_at = self._retried_at = 0.0

    def _consumed(self, size: int) -> None:
        now = time.monotonic()
        # Small files cost seeks and commits, so each piece counts as a whole one.
        self._free_at = max(self._free_at, now - 0.1) + max(size, _PIECE) / (
            self._settings.mb_per_second * 1e6
        )
        pause(max(0, self._free_at - now))
        while self._ingesting():
            pause(0.2)

    def step(self) -> float:
        settings, now = self._settings, datetime.now(UTC)
        interval = timedelta(days=settings.interval_days)
        if time.monotonic() > self._retried_at + min(
            _RETRY_SECONDS, interval.total_seconds(), settings.after_seconds
        ):
            self._scrubber.skipped, self._retried_at = [], time.monotonic()
        for result in self._scrubber.run(now - timedelta(seconds=settings.after_seconds), now - interval):
            if result.damaged or result.error:
                log.error(
                    "the scrub found damage",
                    root=self._root,
                    path=result.path,
                    files=result.damaged,
                    reason=result.error,
                )
            if datetime.now(UTC) > now + timedelta(minutes=1):
                return 0  # so that newer experiments come due
        return max(0.5, min(60, settings.after_seconds, interval.total_seconds()))
