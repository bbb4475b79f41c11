"""Putting files on storage. This runs in workers.

A file is written under a hidden name while its source is hashed, synced, and read back from the disk. That is
*staging*. It is then *published*: it gets its name by a call that cannot replace, and its folder is synced.
"""

from __future__ import annotations

import errno
import hashlib
import os
import secrets
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from datetime import date
from functools import partial
from itertools import count
from typing import BinaryIO, NamedTuple, TypeVar

from ingestd.fixity.files import stat_of
from ingestd.formats.binary import PIECE
from ingestd.formats.leftovers import COPYING, REPLACED
from ingestd.lifecycle.ledger import Entry
from ingestd.model import FileStat
from ingestd.system.workers import Tick
from ingestd.text import dated, joined, last_name, parent, within
from ingestd.transfer.folders import MountedStorage, Rights, StorageFolders, rename_if_free, rights_towards
from ingestd.transfer.reading import (
    Blame,
    Checked,
    Checker,
    Original,
    Setback,
    SetbackError,
    blaming_the_source,
    opened,
)

Item = TypeVar("Item")
Result = TypeVar("Result")

_OF_THE_NAME = (errno.EINVAL, errno.ENAMETOOLONG, errno.EILSEQ, errno.ENOENT, errno.EFBIG, errno.ENOTSUP)
_FLUSH_EVERY = 32 * PIECE


class Delivery(NamedTuple):
    original: Original
    target: str  # below the storage root
    experiment: str | None = None  # the path of its experiment there
    link: str | None = None  # if it is a symbolic link, what that says
    replaces: FileStat | None = None  # the file that has the name now, and is to move aside
    sha256: str | None = None  # the checksum that it must turn out to have
    is_content: bool = False  # an image or its metadata
    must_be_sound: bool = False  # whether it is dropped if its deep check finds damage
    continues: bool = False  # whether it must have every byte that the file which it replaces has


class Staged(NamedTuple):
    name: str  # the hidden one, in the target's folder
    checked: Checked
    source_inode: int


class Mirror(NamedTuple):
    """A folder on storage, and the absolute path of the one that it copies."""

    target: str
    source: str


@contextmanager
def _blaming_storage() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOTDIR, errno.ELOOP):
            raise SetbackError(
                Blame.FILE, "storage has a file or a link where its folder would be"
            ) from error
        if error.errno in _OF_THE_NAME:
            raise SetbackError(
                Blame.FILE, f"storage cannot hold it under that name: {error.strerror}"
            ) from error
        raise SetbackError(Blame.STORAGE, f"cannot be written: {error.strerror}") from error


class _Desk:
    """What the files of one call share."""

    def __init__(self, storage: MountedStorage, tick: Tick) -> None:
        with _blaming_storage():
            self.folders = StorageFolders(storage)
        self.storage, self.tick, self.rights = storage, tick, rights_towards(storage)

    def folder(self, mirror: Mirror) -> int:
        """Made if need be. Each new folder gets the rights of the one that lies as far above the source."""

        def rights(folder: str) -> Rights:
            source = mirror.source
            for _ in range(mirror.target.count("/") - folder.count("/")):
                source = os.path.dirname(source)
            with blaming_the_source():
                return self.rights(source)

        self.folders.tidy()
        return self.folders.at(mirror.target, rights)

    def folder_of(self, delivery: Delivery) -> int:
        return self.folder(Mirror(parent(delivery.target), os.path.dirname(delivery.original.place)))

    def close(self) -> None:
        self.folders.close()


def _each(items: Sequence[Item | Setback], work: Callable[[Item], Result]) -> list[Result | Setback]:
    done = list[Result | Setback]()
    for item in items:
        try:
            with _blaming_storage():
                done.append(item if isinstance(item, Setback) else work(item))
        except SetbackError as error:
            done.append(error.setback)
    return done


def hidden_prefix(token: str) -> str:
    return f".ingestd-{token}"


def stage(
    storage: MountedStorage, token: str, examines: bool, deliveries: Sequence[Delivery], tick: Tick
) -> list[Staged | Setback]:
    """All are written before any is synced, so that the disk can take many small files in one go."""
    try:
        desk, checker = _Desk(storage, tick), Checker(examines)
    except SetbackError as error:
        return [error.setback] * len(deliveries)
    with closing(desk):
        named = [(one, f"{hidden_prefix(token)}{secrets.token_hex(4)}.part") for one in deliveries]
        written = _each(named, lambda pair: (*pair, *_write(desk, *pair)))
        return _each(written, lambda one: _read_back(desk, checker, *one))


