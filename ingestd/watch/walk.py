"""Listing folders. On a slow share the calls overlap; on a fast disk threads would only cost."""

from __future__ import annotations

import errno
import os
import stat
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from operator import attrgetter
from pathlib import Path
from typing import TypeVar

from ingestd.formats import FORMATS
from ingestd.formats.leftovers import ENDINGS, REPLACED, STAGING, meant
from ingestd.model import size_and_times
from ingestd.watch.ignore import Ignore, is_litter, is_system_litter, is_temporary
from ingestd.watch.probe import Stat, packed

THREADS = 32
_FOLDERS_AT_ONCE = 64
_CALLS_AT_ONCE = 1024
_SLOW_SECONDS = 0.001
_GONE = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP)

_NAME = attrgetter("name")
Entry = os.DirEntry[str]
Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass
class Folder:
    path: str  # absolute
    held: bool  # it lies in, or may be, an experiment folder, so that every file counts
    staging: bool = False  # rsync's, so that every file in it is temporary
    is_plain: bool = False  # hidden or passed by, so that it holds no experiment and only other files
    files: dict[str, Stat] = field(default_factory=dict)
    others: dict[str, Stat] = field(default_factory=dict)  # files that cannot be experiments, if asked for
    plain_folders: list[str] = field(default_factory=list)
    hides_others: bool = False  # some of those could not be looked at
    temporary: dict[str, Stat] = field(default_factory=dict)
    leftovers: list[str] = field(default_factory=list)  # unless `held`: what may be lone ones
    unreadable: dict[str, str] = field(default_factory=dict)  # by name, "" for the folder: why
    symlinks: list[str] = field(default_factory=list)
    folders: list[str] = field(default_factory=list)
    holds_more: bool = False  # entries that are left out, and are no system's litter
    stat: Stat = (0, 0, 0)  # its own; like `names`, only for a survey
    names: str = ""  # of all entries, packed
    descriptor: int | None = None
    wanted: list[Entry] = field(default_factory=list)
    wanted_others: list[Entry] = field(default_factory=list)


def is_passed_by(path: str, excluded: Collection[str]) -> bool:
    """Whether an absolute path holds no experiment, whatever a root's patterns say."""
    name = path.rpartition("/")[2]
    is_ours = name.lower().endswith(".ome.zarr") or name.startswith(REPLACED) or path in excluded
    return is_ours or is_litter(name)


