"""Conversions as jobs. Before each come the content's checksum, and the store that may exist of it."""

from __future__ import annotations

from contextlib import suppress
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path

from ingestd.catalogue.db.database import Catalogue
from ingestd.catalogue.store import outputs, queue
from ingestd.config import Config
from ingestd.convert import NoRoom, intact, provenance, sharing, staging
from ingestd.convert.request import Judged, Request
from ingestd.fixity.full_read import FullRead, Read
from ingestd.jobs.attempt import Attempt, Executor
from ingestd.jobs.tasks import Result
from ingestd.lifecycle.content import checksums, flaws
from ingestd.lifecycle.facts import Holdup, Output, OutputState
from ingestd.lifecycle.work.outputs import keeps_its_name
from ingestd.model import OutputFormat
from ingestd.watch.finder import Tree

_VERSIONS_AT_ONCE = 32


class _Unwanted(Exception):
    pass


class Conversions:
    scrubs, writes = False, True

    def __init__(self, catalogue: Catalogue, config: Config) -> None:
        self._catalogue, self._config = catalogue, config
        self.local_slots = max(config.convert.workers, 1)

    def do(self, executor: Executor, attempt: Attempt) -> Result | None:
        def go_on() -> None:
            if not attempt.wanted():
                raise _Unwanted

        def consumed(size: int) -> None:
            attempt.advanced()
            go_on()

        full_read = FullRead(self._catalogue, self._config, executor.worker, consumed, go_on)
        id, request = attempt.assigned.experiment.id, self._request(attempt)
        with suppress(_Unwanted):
            if not attempt.handle:
                read = full_read.of(id, before=None)  # first, since the disk may go in the hours it takes
                ready = attempt.output_away(executor.worker) or prepare(
                    self._catalogue, _output(attempt), attempt.assigned, request, read
                )
                if not isinstance(ready, Request):
                    return ready
                request = ready
            began = datetime.now(UTC)
            if (result := executor.convert(attempt, request)) and result.damaged:
                full_read.of(id, before=began)  # which names the file, and makes the damage a finding
            if result and result.output and not result.contents:  # a Slurm job that an older release began
                return result._replace(contents=provenance.contents(result.output))
            return result
        return None

    def _request(self, attempt: Attempt) -> Request:
        (_, job, known, root), output, settings = attempt.assigned, _output(attempt), self._config.convert
        return Request(
            tree=Tree(Path(root.path), root.ignore_patterns, tiff=True, excluded=(str(output),)),
            path=known.path,
            format=known.format,
            is_folder=known.is_folder,
            signature=known.signature or 0,
            destination=staging.destination(output, root.name, known.path, job.makes),
            token=attempt.token,
            timezone=root.timezone,
            version=job.version,
            verify=settings.verify,
            numbered=True,
            command=settings.rule_for(root.name, known.format).command * (job.makes is OutputFormat.ZARR),
            content_key=job.content_key,
        )

    def tidy_up(self, attempt: Attempt) -> None:
        with suppress(OSError):
            staging.sweep(self._request(attempt).destination)


def _output(attempt: Attempt) -> Path:
    assert attempt.folder
    return attempt.folder.path


def prepare(
    catalogue: Catalogue, output: Path, assigned: queue.Assignment, request: Request, read: Read | None
) -> Request | Result | None:
    """What to convert, or the job's result if there is nothing to. None to give the job up for now."""
    if read and read.error:
        holdup = Holdup.ROOT if read.changed else None
        return Result(error=f"the source cannot be read: {read.error}", holdup=holdup)
    if read is None or read.changed or checksums.content_key(read.copy) is None:
        return Result(error="the source changed after it was judged")
    if (reserved := catalogue.write(queue.reserve, assigned.id, read.copy)) is None:
        return None
    sums = {file.path: file.sha256 for file in read.copy.content}
    request = request._replace(
        files=tuple(Judged(stat, sums[stat.path]) for stat in read.stats if stat.path in sums),
        state=read.copy.experiment.verdict or request.state,
        findings=read.copy.findings,
        damaged=flaws.undecodable(read.copy),
        content_key=reserved.content_key,
        output=output,
        unfit=frozenset(map(Path, reserved.unfit)),
        taken=_taken(catalogue, request.destination, reserved.content_key),
    )
    try:
        for lost in reserved.lost:
            if _can_be_replaced(catalogue, lost, output, request):
                return request._replace(replaces=Path(lost.path))
        if store := sharing.existing(output, request, reserved.stores):
            return Result(store, log=sharing.share(request, store), contents=provenance.contents(store))
        sharing.announce(output, request)
        names = [
            request.destination,
            *(staging.destination(output, *twin, request.makes) for twin in reserved.twins),
        ]
        comparable = not (request.command or checksums.was_edited(read.copy))
        unproven = sharing.unproven(output, map(Path, reserved.unproven), names) if comparable else ()
    except OSError as error:
        holdup = Holdup.ROOM if error.errno in NoRoom.ERRORS else None
        return Result(error=f"the output cannot be written: {error}", holdup=holdup)
    return request._replace(unproven=tuple(store for store in unproven if store not in request.unfit))


def _taken(catalogue: Catalogue, destination: Path, content_key: str) -> frozenset[Path]:
    """A deleted store keeps its name until the scrub has seen to it: it may have to be made again."""
    names, taken = map(str, staging.names(destination)), set[Path]()
    while known := catalogue.read(outputs.at, list(islice(names, _VERSIONS_AT_ONCE))):
        taken.update(Path(one.path) for one in known if keeps_its_name(one, content_key))
    return frozenset(taken)


def _can_be_replaced(catalogue: Catalogue, lost: Output, output: Path, request: Request) -> bool:
    """What is set aside is for people to delete, so it must be ours, and hold nothing of theirs."""
    store = Path(lost.path)
    if not store.is_relative_to(output):
        return False
    if staging.is_free(store):
        return True
    found = provenance.read(store)
    is_ours = bool(found) and found.get("content") in (None, request.content_key)
    is_damaged = lost.state is OutputState.DAMAGED
    return is_damaged and is_ours and intact.holds_only(store, catalogue.read(outputs.files_of, lost.id))
