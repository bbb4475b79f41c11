"""Holders that are no experiments: an archive, or an other file on storage.

Each is dressed as an experiment that has some of the files in question, so that `grade` judges it like any
other. It has a negative id, and is never stored.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from datetime import datetime

from ingestd.lifecycle.facts import ARCHIVE_IDS, Copy, Departed, Experiment, File, Root
from ingestd.lifecycle.ledger import Archive, KnownFile
from ingestd.model import Role, State, digest
from ingestd.text import parent


def _dressed(id: int, root: Root, path: str, files: Iterable[File], since: datetime) -> Copy:
    return Copy(
        root, Experiment(id, root.id, path, "", True, since, since, "", State.OK, State.OK), tuple(files)
    )


def _like(file: File | Departed, mtime_ns: int, ctime_ns: int, verified_at: datetime | None) -> File:
    known = File(
        file.path, file.size_bytes, mtime_ns, ctime_ns, file.role, file.sha256, verified_at=verified_at
    )
    return known._replace(
        inode=-1, flaws=(), slot=file.slot, is_primary=file.is_primary, stands_alone=file.stands_alone
    )


def of_archive(
    archive: Archive,
    checksums: Collection[str],
    copy: Copy,
    now: datetime,
    unread: Iterable[File | Departed] = (),
) -> Copy:
    """The archive, as the holder of those of the copy's files that have one of these `checksums`.

    A broken experiment's files have no checksums, so the archive is only presumed to hold those `unread`.
    """
    name = f"the archive {archive.label}"
    root = Root(archive.holder_id, archive.label, name, storage=True, scanned_at=now)
    held = (*(one for one in copy.files_ever if one.sha256 in checksums), *unread)
    files = (_like(one, one.mtime_ns, 0, archive.recorded_at) for one in held)
    return _dressed(archive.holder_id, root, ".", files, archive.recorded_at)


def spare_files(copy: Copy) -> list[File | Departed]:
    """The files that an other file can stand for, such as notes. No raw image is among them."""
    return [one for one in copy.files_ever if one.role is Role.OTHER and one.sha256 and not one.is_primary]


def of_other_files(
    file: File | Departed, found: Iterable[KnownFile], roots: dict[int, Root]
) -> Iterator[Copy]:
    """The files `found` by its checksum that have its name too, as when the copier has kept it aside."""
    for one in found:
        if f"/{one.path}".endswith(f"/{file.path}") and one.verified_at:
            folder = parent(one.path.removesuffix(file.path) + "x")
            id = ARCHIVE_IDS.start - 1 - digest(one[:2]) % 2**60
            held = _like(file, one.mtime_ns, one.ctime_ns, one.verified_at)
            yield _dressed(id, roots[one.root_id], folder, [held], one.verified_at)
