"""Folders on storage, reached without following a link, and renaming that replaces nothing."""

from __future__ import annotations

import ctypes
import errno
import os
import stat
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from ingestd.convert import access
from ingestd.convert.access import Readership
from ingestd.text import last_name, parent

_AS_FOLDER = os.O_RDONLY | os.O_DIRECTORY
_RENAME_NOREPLACE = 1
_NO_SUCH_CALL = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP)
_MOST_OPEN = 64
_renameat2 = getattr(ctypes.CDLL(None, use_errno=True), "renameat2", None)


class MountedStorage(NamedTuple):
    path: str
    device: int  # as when its mount was checked


class Rights(NamedTuple):
    """Who may read a source, given the folders that it lies in."""

    readers: Readership
    mode: int
    owner: int

    def grant(self, descriptor: int, is_folder: bool) -> None:
        """Open a new file or folder of ours to those readers alone. Only its owner may write it."""
        mode = self.mode & 0o755 | (0o700 if is_folder else 0o600)
        if not self.readers.everybody:
            with suppress(OSError):
                os.removexattr(descriptor, access.ACL)  # inherited from storage, and it may name anybody
            mode &= 0o750 if self._give_to_group(descriptor) else 0o700
        if os.geteuid() == 0:
            with suppress(PermissionError):
                os.fchown(descriptor, self.owner, -1)
        with suppress(PermissionError):  # some shares keep no modes; the check below says if that matters
            os.fchmod(descriptor, mode | (os.fstat(descriptor).st_mode & stat.S_ISGID if is_folder else 0))
        if not (self.readers.everybody or is_folder) and os.fstat(descriptor).st_mode & 0o044 & ~mode:
            raise OSError(
                errno.EINVAL, "Storage keeps no modes, and would open it to more people than its source"
            )

    def _give_to_group(self, descriptor: int) -> bool:
        """The service can give files only to a group that it is in."""
        if self.readers.group is None:
            return False
        try:
            os.fchown(descriptor, -1, self.readers.group)
        except OSError:
            return False
        return os.fstat(descriptor).st_gid == self.readers.group


def rights_towards(storage: MountedStorage) -> Callable[[str], Rights]:
    """Gives the rights of a source at an absolute path. A folder above the storage too guards both alike."""
    shared = {str(folder) for folder in (Path(storage.path), *Path(storage.path).parents)}

    @cache
    def through(folder: str) -> Readership:
        if folder in shared:
            return Readership(everybody=True)
        return access.of_entry(Path(folder)) & through(os.path.dirname(folder))

    def rights(path: str) -> Rights:
        found, real = os.stat(path), os.path.realpath(path) if os.path.islink(path) else path
        readers = (
            access.of_entry(Path(path)) & through(os.path.dirname(path)) & through(os.path.dirname(real))
        )
        return Rights(readers, found.st_mode, found.st_uid)

    return rights


class StorageFolders:
    """Open folders, by their paths below the storage root."""

    def __init__(self, storage: MountedStorage) -> None:
        self._top, self._open, self._changed = os.open(storage.path, _AS_FOLDER), dict[str, int](), set[str]()
        if os.fstat(self._top).st_dev != storage.device:
            os.close(self._top)
            raise OSError(errno.ENODEV, "It is no longer on its mount")

    def at(self, path: str, rights: Callable[[str], Rights] | None = None) -> int:
        """With `rights`, which gives those of each folder on the way, absent folders are made."""
        if path == "." or path in self._open:
            return self._open.get(path, self._top)
        above, name = self.at(parent(path), rights), last_name(path)
        try:
            descriptor = os.open(name, _AS_FOLDER | os.O_NOFOLLOW, dir_fd=above)
        except FileNotFoundError:
            if rights is None:
                raise
            descriptor = self._made(above, name, rights(path))
            self.note_change(parent(path))
        self._open[path] = descriptor
        return descriptor

    @staticmethod
    def _made(above: int, name: str, rights: Rights) -> int:
        # With its final rights if those are wide, so that a kill in between locks nobody out.
        mode = rights.mode & 0o755 | 0o700 if rights.readers.everybody else 0o700
        try:
            os.mkdir(name, mode, dir_fd=above)
        except FileExistsError:  # another stream was first
            return os.open(name, _AS_FOLDER | os.O_NOFOLLOW, dir_fd=above)
        descriptor = os.open(name, _AS_FOLDER | os.O_NOFOLLOW, dir_fd=above)
        rights.grant(descriptor, is_folder=True)
        return descriptor

    def note_change(self, path: str) -> None:
        self._changed.add(path)

    def tidy(self) -> None:
        """Call this between files. It closes descriptors, so that there are never very many."""
        if len(self._open) > _MOST_OPEN:
            self.sync()
            while self._open:
                os.close(self._open.popitem()[1])

    def sync(self) -> None:
        """Put the new names on the disk."""
        while self._changed:
            try:
                os.fsync(self._open.get(self._changed.pop(), self._top))
            except OSError as error:
                if error.errno not in _NO_SUCH_CALL:  # some shares cannot sync a folder
                    raise

    def close(self) -> None:
        for descriptor in (self._top, *self._open.values()):
            os.close(descriptor)


def rename_if_free(folder: int, name: str, new_folder: int, new_name: str) -> None:
    """Raises FileExistsError if the new name is taken, however lately."""
    old, new = os.fsencode(name), os.fsencode(new_name)
    if _renameat2 and _renameat2(folder, old, new_folder, new, _RENAME_NOREPLACE) == 0:
        return
    if _renameat2 and (code := ctypes.get_errno()) not in _NO_SUCH_CALL:
        raise OSError(code, os.strerror(code), new_name)
    os.link(old, new, src_dir_fd=folder, dst_dir_fd=new_folder, follow_symlinks=False)  # as on NFS
    os.unlink(old, dir_fd=folder)
