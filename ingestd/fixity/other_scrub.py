"""The scrub of the files that are in no experiment. They get a checksum, and no other check."""

from __future__ import annotations

import errno
import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime
from functools import partial
from stat import S_ISREG

from ingestd.catalogue.db.database import Catalogue
from ingestd.catalogue.store import other_files as stored
from ingestd.catalogue.store import roots
from ingestd.catalogue.store.other_files import PlacedFile
from ingestd.catalogue.store.readings import Schedule
from ingestd.config import Config
from ingestd.decide import other_files
from ingestd.decide.other_files import OtherRead
from ingestd.fixity.files import stat_of
from ingestd.formats.binary import sha256_of
from ingestd.lifecycle.facts import Root, RootState
from ingestd.model import FileStat
from ingestd.system.service import check_stopping
from ingestd.system.workers import Lost, Tick, Worker
from ingestd.watch import absence

_OF_THE_DISK = (errno.EIO, errno.EBADMSG, errno.EUCLEAN)
_CHANGED = "it has changed since the last scan"


def read_one(root: str, stat: FileStat, tick: Tick) -> OtherRead:
    """This runs in a worker."""
    path = f"{root}/{stat.path}"
    try:
        before = stat_of(stat.path, found := os.lstat(path))
        if before[:3] == stat[:3] and S_ISREG(found.st_mode):  # a `chmod` or a restore moves the ctime alone
            sha256 = sha256_of(path, tick)
            if stat_of(stat.path, os.lstat(path)) == before:
                return OtherRead(datetime.now(UTC), sha256, found.st_ino % 2**63, before.ctime_ns)
        return OtherRead(datetime.now(UTC), error=_CHANGED)
    except OSError as error:
        is_the_disks_fault = error.errno in _OF_THE_DISK
        return OtherRead(datetime.now(UTC), error=error.strerror, is_the_disks_fault=is_the_disks_fault)


class OtherScrubber:
    def __init__(
        self,
        catalogue: Catalogue,
        config: Config,
        root_id: int,
        worker: Worker,
        consumed: Callable[[int], None],
    ) -> None:
        self._catalogue, self._watch, self._root_id = catalogue, config.watch, root_id
        self._worker, self._consumed, self._heard = worker, consumed, 0
        self.intact, self.has_more = 0, False

    def run(self, schedule: Schedule, until: float = math.inf) -> Iterator[str]:
        """Read what is due, and yield what is wrong. After `until`, on the monotonic clock, it breaks off."""
        self.has_more = False
        while (root := self._catalogue.read(roots.get, self._root_id)).state is RootState.ONLINE:
            by_now = schedule._replace(now=datetime.now(UTC))
            if not (reads := self._read(root, self._catalogue.read(stored.due, root.id, by_now), until)):
                return
            problems = self._catalogue.write(other_files.record_reads, root.id, reads, datetime.now(UTC))
            self.intact += sum(bool(read.sha256) for read in reads.values()) - len(problems)
            yield from problems
            if time.monotonic() > until:
                self.has_more = True
                return

    def _read(self, root: Root, due: Sequence[PlacedFile], until: float) -> dict[PlacedFile, OtherRead]:
        reads, timeout = {}, self._watch.reader_timeout_seconds
        stats = [one.stat for one in due]
        outcomes = self._worker.map(partial(read_one, root.path), stats, timeout, check_stopping, self._hear)
        try:
            for one, outcome in zip(due, outcomes, strict=True):
                if isinstance(outcome, Lost):
                    outcome = OtherRead(datetime.now(UTC), error=f"the reader {outcome.reason}")
                reads[one] = outcome
                self._consumed(max(0, one.stat.size - self._heard) if outcome.sha256 else 0)
                self._heard = 0
                if time.monotonic() > until:
                    break
        finally:
            if len(reads) < len(due):
                self._worker.close()  # it is in the middle of the files
        failed = [one for one, read in reads.items() if read.error]
        # A share that has gone fails every read, which says nothing of the files.
        folders = {absence.holder(root.path, root.mounts, one.path) for one in failed}
        if any(absence.why_away(self._worker, folder, self._watch.hang_seconds) for folder in folders):
            return {one: read for one, read in reads.items() if not read.error}
        return reads

    def _hear(self, size: int) -> None:
        self._heard += size
        self._consumed(size)