@contextmanager
def _discarding_on_failure(desk: _Desk, delivery: Delivery, name: str | None) -> Iterator[None]:
    """At once, since a full disk may have room for the next file."""
    try:
        yield
    except Exception:
        with suppress(OSError):
            if name:
                os.unlink(name, dir_fd=desk.folders.at(parent(delivery.target)))
        raise


def _write(desk: _Desk, delivery: Delivery, name: str) -> tuple[str, int]:
    """Return the checksum and the inode of the source."""
    original, folder = delivery.original, desk.folder_of(delivery)
    space = os.fstatvfs(folder) if original.stat.size > PIECE else None
    if space and space.f_blocks and space.f_bavail * space.f_frsize < original.stat.size:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))  # or each round would fill it for everybody
    with _discarding_on_failure(desk, delivery, name), opened(original) as source:
        copy = os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=folder)
        try:
            sha256 = _pour(source, copy, original.stat.size, desk.tick)
            with blaming_the_source():
                found, rights = os.fstat(source), desk.rights(original.place)
            os.utime(copy, ns=(found.st_atime_ns, found.st_mtime_ns))
            rights.grant(copy, is_folder=False)
        finally:
            os.close(copy)
    return sha256, found.st_ino % 2**63


def _pour(source: int, copy: int, size: int, tick: Tick) -> str:
    digest, buffer, done = hashlib.sha256(), memoryview(bytearray(min(PIECE, size))), 0
    while done < size:
        with blaming_the_source():
            piece = buffer[: os.readv(source, [buffer])]
        if not piece:
            raise SetbackError(Blame.CHANGE, "it has become shorter")
        digest.update(piece)
        tick(length := len(piece))
        while piece:
            piece = piece[os.write(copy, piece) :]
        if (done := done + length) % _FLUSH_EVERY < length or done >= size:
            # This sets the disk to work without waiting for it, and keeps both files out of the cache.
            for descriptor in (source, copy):
                os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
    return digest.hexdigest()


def _read_back(
    desk: _Desk, checker: Checker, delivery: Delivery, name: str, sha256: str, inode: int
) -> Staged:
    folder = desk.folder_of(delivery)
    with _discarding_on_failure(desk, delivery, name), _opened_in(folder, name) as stream:
        os.fsync(copy := stream.fileno())
        os.posix_fadvise(copy, 0, 0, os.POSIX_FADV_DONTNEED)  # so the disk answers, and not the cache
        checked = checker.check(copy, delivery.original, lambda size: desk.tick())
        if checked.sha256 != sha256:
            raise SetbackError(Blame.STORAGE, "gives back other bytes than were written to it")
        if delivery.continues and not _has_all_of(copy, folder, last_name(delivery.target), desk.tick):
            raise SetbackError(Blame.BYTES, "is not its original: the two begin with other bytes")
    return Staged(name, checked, inode)


def _opened_in(folder: int, name: str) -> BinaryIO:
    return open(os.open(name, os.O_RDONLY | os.O_NOFOLLOW, dir_fd=folder), "rb", buffering=0)


def _has_all_of(whole: int, folder: int, name: str, tick: Tick) -> bool:
    """Whether the cut file differs from the whole one only by its end, and by gaps that hold zeros."""
    import numpy as np

    with _opened_in(folder, name) as cut:
        while len(ours := np.frombuffer(cut.read(PIECE), "uint8")):
            theirs = np.frombuffer(os.pread(whole, len(ours), cut.tell() - len(ours)), "uint8")
            if len(theirs) < len(ours) or ((ours != theirs) & (ours != 0)).any():
                return False
            tick()
    return True


class Publication(NamedTuple):
    delivery: Delivery
    name: str | None  # the hidden one; None for a link, which needs no staging
    is_wanted: bool = True  # if not, the staged file is dropped


