"""One full read of one experiment, for the scrub, a job, or a person who asks."""

from __future__ import annotations

import errno
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from ingestd.catalogue.db.database import Catalogue
from ingestd.config import Config
from ingestd.decide import readings, receipts
from ingestd.findings import Finding
from ingestd.fixity.files import FileChanged, Files, WantedFile
from ingestd.lifecycle.content import checksums, flaws
from ingestd.lifecycle.facts import Context, Copy
from ingestd.model import FileStat, Reading
from ingestd.system.service import check_stopping, pause
from ingestd.system.workers import Lost, Worker
from ingestd.watch import absence

_SAVE_SECONDS = 1  # the most work on whole files that a restart repeats
_OF_THE_DISK = (errno.EIO, errno.EACCES, errno.EBADMSG, errno.EUCLEAN)  # and not of a share's absence

Outcome = Reading | FileChanged | OSError | Lost


class Read(NamedTuple):
    copy: Copy
    stats: tuple[FileStat, ...] = ()  # of its files, as they were read
    error: str | None = None
    changed: bool = False  # not the files that the catalogue knows


_being_read: dict[tuple[Catalogue, int], object] = {}


@contextmanager
def _turn(catalogue: Catalogue, id: int, go_on: Callable[[], None]) -> Iterator[None]:
    """The scrub and a job often want the same new experiment. The second finds the work done."""
    mine = object()
    while _being_read.setdefault((catalogue, id), mine) is not mine:
        go_on()
        pause(0.05)
    try:
        yield
    finally:
        del _being_read[catalogue, id]


