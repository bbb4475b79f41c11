"""Who may read a source, and so who may read what is made from it."""

from __future__ import annotations

import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from struct import iter_unpack
from typing import NamedTuple

ACL = "system.posix_acl_access"
_NAMED_USER, _OWNING_GROUP, _NAMED_GROUP = 2, 4, 8


class Readership(NamedTuple):
    """Besides the service itself."""

    everybody: bool = False
    group: int | None = None

    def __and__(self, other: Readership) -> Readership:
        if self.everybody or other.everybody:
            return other if self.everybody else self
        return self if self == other else Readership()


def of(files: Iterable[Path], store: Path) -> Readership:
    """Those who can read all of these files. A folder above the store guards both alike."""
    readers, seen = Readership(everybody=True), set(store.parents)
    for file in files:
        for entry in {file, *file.parents} - seen:
            seen.add(entry)
            readers &= of_entry(entry)
    return readers


def of_entry(entry: Path) -> Readership:
    found = entry.stat()
    need = 1 if stat.S_ISDIR(found.st_mode) else 4
    rights = {_OWNING_GROUP: found.st_mode >> 3}  # with an ACL, these bits are the mask over its entries
    with suppress(OSError):
        for kind, granted, _ in iter_unpack("<HHI", os.getxattr(entry, ACL)[4:]):
            rights[kind] = rights.get(kind, found.st_mode >> 3) & granted
    group, users, groups = (
        rights.get(kind, need) & need for kind in (_OWNING_GROUP, _NAMED_USER, _NAMED_GROUP)
    )
    if not (group and users):
        return Readership()
    return Readership(everybody=True) if groups and found.st_mode & need else Readership(group=found.st_gid)


def narrow(store: Path, sources: Iterable[Iterable[Path]]) -> None:
    """To the readers of the most open of these copies. Each is given by its files."""
    found = [_of_a_copy(files, store) for files in sources]
    group = store.stat().st_gid
    restrict(store, max(found, key=lambda one: (one.everybody, one.group == group, one.group is not None)))


def _of_a_copy(files: Iterable[Path], store: Path) -> Readership:
    try:
        return of(files, store)
    except PermissionError:
        return Readership()  # it is closed even to the service


def _all_of(top: Path) -> Iterator[str]:
    yield str(top)
    for folder, folders, files in os.walk(top):
        yield from (os.path.join(folder, name) for name in (*folders, *files))


def restrict(store: Path, readers: Readership) -> bool:
    """It only ever takes rights away. False if the file system keeps no modes."""
    if readers.everybody:
        return True
    for path in filter(lambda path: not os.path.islink(path), _all_of(store)):
        found, allowed = os.stat(path), 0o700
        if stat.S_ISREG(found.st_mode) and found.st_nlink > 1:
            continue  # another converter may have linked the source itself
        with suppress(OSError):
            os.removexattr(path, ACL)  # inherited from the output folder, and it may name anybody
        # The service can give files only to a group that it is in.
        with suppress(OSError):
            if readers.group is not None and (found.st_gid == readers.group or found.st_mode & stat.S_IROTH):
                os.chown(path, -1, readers.group)
                allowed = 0o750
        with suppress(OSError):
            os.chmod(path, found.st_mode & allowed)
    return not store.stat().st_mode & stat.S_IRWXO
