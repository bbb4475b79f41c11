"""One full read of one experiment, for the scrub, a job, or a person who asks."""

from __future__ import annotations

import errno
import os
import time
from collections.abc import Callable
from datetime import UTC, datetime
from typing import NamedTuple

from ingestd.catalogue import readings
from ingestd.catalogue.database import Catalogue
from ingestd.config import Config
from ingestd.fixity import files
from ingestd.lifecycle import checksums
from ingestd.lifecycle.checksums import Reading
from ingestd.lifecycle.facts import Context, Copy, File
from ingestd.model import FileStat

_SAVE_SECONDS = 1  # the most work on whole files that a restart repeats
_OF_THE_DISK = (errno.EIO, errno.EACCES, errno.EBADMSG, errno.EUCLEAN)  # and not of a share's absence


class Read(NamedTuple):
    copy: Copy
    stats: tuple[FileStat, ...] = ()  # of its files, as they were read
    error: str | None = None
    changed: bool = False  # not the files that the catalogue knows


class FullRead:
    def __init__(self, catalogue: Catalogue, config: Config, consumed: Callable[[int], None]) -> None:
        self._catalogue, self._config, self._consumed = catalogue, config, consumed

    def of(self, id: int, before: datetime | None) -> Read | None:
        """Read what has been touched, and what was not read since `before`. None if its row is gone."""
        now = datetime.now(UTC)
        if (copy := self._catalogue.read(readings.load, id, now)) is None:
            return None
        try:
            return self._read(copy, checksums.to_read(copy, before, now))
        except files.Changed as changed:
            self._change(copy, lambda copy, path=changed.path: checksums.doubted(copy, path))  # type: ignore[misc]
            return Read(copy, changed=True)
        except OSError as error:
            reason = f"{error.filename or copy.place}: {error.strerror}"
            if error.errno in _OF_THE_DISK:
                self._change(copy, lambda copy: checksums.failed(copy, reason, datetime.now(UTC)))
            return Read(copy, error=reason)

    def _change(self, copy: Copy, rule: Callable[[Copy], Copy]) -> None:
        self._catalogue.write(readings.change, copy.id, rule, datetime.now(UTC))

    def _read(self, copy: Copy, due: list[File]) -> Read | None:
        """Results are saved along the way, so that a restart resumes."""
        folder = copy.place if copy.experiment.is_folder else os.path.dirname(copy.place)
        wanted = {file.path for file in due}
        stats, unsaved, save_at = [], [], time.monotonic() + _SAVE_SECONDS
        for file in (*due, *(file for file in copy.files if file.path not in wanted)):
            unsaved.append(self._reading(folder, file, file.path in wanted))
            stats.append(unsaved[-1].stat)
            if (began := time.monotonic()) > save_at:
                self._save(copy, unsaved, last=False)
                # With very many files a save is dear, and must stay a small part of the work.
                unsaved, save_at = (
                    [],
                    time.monotonic() + _SAVE_SECONDS * max(1, 10 * (time.monotonic() - began)),
                )
        after = self._save(copy, unsaved, last=True)
        return after and Read(after, tuple(stats))

    def _reading(self, folder: str, file: File, is_due: bool) -> Reading:
        try:
            found = os.stat(f"{folder}/{file.path}")
            stat = files.stat_of(file.path, found)
            if (stat.size, stat.mtime_ns) != (file.size_bytes, file.mtime_ns):
                raise files.Changed(file.path)
            touched = file.sha256 and stat != file.stat
            digest = files.sha256(folder, stat, self._consumed) if is_due or touched else None
        except (FileNotFoundError, NotADirectoryError):
            raise files.Changed(file.path) from None
        return Reading(stat, found.st_ino % 2**63, digest)

    def _save(self, copy: Copy, unsaved: list[Reading], last: bool) -> Copy | None:
        context = Context(datetime.now(UTC), self._config)
        return self._catalogue.write(readings.record, copy.id, unsaved, last, context)
