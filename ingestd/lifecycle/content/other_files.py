"""Files that are in no experiment. People edit and delete them as they please, and only rot is a harm."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime

from ingestd.lifecycle.facts import Fate
from ingestd.lifecycle.ledger import OtherFile

Stat = tuple[int, int, int]  # size, mtime and ctime


def listed(
    rows: Sequence[OtherFile], files: Mapping[str, Stat], on_storage: bool, now: datetime
) -> list[OtherFile]:
    """A folder's rows after a listing. `rows` include the gone ones, the oldest first."""
    present = {row.name: row for row in rows if row.gone_at is None}
    # A share that fails for a moment can show a folder as empty. Its checksums must outlast that.
    gone = {(row.name, row.size_bytes, row.mtime_ns): row for row in rows if row.gone_at}
    after, closed = [], [row._replace(rewritten=False) for name, row in present.items() if name not in files]
    for name, (size, mtime_ns, ctime_ns) in files.items():
        row = present.get(name)
        if row is None and (was := gone.pop((name, size, mtime_ns), None)):
            row = was._replace(gone_at=None, fate=None, read_at=None, rewritten=False)
        if row is None:
            row = OtherFile(None, name, size, mtime_ns, ctime_ns, now)
        elif row.size_bytes != size or (row.mtime_ns != mtime_ns and not row.sha256):
            closed.append(row._replace(rewritten=True))
            row = OtherFile(None if row.sha256 else row.id, name, size, mtime_ns, ctime_ns, now)
        elif row.mtime_ns != mtime_ns:  # an edit, or only a clock change: the next read will say
            row = row._replace(
                mtime_ns=mtime_ns, ctime_ns=ctime_ns, seen_at=now, read_at=None, rewritten=True
            )
        elif row.ctime_ns != ctime_ns:
            row = row._replace(ctime_ns=ctime_ns, read_at=None)
        after.append(row)
    return [*gone.values(), *(_closed(row, on_storage, now) for row in closed if row.sha256), *after]


def _closed(row: OtherFile, on_storage: bool, now: datetime) -> OtherFile:
    return row._replace(gone_at=now, fate=Fate.PENDING if on_storage else None)


def with_its_past(row: OtherFile, inode: int, earlier: Iterable[OtherFile]) -> OtherFile:
    """A file that was moved to another folder brings its checksum along, so that rot still shows."""
    same = (one for one in earlier if (one.inode, *one[1:4]) == (inode, *row[1:4]))  # name, size and mtime
    return row._replace(sha256=row.sha256 or next((one.sha256 for one in same), None))


def read(row: OtherFile, sha256: str, inode: int, on_storage: bool, at: datetime) -> list[OtherFile]:
    """The row after a read. If that shows an edit, the old version comes first, and then the new one."""
    after = row._replace(read_at=at, error=None, inode=inode, rewritten=False)
    if row.sha256 in (None, sha256):
        return [after._replace(sha256=sha256, found_sha256=None)]
    if row.rewritten and sha256 != row.found_sha256:
        return _next_version(after, sha256, on_storage, at)
    return [after._replace(found_sha256=sha256)]


def accepted(row: OtherFile, on_storage: bool, now: datetime) -> list[OtherFile]:
    assert row.found_sha256
    return _next_version(row, row.found_sha256, on_storage, now)


def _next_version(row: OtherFile, sha256: str, on_storage: bool, at: datetime) -> list[OtherFile]:
    old = _closed(row._replace(rewritten=True), on_storage, at)
    return [old, row._replace(id=None, sha256=sha256, found_sha256=None)]
