"""What comes before any conversion: the content's checksum, and the store that may exist of it."""

from __future__ import annotations

from pathlib import Path

from ingestd.catalogue import queue
from ingestd.catalogue.database import Catalogue
from ingestd.convert import sharing
from ingestd.convert.request import Request, stamp_of
from ingestd.convert.staging import destination
from ingestd.fixity.full_read import Read
from ingestd.jobs.tasks import Result
from ingestd.lifecycle import checksums, flaws


def prepare(
    catalogue: Catalogue, output: Path, assigned: queue.Assignment, request: Request, read: Read | None
) -> Request | Result | None:
    """What to convert, or the job's result if there is nothing to. None to give the job up for now."""
    if read and read.error:
        return Result(error=f"the source cannot be read: {read.error}", away=read.changed)
    if read is None or read.changed or checksums.content_key(read.copy) is None:
        return Result(error="the source changed after it was judged")
    if (reserved := catalogue.write(queue.reserve, assigned.id, read.copy)) is None:
        return None
    stamp = stamp_of(read.stats, {file.path: file.role for file in read.copy.files})
    request = request._replace(
        content_key=reserved.content_key, stamp=stamp, output=output, damaged=flaws.undecodable(read.copy)
    )
    try:
        if store := sharing.existing(output, request, reserved.stores):
            return Result(store, log=sharing.share(request, store))
        sharing.announce(output, request)
        names = [request.destination, *(destination(output, *twin) for twin in reserved.twins)]
        comparable = not (request.command or checksums.was_edited(read.copy))
        unproven = sharing.unproven(output, map(Path, reserved.unproven), names) if comparable else ()
    except OSError as error:
        return Result(error=f"the output cannot be written: {error}")
    return request._replace(unproven=unproven)