class FullRead:
    """The files are read in `worker`, which waits for `consumed` after every few MB.

    `go_on` is called while it is silent too. Either ends the read by raising.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        config: Config,
        worker: Worker,
        consumed: Callable[[int], None] = lambda size: None,
        go_on: Callable[[], None] = lambda: None,
    ) -> None:
        self._catalogue, self._config, self._worker, self._consumed = catalogue, config, worker, consumed
        self._go_on, self._heard = go_on, 0

    def _is_wanted(self) -> bool:
        self._go_on()
        return check_stopping()

    def of(self, id: int, before: datetime | None) -> Read | None:
        """Read what has been touched, and what was not read since `before`. None if its row is gone."""
        with _turn(self._catalogue, id, self._go_on):
            return self._of(id, before)

    def _of(self, id: int, before: datetime | None) -> Read | None:
        now = datetime.now(UTC)
        if (copy := self._catalogue.read(readings.load, id, now)) and self._has_redeemed(copy):
            copy = self._catalogue.read(readings.load, id, now)
        if copy is None:
            return None
        due = {file.path for file in checksums.to_read(copy, before, now)}
        wanted = [WantedFile(file.stat, file.path in due, bool(file.sha256)) for file in copy.files]
        return self._read(copy, sorted(wanted, key=lambda one: not one.due), last=True)

    def of_settled(self, id: int) -> None:
        """Read the new images of a run that is still growing."""
        with _turn(self._catalogue, id, self._go_on):
            if (copy := self._change(id, flaws.taken_up)) and self._has_redeemed(copy):
                copy = self._catalogue.read(readings.load, id, datetime.now(UTC))
            if copy:
                self._read(
                    copy, [WantedFile(file.stat, True, False) for file in flaws.settled(copy)], last=False
                )

    def _has_redeemed(self, copy: Copy) -> bool:
        """The copier may have read the files already."""
        context = Context(datetime.now(UTC), self._config)
        is_in_use = any(root.copy_to for root in self._config.roots)
        return is_in_use and receipts.redeem_all(self._catalogue, copy.root.id, context)

    def _change(self, id: int, rule: Callable[[Copy], Copy]) -> Copy | None:
        return self._catalogue.write(readings.change, id, rule, datetime.now(UTC))

    def _read(self, copy: Copy, wanted: Sequence[WantedFile], last: bool) -> Read | None:
        """Results are saved along the way, so that a restart resumes."""
        unsaved: list[Reading] = []
        stats, save_at = [], time.monotonic() + _SAVE_SECONDS
        try:
            for one, outcome in zip(wanted, self._outcomes(copy, wanted), strict=True):
                if isinstance(outcome, FileChanged) and not last:
                    continue  # it has not settled after all
                if not isinstance(outcome, Reading):
                    self._worker.close()
                    saved = self._save(copy, unsaved, last=False) if unsaved else None
                    return self._broken_off(saved or copy, one.stat.path, outcome)
                unsaved.append(outcome)
                stats.append(outcome.stat)
                if (began := time.monotonic()) > save_at:
                    self._save(copy, unsaved, last=False)
                    # With very many files a save is dear, and must stay a small part of the work.
                    unsaved, took = [], time.monotonic() - began
                    save_at = time.monotonic() + _SAVE_SECONDS * max(1, 10 * took)
        except BaseException:
            self._worker.close()  # it is in the middle of the files
            raise
        after = self._save(copy, unsaved, last)
        return after and Read(after, tuple(stats))

    def _broken_off(self, copy: Copy, path: str, cause: FileChanged | OSError | Lost) -> Read:
        """An absence comes back as `changed` with an `error`: it is the watcher's matter, and no damage."""
        root, watch = copy.root, self._config.watch
        holder = absence.holder(root.path, root.mounts, copy.experiment.path)
        away = absence.why_away(self._worker, holder, watch.hang_seconds)
        on_share = holder != Path(root.path) or (root.volume and root.volume.is_share)
        if not away and on_share and isinstance(cause, OSError):
            # A soft mount fails as a bad disk does, and can be back by now, or gone once more.
            if absence.reads_now(self._worker, cause.filename, watch.reader_timeout_seconds):
                away = f"{holder} failed for a moment: {cause.strerror}"
            else:
                away = absence.why_away(self._worker, holder, watch.hang_seconds)
        if away:
            return Read(copy, error=away, changed=True)
        if isinstance(cause, FileChanged):
            self._change(copy.id, lambda copy: checksums.doubted(copy, cause.path))
            return Read(copy, changed=True)
        if isinstance(cause, Lost):
            return Read(copy, error=f"{copy.place}: the reader {cause.reason}")
        reason = f"{cause.filename}: {cause.strerror}"
        if cause.errno in _OF_THE_DISK:
            self._catalogue.write(
                readings.failed, copy.id, path, reason, Context(datetime.now(UTC), self._config)
            )
        return Read(copy, error=reason)

    def _outcomes(self, copy: Copy, wanted: Sequence[WantedFile]) -> Iterator[Outcome]:
        files, done = Files(Path(copy.root.path), copy.listing), 0
        while done < len(wanted):
            for outcome in self._in_the_worker(files, wanted[done:]):
                done += 1
                if isinstance(outcome, Lost):
                    self._worker.close()
                    yield self._once_more(files, wanted[done - 1])
                    break
                yield outcome

    def _once_more(self, files: Files, wanted: WantedFile) -> Outcome:
        """The file is to blame only if its bytes can be read, and examining them fails again."""
        (plain,) = self._in_the_worker(files, [wanted._replace(examined=False)])
        if not isinstance(plain, Reading) or plain.sha256 is None:
            return plain
        (again,) = self._in_the_worker(files, [wanted])
        if not isinstance(again, Lost):
            return again
        code = "reader_timeout" if again.hung else "reader_crashed"
        return plain._replace(flaws=(Finding.of(code, wanted.stat.path, f"the reader {again.reason}"),))

    def _in_the_worker(self, files: Files, wanted: Sequence[WantedFile]) -> Iterator[Outcome]:
        timeout, self._heard = self._config.watch.reader_timeout_seconds, 0
        for outcome in self._worker.map(files.read, wanted, timeout, self._is_wanted, self._hear):
            if isinstance(outcome, Reading) and outcome.sha256:
                self._consumed(max(0, outcome.stat.size - self._heard))
            self._heard = 0
            yield outcome

    def _hear(self, size: int) -> None:
        self._heard += size
        self._consumed(size)

    def _save(self, copy: Copy, unsaved: list[Reading], last: bool) -> Copy | None:
        context = Context(datetime.now(UTC), self._config)
        return self._catalogue.write(readings.record, copy.id, unsaved, last, context)