class Walker:
    def __init__(
        self,
        root: Path,
        ignore: Ignore,
        suffixes: tuple[str, ...],
        excluded: Collection[str],
        tick: Callable[[], None],
        surveys: bool = False,
        lists_others: bool = False,
    ) -> None:
        self._prefix, self._ignore, self._suffixes = f"{str(root).rstrip('/')}/", ignore, suffixes
        self._excluded, self._tick, self._surveys = excluded, tick, surveys
        self._pool: ThreadPoolExecutor | None = None
        self._lists_others, self.slow = lists_others, False

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(wait=False, cancel_futures=True)

    def walk(self, tops: Sequence[str], held: bool = False, plain: bool = False) -> Iterator[Folder]:
        """Folders at and below `tops`. Unless `held`, it stops at each one that may be an experiment."""
        pending = list(tops)
        while pending:
            batch = [Folder(path, held, is_plain=plain) for path in pending[-_FOLDERS_AT_ONCE:]]
            del pending[-_FOLDERS_AT_ONCE:]
            try:
                self.map(self._list, batch)
                stats = iter(self.map(self._stat, [entry for folder in batch for entry in folder.wanted]))
                for folder in batch:
                    self._sort(folder, stats)
                if others := [entry for folder in batch for entry in folder.wanted_others]:
                    stats = iter(self.map(self._stat, others))
                    for folder in batch:
                        self._sort_others(folder, stats)
            finally:
                for folder in batch:
                    if folder.descriptor is not None:
                        os.close(folder.descriptor)
            for folder in batch:
                if held or not folder.held:
                    pending += folder.plain_folders if plain else folder.folders
                yield folder

    def map(self, call: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        results: list[Result] = []
        for start in range(0, len(items), _CALLS_AT_ONCE):
            part, probed, slow = items[start : start + _CALLS_AT_ONCE], 0, True
            while slow and probed < min(2, len(part)):  # one slow call may be the scheduler's doing
                began = time.perf_counter()
                results.append(call(part[probed]))
                probed, slow = probed + 1, time.perf_counter() - began > _SLOW_SECONDS
                self._tick()
            if slow and probed < len(part):
                self.slow = self.slow or call == self._stat
                self._pool = self._pool or ThreadPoolExecutor(THREADS, "walk")
                for result in self._pool.map(call, part[probed:]):
                    results.append(result)
                    self._tick()
            else:
                results += map(call, part[probed:])
        return results

    def _list(self, folder: Folder) -> None:
        name = folder.path.rpartition("/")[2]
        folder.staging = name in STAGING and folder.path.startswith(self._prefix)
        try:
            folder.descriptor = os.open(folder.path or "/", os.O_RDONLY | os.O_DIRECTORY)
            with os.scandir(folder.descriptor) as found:
                entries = {entry.name: entry for entry in found}
            if self._surveys:
                own = os.fstat(folder.descriptor)
                folder.stat = size_and_times(own.st_size, own.st_mtime_ns, own.st_ctime_ns)
                folder.names = packed(entries.values())
            if folder.is_plain:
                self._choose_others(folder, entries)
                return
            if folder.staging:
                self._choose_staged(folder, entries)
                return
            folder.held = folder.held or any(format.may_own(name, entries) for format in FORMATS.values())
            self._choose(folder, entries)
            if self._lists_others and len(folder.wanted) + len(folder.folders) < len(entries):
                self._choose_others(folder, entries)
        except OSError as error:
            folder.wanted, folder.wanted_others, folder.folders = [], [], []
            if error.errno not in _GONE:
                self._note_unreadable(folder, "", error)

    @staticmethod
    def _note_unreadable(folder: Folder, name: str, error: OSError) -> None:
        if folder.staging:  # rsync makes it for its own user alone, which says nothing against the data
            folder.holds_more = True
        else:
            folder.unreadable[name] = error.strerror or str(error)

    def _choose(self, folder: Folder, entries: dict[str, Entry]) -> None:
        below = f"{folder.path}/".removeprefix(self._prefix)
        left_out = {name for name in entries if self._ignore.matches(below + name)} if self._ignore else set()
        if left_out:
            entries = {name: entry for name, entry in entries.items() if name not in left_out}
        held, suffixes, wanted = folder.held, self._suffixes, folder.wanted
        for name, entry in entries.items():
            if entry.is_dir(follow_symlinks=False):
                if self.enters(f"{folder.path}/{name}"):
                    folder.folders.append(f"{folder.path}/{name}")
                else:
                    left_out.add(name)
            elif held:
                if self._is_ignored_leftover(below + name) if is_temporary(name) else is_litter(name):
                    left_out.add(name)
                else:
                    wanted.append(entry)
            elif (first := name[0]) == ".":
                if name[1] != "_" and not name.endswith(".bfmemo"):  # an archive can have these for each file
                    folder.leftovers.append(name)
            elif (lower := name.lower()).endswith(suffixes):
                if first != "~" or name[1] != "$":
                    wanted.append(entry)
            elif lower.endswith(ENDINGS):
                folder.leftovers.append(name)
        folder.holds_more = held and not all(map(is_system_litter, left_out))

    def _choose_others(self, folder: Folder, entries: dict[str, Entry]) -> None:
        """All that `_choose` has left, short of what is ignored, a system's litter and our own output."""
        below = f"{folder.path}/".removeprefix(self._prefix)
        chosen = {*map(_NAME, folder.wanted), *(path.rpartition("/")[2] for path in folder.folders)}
        for name, entry in entries.items():
            if name in chosen or is_system_litter(name) or self._ignore.matches(below + name):
                continue
            if not entry.is_dir(follow_symlinks=False):
                folder.wanted_others.append(entry)
            elif (path := f"{folder.path}/{name}") not in self._excluded:
                folder.plain_folders.append(path)

    @staticmethod
    def _sort_others(folder: Folder, stats: Iterator[Stat | OSError | bool]) -> None:
        for entry, found in zip(folder.wanted_others, stats, strict=False):
            if type(found) is tuple:
                folder.others[entry.name] = found
            elif isinstance(found, OSError) and found.errno not in _GONE:
                folder.hides_others = True
        folder.wanted_others = []

    def _choose_staged(self, folder: Folder, entries: dict[str, Entry]) -> None:
        below = f"{folder.path}/".removeprefix(self._prefix)
        for name, entry in entries.items():
            ignored = self._ignore.matches(below + name) or self._is_ignored_leftover(below + name)
            if ignored or not (entry.is_file(follow_symlinks=False) and meant(below + name)):
                folder.holds_more = folder.holds_more or not is_system_litter(name)
            elif folder.held:
                folder.wanted.append(entry)
            else:
                folder.leftovers.append(name)

    def _is_ignored_leftover(self, path: str) -> bool:
        """Its finished file is not listed, and so would always seem absent."""
        return self._ignore.matches(meant(path) or path)

    def enters(self, path: str) -> bool:
        return path.rpartition("/")[2] in STAGING or not is_passed_by(path, self._excluded)

    @staticmethod
    def _stat(entry: Entry) -> Stat | OSError | bool:
        """True for a symbolic link, False for anything else that is not a file."""
        try:
            found = entry.stat(follow_symlinks=False)
        except OSError as error:
            return error
        if stat.S_ISREG(found.st_mode):
            return size_and_times(found.st_size, found.st_mtime_ns, found.st_ctime_ns)
        return stat.S_ISLNK(found.st_mode)

    def _sort(self, folder: Folder, stats: Iterator[Stat | OSError | bool]) -> None:
        own = dict(zip(map(_NAME, folder.wanted), stats, strict=False))
        folder.wanted = []
        if not folder.held and set(map(type, own.values())) <= {tuple}:  # as nearly always
            folder.files = own  # type: ignore[assignment]
            return
        for name, found in own.items():
            if found is True:
                found = self.stat_path(f"{folder.path}/{name}")
            if type(found) is tuple:
                temporary = folder.staging or (folder.held and is_temporary(name))
                (folder.temporary if temporary else folder.files)[name] = found
            elif found is True:
                folder.symlinks.append(name)
            elif isinstance(found, OSError) and found.errno not in _GONE:
                self._note_unreadable(folder, name, found)

    def stat_path(self, path: str) -> Stat | OSError | bool:
        """As `_stat`, but a symbolic link to a file inside the root counts as that file."""
        try:
            found = os.lstat(path)
            if stat.S_ISLNK(found.st_mode):
                target = os.path.realpath(path)
                if not (target.startswith(self._prefix) and os.path.isfile(target)):
                    return True
                found = os.stat(target)
        except OSError as error:
            return error if error.errno not in _GONE else False
        return stat.S_ISREG(found.st_mode) and size_and_times(
            found.st_size, found.st_mtime_ns, found.st_ctime_ns
        )