def publish(
    storage: MountedStorage, day: date, wanted: Sequence[Publication], tick: Tick
) -> list[Entry | Setback]:
    try:
        with closing(_Desk(storage, tick)) as desk:
            entries = _each(wanted, partial(_publish, desk, day))
            with _blaming_storage():
                desk.folders.sync()
            return entries
    except SetbackError as error:
        return [error.setback] * len(wanted)


def _publish(desk: _Desk, day: date, wanted: Publication) -> Entry:
    with _discarding_on_failure(desk, wanted.delivery, wanted.name):
        return _named(desk, day, wanted)


def _named(desk: _Desk, day: date, wanted: Publication) -> Entry:
    (delivery, hidden, is_wanted), name = wanted, last_name(wanted.delivery.target)
    if not is_wanted:
        raise SetbackError(Blame.BYTES, "has other bytes than were expected, or is damaged")
    desk.tick()
    folder = desk.folder_of(delivery)
    desk.folders.note_change(parent(delivery.target))
    try:
        if hidden is None:
            os.symlink(delivery.link or "", name, dir_fd=folder)
        else:
            if delivery.replaces:
                _move_aside(desk, day, delivery, folder)
            rename_if_free(folder, hidden, folder, name)
    except FileExistsError:
        raise SetbackError(Blame.BYTES, "somebody has just taken its name on storage") from None
    found = os.stat(name, dir_fd=folder, follow_symlinks=False)
    return Entry(stat_of(delivery.target, found), found.st_dev, found.st_ino % 2**63)


def _move_aside(desk: _Desk, day: date, delivery: Delivery, folder: int) -> None:
    """Into a dated folder beside its experiment, or beside itself, that is no more open than its own."""
    target, name = delivery.target, last_name(delivery.target)
    if stat_of(target, os.stat(name, dir_fd=folder, follow_symlinks=False)) != delivery.replaces:
        raise FileExistsError
    beside = parent(delivery.experiment or target)
    rights = desk.rights(os.path.normpath(f"{desk.storage.path}/{parent(target)}"))
    for number in count(1):
        place = joined(beside, f"{dated(REPLACED, day, number)}/{within(target, beside)}")
        with suppress(FileExistsError):
            rename_if_free(folder, name, desk.folders.at(parent(place), lambda path: rights), name)
            desk.folders.note_change(parent(place))
            return


def make_folders(
    storage: MountedStorage, marked: bool, mirrors: Sequence[Mirror], tick: Tick
) -> list[Setback | None]:
    """If `marked`, each also gets the file by which scans know that it is still being filled."""

    def make(mirror: Mirror) -> None:
        tick()
        folder = desk.folder(mirror)
        with suppress(FileExistsError):
            if marked:
                os.close(os.open(COPYING, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o644, dir_fd=folder))
                desk.folders.note_change(mirror.target)

    try:
        with closing(_Desk(storage, tick)) as desk:
            made = _each(mirrors, make)
            with _blaming_storage():
                desk.folders.sync()
            return made
    except SetbackError as error:
        return [error.setback] * len(mirrors)


def keep_mtimes(storage: MountedStorage, mirrors: Sequence[Mirror], tick: Tick) -> None:
    with suppress(SetbackError), closing(_Desk(storage, tick)) as desk:
        for target, source in mirrors:
            with suppress(OSError):  # the folder may be somebody else's
                desk.folders.tidy()
                found = os.stat(source)
                os.utime(desk.folders.at(target), ns=(found.st_atime_ns, found.st_mtime_ns))
            tick()


def clear(storage: MountedStorage, prefix: str, folders: Sequence[str], tick: Tick) -> int | Setback:
    """Remove our own hidden files, whose names begin so, from these folders. Return their number."""

    def remove(path: str) -> int:
        tick()
        desk.folders.tidy()
        try:
            folder = desk.folders.at(path)
            names = (
                [prefix]
                if prefix == COPYING
                else [one for one in os.listdir(folder) if one.startswith(prefix)]
            )
            for name in names:
                os.unlink(name, dir_fd=folder)
        except OSError as error:
            if error.errno not in (*_OF_THE_NAME, errno.ENOTDIR, errno.ELOOP):
                raise
            return 0
        return len(names)

    try:
        with closing(_Desk(storage, tick)) as desk, _blaming_storage():
            return sum(map(remove, folders))
    except SetbackError as error:
        return error.setback
