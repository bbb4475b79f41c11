"""Grouping what a walk finds into experiments."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from ingestd.formats import FORMATS
from ingestd.formats.base import Format
from ingestd.formats.leftovers import STAGING, meant
from ingestd.model import FileStat, Listing, stamps
from ingestd.text import folders_above, is_within
from ingestd.watch.ignore import Ignore, is_temporary
from ingestd.watch.other_files import OtherFolders
from ingestd.watch.probe import Stat
from ingestd.watch.stamps import Stamps
from ingestd.watch.survey import Survey
from ingestd.watch.walk import Folder, Item, Result, Walker, is_passed_by

if TYPE_CHECKING:
    from ingestd.config import RootSettings


class Tree(NamedTuple):
    """A root, and what in it counts."""

    path: Path
    ignore: tuple[str, ...] = ()
    tiff: bool = False
    excluded: tuple[str, ...] = ()  # absolute folders, such as our own output

    @classmethod
    def of(cls, root: RootSettings, output: Path | None) -> Tree:
        return cls(root.path, root.ignore, root.tiff, (str(output),) if output else ())


@dataclass
class Coverage:
    """What a scan saw, besides the experiments that it yields."""

    known: Stamps = field(default_factory=Stamps)  # what need not be yielded
    seen: Stamps = field(default_factory=Stamps)
    blind: dict[str, str] = field(default_factory=dict)  # unreadable paths, under which nothing is gone
    symlinks: list[str] = field(default_factory=list)  # not followed, and part of no experiment
    leftovers: set[str] = field(default_factory=set)  # those of `seen` that are lone leftovers
    survey: Survey | None = None
    others: OtherFolders | None = None  # is told of the files that are in no experiment

    def listed(self, *folders: Folder) -> None:
        if self.survey:
            self.survey.listed(folders)


def is_under(path: str, folders: Iterable[str]) -> bool:
    return any(is_within(path, folder) for folder in folders)


def _claims_first(format: Format | None) -> bool:
    return format is not None and format.claims_first


class ExperimentFinder:
    def __init__(self, tree: Tree, tick: Callable[[], None] = lambda: None) -> None:
        self.tree, self._tick = tree, tick
        self._root = str(tree.path).rstrip("/")
        self._ignore = Ignore(tree.ignore)
        formats = [format for format in FORMATS.values() if tree.tiff or not format.sniffed]
        self._lone = [format for format in formats if format.suffixes]
        self._suffixes = tuple(suffix for format in formats for suffix in format.suffixes)
        self._accompanied = [
            suffix for format in formats for suffix in format.suffixes if format.companions(suffix)
        ]
        self.slow = False

    def _walker(self, surveys: bool = False, lists_others: bool = False) -> closing[Walker]:
        tree, kinds = self.tree, (surveys, lists_others)
        return closing(Walker(tree.path, self._ignore, self._suffixes, tree.excluded, self._tick, *kinds))

    def overlapped(self, call: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        with self._walker() as walker:
            return walker.map(call, items)

    def _absolute(self, path: str) -> str:
        return self._root if path == "." else f"{self._root}/{path}"

    def _relative(self, path: str) -> str:
        return path[len(self._root) + 1 :] or "."

    def format_of(self, name: str) -> Format | None:
        name = name.lower()
        for format in self._lone:
            if name.endswith(format.suffixes):
                return format
        return None

    def lone_format(self, path: str) -> Format | None:
        """Of a file that can be an experiment alone, finished or not."""
        return self.format_of(meant(path) or path)

    def scan(self, coverage: Coverage, scopes: Sequence[str] = (".",)) -> Iterator[Listing]:
        """The experiments at or below `scopes` whose stamps are not the known ones."""
        with self._walker(coverage.survey is not None, coverage.others is not None) as walker:
            tops = []
            for scope in scopes:
                if not self.ignores(scope):
                    format, top = self.lone_format(scope), self._absolute(scope)
                    if format and not os.path.isdir(top):
                        yield from self._changed(coverage, self._file(walker, coverage, scope, format))
                    elif scope == "." or (walker.enters(top) and not os.path.islink(top)):
                        tops.append(top)
            held: list[Folder] = []
            for folder in walker.walk(tops):
                if folder.held:
                    held.append(folder)
                else:
                    yield from self._unowned(walker, coverage, folder)
                if len(held) >= 8:  # a few at a time, so that their waits overlap
                    yield from self._held(walker, coverage, held)
                    held = []
            yield from self._held(walker, coverage, held)
            self.slow = self.slow or walker.slow

    def relist(self, path: str, format: str, is_folder: bool) -> Listing | None:
        """One experiment as it is now. None if it is gone."""
        coverage = Coverage()
        if is_folder:
            found = next((listing for listing in self.scan(coverage, [path]) if listing.path == path), None)
        else:
            with self._walker() as walker:
                found = self._file(walker, coverage, path, FORMATS[format])
        if found is None and path in coverage.blind:
            return Listing(path, format, is_folder, (), unreadable=((".", coverage.blind[path]),))
        return found

    def ignores(self, path: str) -> bool:
        folder, _, last = path.rpartition("/")
        finished = meant(path) if self.lone_format(path) else None
        if finished or last in STAGING:  # hidden, but watched with what it stands for
            stands_for = filter(None, (folder, finished))
            return self._ignore.matches(path) or any(map(self.ignores, stands_for))
        if any(map(self._is_left_out, [path, *folders_above(path)][:-1])):
            return True
        return path != "." and is_temporary(last) and self.format_of(path) is not None

    def _is_left_out(self, path: str) -> bool:
        return is_passed_by(self._absolute(path), self.tree.excluded) or self._ignore.matches(path)

    def scope_of(self, path: str, is_folder: bool, is_experiment: Callable[[str], bool]) -> str | None:
        """What to scan after a change at `path`; None if no experiment can be concerned."""
        parts = path.split("/")
        above = [*reversed(folders_above(path)), path]
        if self.ignores(above[-2]) or (self.ignores(path) and not (is_temporary(parts[-1]) or meant(path))):
            return None
        if owner := next((folder for folder in reversed(above[:-1]) if is_experiment(folder)), None):
            return owner
        lone = None if is_folder else self.lone_format(path)
        formats = [
            format for format in FORMATS.values() if format.exclusive or not (lone and lone.claims_first)
        ]
        # The root's own name counts too: it can be the experiment.
        depths = [
            depth for format in formats if (depth := format.scope([self.tree.path.name, *parts])) is not None
        ]
        if depths:
            return above[max(0, min(depths) - 1)]
        return path if is_folder or lone else None

    def _changed(self, coverage: Coverage, listing: Listing | None) -> Iterator[Listing]:
        if listing:
            coverage.seen[listing.path] = stamp = listing.stamp
            if not (listing.is_folder or listing.files):
                coverage.leftovers.add(listing.path)
            if coverage.known.get(listing.path) != stamp:
                yield listing

    def _file(self, walker: Walker, coverage: Coverage, path: str, format: Format) -> Listing | None:
        folder, _, name = self._absolute(path).rpartition("/")
        found = walker.stat_path(f"{folder}/{name}")
        if isinstance(found, OSError) and folder.rpartition("/")[2] not in STAGING:
            coverage.blind[path] = found.strerror or str(found)
        if not isinstance(found, tuple):
            return None
        if finished := meant(path):
            if walker.stat_path(self._absolute(finished)) is not False:
                return None
            return Listing(path, format.name, False, (), (FileStat(name, *found),))
        others = ((other, walker.stat_path(f"{folder}/{other}")) for other in format.companions(name))
        companions = (FileStat(other, *stat) for other, stat in others if isinstance(stat, tuple))
        return Listing(path, format.name, False, (FileStat(name, *found), *companions))

    def _unowned(self, walker: Walker, coverage: Coverage, folder: Folder) -> Iterator[Listing]:
        """Of a folder that is no experiment, and lies in none."""
        yield from self._lone_files(walker, coverage, folder)
        coverage.listed(folder)
        if coverage.others:
            self._note_others(walker, coverage.others, folder, self._others_in(folder))

    def _note_others(
        self, walker: Walker, others: OtherFolders, folder: Folder, files: Mapping[str, Stat]
    ) -> None:
        """The `files` in this folder, and all in the hidden folders below it."""
        below = walker.walk(folder.plain_folders, plain=True) if folder.plain_folders else ()
        for one, own in chain(
            [] if folder.staging else [(folder, files)], ((one, one.others) for one in below)
        ):
            others.listed(self._relative(one.path), None if one.unreadable or one.hides_others else own)

    def _others_in(self, folder: Folder) -> dict[str, Stat]:
        """A plain `.tif` is one too, though only a reader can tell it from an experiment."""
        if not (folder.held or folder.others or self.tree.tiff):
            return folder.others
        found = folder.others | folder.files | folder.temporary
        for name in folder.files:
            if (format := self.format_of(name)) and not format.sniffed:
                for own in (name, *format.companions(name)):
                    found.pop(own, None)
        return found

    def _lone_files(self, walker: Walker, coverage: Coverage, folder: Folder) -> Iterator[Listing]:
        prefix = f"{folder.path}/"[len(self._root) + 1 :]
        # `Listing.stamp`, with none built for an unchanged file.
        found = dict(zip(folder.files, stamps(folder.files.values()), strict=True))
        one_by_one = []
        for name, stamp in () if self._all_known(coverage, prefix[:-1], found) else found.items():
            if (format := self.format_of(name)) is None:
                continue
            coverage.seen[path := prefix + name] = stamp
            if format.companions(name):
                one_by_one.append((path, format))
            elif coverage.known.get(path) != stamp:
                yield Listing(path, format.name, False, (FileStat(name, *folder.files[name]),))
        for name in (*folder.leftovers, *folder.temporary):
            if (format := self.lone_format(path := prefix + name)) and not self.ignores(path):
                one_by_one.append((path, format))
        for listing in walker.map(lambda item: self._file(walker, coverage, *item), one_by_one):
            yield from self._changed(coverage, listing)
        coverage.symlinks += [prefix + name for name in folder.symlinks if self.format_of(name)]
        for name, reason in folder.unreadable.items():
            coverage.blind[(prefix + name).rstrip("/") or "."] = reason

    def _all_known(self, coverage: Coverage, folder: str, found: Mapping[str, int]) -> bool:
        """The usual case in a rescan, decided for the whole folder at once."""
        if not found.items() <= coverage.known.in_folder(folder).items():
            return False
        names = "/".join(found).lower()
        if any(suffix in names for suffix in self._accompanied):  # a sidecar may have come
            return False
        coverage.seen.in_folder(folder).update(found)
        return True

    def _held(self, walker: Walker, coverage: Coverage, tops: list[Folder]) -> Iterator[Listing]:
        """Whether these are experiments shows only when all that is below them has been listed."""
        below = list(walker.walk([path for top in tops for path in top.folders], held=True))
        for top in tops:
            folders = [top, *(folder for folder in below if folder.path.startswith(f"{top.path}/"))]
            yield from self._grouped(walker, coverage, sorted(folders, key=lambda folder: folder.path))

    def _grouped(self, walker: Walker, coverage: Coverage, folders: list[Folder]) -> Iterator[Listing]:
        formats: dict[str, Format] = {}
        awaited = [meant(f"{folder.path}/{name}") for folder in folders for name in folder.temporary]
        for format in FORMATS.values():
            # An unfinished image makes a run too. An unfinished main file cannot, since no walk stops at it.
            files = chain(
                (f"{folder.path}/{name}" for folder in folders for name in folder.files),
                (path for path in awaited if path and not format.may_own("", [path.rpartition("/")[2]])),
            )
            claimed = format.folders(folders[0].path, files, [folder.path for folder in folders])
            formats = dict.fromkeys(claimed, format) | formats
        owners: dict[str, str | None] = {}
        members: dict[str, list[Folder]] = {}
        crowded: set[str | None] = set()  # those with more inside them than they own
        for folder in folders:
            parent, _, name = folder.path.rpartition("/")
            owner = owners.get(parent)
            if owner == parent and not (
                folder.staging or formats[parent].keeps(members[parent][0].files, name)
            ):
                owner = None
            if folder.path in formats and not (owner and formats[owner].exclusive):
                owner = folder.path
            owners[folder.path] = owner
            if owner != owners.get(parent):
                crowded.add(owners.get(parent))
            if owner is None:
                yield from self._unowned(walker, coverage, folder)
                continue
            members.setdefault(owner, []).append(folder)
            if coverage.others:  # the hidden files in an experiment's folder, which it does not list
                self._note_others(walker, coverage.others, folder, folder.others)
            apart = Folder(folder.path, False, unreadable=folder.unreadable)
            if not formats[owner].exclusive:
                own = [name for name in folder.files if _claims_first(self.format_of(name))]
                apart.files = {name: folder.files.pop(name) for name in own}
                own = [
                    name
                    for name in folder.temporary
                    if _claims_first(self.lone_format(f"{folder.path}/{name}"))
                ]
                apart.temporary = {name: folder.temporary.pop(name) for name in own}
            yield from self._lone_files(walker, coverage, apart)
            if apart.files or apart.temporary or folder.holds_more:
                crowded.add(owner)
        for owner, parts in members.items():
            listing = self._folder_listing(owner, formats[owner], parts)
            yield from self._changed(coverage, listing._replace(holds_more=owner in crowded))
            coverage.listed(*parts)

    def _folder_listing(self, owner: str, format: Format, folders: list[Folder]) -> Listing:
        def each(pick: Callable[[Folder], Mapping[str, Stat]]) -> tuple[FileStat, ...]:
            return tuple(
                sorted(FileStat(at + name, *stat) for at, f in placed for name, stat in pick(f).items())
            )

        placed = [(f"{folder.path}/"[len(owner) + 1 :], folder) for folder in folders]
        unreadable = [
            ((at + name).rstrip("/") or ".", why) for at, f in placed for name, why in f.unreadable.items()
        ]
        return Listing(
            self._relative(owner),
            format.name,
            True,
            each(lambda folder: folder.files),
            each(lambda folder: folder.temporary),
            tuple(sorted(unreadable)),
            tuple(sorted(at + name for at, folder in placed for name in folder.symlinks)),
        )
