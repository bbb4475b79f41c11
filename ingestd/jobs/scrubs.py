"""Full reads as jobs. One stores what it has read, and nothing else.

Another host may lack a mount or a right, so what stops a job is no evidence against the data. Once it has
failed, or waited a day in vain, the root's own daemon makes the read.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path

from ingestd.catalogue.db.database import Catalogue
from ingestd.config import Config
from ingestd.decide import readings
from ingestd.fixity import scrub
from ingestd.fixity.full_read import Read
from ingestd.jobs.attempt import Attempt, Executor
from ingestd.jobs.tasks import Portion, Result
from ingestd.lifecycle.content import checksums
from ingestd.lifecycle.facts import Context, Copy, File
from ingestd.lifecycle.work import jobs
from ingestd.model import FileStat, Reading
from ingestd.text import human_size


class Scrubs:
    scrubs, writes = True, False

    def __init__(self, catalogue: Catalogue, config: Config) -> None:
        self._catalogue, self._config, settings = catalogue, config, config.scrub
        self.local_slots = scrub.reader_count(settings.readers, settings.mb_per_second)
        sharers = self.local_slots if config.convert.executor == "local" else 1
        self._mb_per_second = settings.mb_per_second / sharers

    def do(self, executor: Executor, attempt: Attempt) -> Result | None:
        _, job, known, _ = attempt.assigned
        began = min(job.started_at or job.created_at, now := datetime.now(UTC))
        before = jobs.reads_again_before(job, known, began)
        if not attempt.handle and (away := attempt.output_away(executor.worker)):
            return away  # Slurm's files lie there
        if (copy := self._catalogue.read(readings.load, known.id, now)) is None:
            return Result(error="its experiment is no longer in the catalogue", permanent=True)

        def keep(read: Sequence[Reading]) -> None:
            self._catalogue.write(readings.record, known.id, read, False, self._context(), began)

        due = checksums.to_read(copy, before, now)
        portions = list(self._portions(copy, due, executor.portion_bytes))
        result = executor.read(attempt, portions, keep)
        if result is None or result.error:
            return result
        if (after := self._catalogue.write(readings.complete, known.id, before, self._context())) is None:
            return Result(error="its files have changed, or look otherwise from where it ran", log=result.log)
        size = human_size(sum(file.size_bytes for file in due))
        said = f"Read {size} in {len(due):,} files: {scrub.complaint(Read(after)) or 'intact'}."
        return Result(log=f"{result.log}\n{said}".strip())

    def _context(self) -> Context:
        return Context(datetime.now(UTC), self._config)

    def _portions(self, copy: Copy, due: Sequence[File], most_bytes: float) -> Iterator[Portion]:
        empty, size = Portion(Path(copy.root.path), copy.listing, (), self._mb_per_second), 0
        files: list[FileStat] = []
        for file in due:
            if files and size + file.size_bytes > most_bytes:
                yield empty._replace(files=files)
                files, size = [], 0
            files.append(file.stat)
            size += file.size_bytes
        if files:
            yield empty._replace(files=files)

    def tidy_up(self, attempt: Attempt) -> None:
        pass
