"""Listing all that deleting a folder would take, in the bundles that are copied or deleted as one.

This runs in a worker, since a share can hang. It follows no link.
"""

from __future__ import annotations

import os
import stat
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ingestd.errors import Refusal
from ingestd.fixity.files import stat_of
from ingestd.formats import FORMATS
from ingestd.lifecycle.ledger import Bundle, Entry
from ingestd.model import Listing
from ingestd.system.service import check_stopping
from ingestd.system.workers import Lost, Tick, Worker
from ingestd.text import folders_above, is_within, joined, last_name, parent
from ingestd.watch.finder import Coverage, ExperimentFinder, Tree
from ingestd.watch.ignore import is_system_litter

_PAGE = 9_000  # entries; a longer experiment still comes in one piece


class RootAway(Refusal):
    """A root has stopped answering."""


class WantedPage(NamedTuple):
    tree: Tree
    scope: str
    pending: Sequence[str] = (".",)  # the folders that are still to be listed


class Page(NamedTuple):
    bundles: list[Bundle]
    pending: list[str]


def pages(worker: Worker, tree: Tree, scope: str, hang_seconds: float) -> Iterator[list[Bundle]]:
    """All at or below `scope`, a part at a time. An experiment that `scope` lies in comes whole."""
    wanted = WantedPage(tree, scope)
    while wanted.pending:
        (page,) = worker.map(take, [wanted], hang_seconds, check_stopping)
        if isinstance(page, Lost):
            raise RootAway(f"{tree.path} could not be listed: the worker {page.reason}")
        wanted = wanted._replace(pending=page.pending)
        yield page.bundles


def take(wanted: WantedPage, tick: Tick) -> Page:
    lister, page, count = _Lister(wanted, tick), Page([], list(wanted.pending)), 0
    while page.pending and count < _PAGE:
        bundles, below = lister.of(page.pending.pop())
        page.bundles.extend(bundles)
        page.pending.extend(reversed(below))
        count += sum(len(bundle.entries) + 1 for bundle in bundles)
    return page


class _Content(NamedTuple):
    entries: list[Entry]
    folders: list[str]
    error: str | None = None


class _Lister:
    def __init__(self, wanted: WantedPage, tick: Tick) -> None:
        self._root, self._scope, self._tick = wanted.tree.path, wanted.scope, tick
        self._finder = ExperimentFinder(wanted.tree, tick)

    def of(self, folder: str) -> tuple[list[Bundle], list[str]]:
        """The bundles that begin in this folder, and the folders below it that are still to be listed."""
        content = self._content(folder)
        names = [last_name(path) for path in (*(one.stat.path for one in content.entries), *content.folders)]
        is_watched, name = not self._finder.ignores(folder), (self._root / folder).name
        if is_watched and any(format.may_own(name, names) for format in FORMATS.values()):
            contents, listings = self._all_below(folder, content), self._finder.scan(Coverage(), [folder])
            return self._in_scope(
                _bundled(contents, [one for one in listings if one.files or one.is_folder])
            ), []
        lone = self._lone(content.entries) if is_watched else []
        below = [
            path for path in content.folders if is_within(path, self._scope) or is_within(self._scope, path)
        ]
        return self._in_scope(_bundled({folder: content}, lone)), below

    def _content(self, folder: str) -> _Content:
        self._tick()
        try:
            with os.scandir(self._root / folder) as found:
                listed = sorted(
                    (one for one in found if not is_system_litter(one.name)), key=lambda one: one.name
                )
            folders = [joined(folder, one.name) for one in listed if one.is_dir(follow_symlinks=False)]
            paths = [joined(folder, one.name) for one in listed if not one.is_dir(follow_symlinks=False)]
            entries = self._finder.overlapped(self._entry, paths) if paths else []
        except OSError as error:
            return _Content([], [], f"cannot be listed: {error.strerror}")
        return _Content(list(filter(None, entries)), folders)

    def _entry(self, path: str) -> Entry | None:
        return entry_at(str(self._root), path)

    def _all_below(self, top: str, content: _Content) -> dict[str, _Content]:
        contents, pending = {top: content}, list(content.folders)
        while pending:
            folder = pending.pop()
            contents[folder] = self._content(folder)
            pending += contents[folder].folders
        return contents

    def _lone(self, entries: Sequence[Entry]) -> list[Listing]:
        finder, listings = self._finder, list[Listing]()
        by_name = {last_name(one.stat.path): one for one in entries}
        for name, entry in by_name.items():
            if (
                (format := finder.format_of(name)) is None
                or format.sniffed
                or finder.ignores(entry.stat.path)
            ):
                continue
            own = [by_name[one] for one in (name, *format.companions(name)) if one in by_name]
            if any(one.target is not None for one in own):  # only the finder knows which links count as files
                listings += filter(None, [finder.relist(entry.stat.path, format.name, False)])
            else:
                files = tuple(one.stat._replace(path=last_name(one.stat.path)) for one in own)
                listings.append(Listing(entry.stat.path, format.name, False, files))
        return listings

    def _in_scope(self, bundles: list[Bundle]) -> list[Bundle]:
        kept = []
        for bundle in bundles:
            if is_within(bundle.path, self._scope):
                kept.append(bundle)
            elif bundle.listing:
                paths = (*bundle.folders, *(entry.stat.path for entry in bundle.entries))
                kept += [bundle] * (self._scope in paths)
            elif named := tuple(entry for entry in bundle.entries if entry.stat.path == self._scope):
                kept.append(bundle._replace(entries=named, folders=()))
            elif bundle.error and is_within(self._scope, bundle.path):
                kept.append(bundle)
        return kept


def entry_at(root: str, path: str) -> Entry | None:
    """None if it is not there, or is neither a file nor a link: a pipe or a socket holds no data."""
    try:
        found = os.lstat(place := f"{root}/{path}")
    except (FileNotFoundError, NotADirectoryError):
        return None
    if stat.S_ISREG(found.st_mode) or stat.S_ISLNK(found.st_mode):
        target = os.readlink(place) if stat.S_ISLNK(found.st_mode) else None
        return Entry(stat_of(path, found), found.st_dev, found.st_ino, target)
    return None


def entry_now(root: str, path: str, tick: Tick) -> Entry | None:
    """None too if a link leads to it, since that may lead anywhere. This runs in a worker."""
    folder = os.path.dirname(f"{root}/{path}")
    try:
        return entry_at(root, path) if os.path.realpath(folder) == folder else None
    except OSError:
        return None


def _bundled(contents: dict[str, _Content], listings: Sequence[Listing]) -> list[Bundle]:
    """An entry belongs to the experiment that lists it, else to the nearest around it, or to its folder."""
    listed = {
        joined(listing.folder, file.path): (listing.path, file)
        for listing in listings
        for file in listing.files
    }
    around = {listing.path for listing in listings if listing.is_folder}
    entries, folders, errors = defaultdict(list), defaultdict(list), {}
    for folder, content in sorted(contents.items()):
        home = (
            next((one for one in (folder, *folders_above(folder)) if one in around), folder)
            if around
            else folder
        )
        folders[home].append(folder)
        if content.error:
            errors[home] = f"{folder} {content.error}"
        for entry in content.entries:
            owner, file = listed.get(entry.stat.path, (home, None))
            if file and entry.target is not None:  # a link that its experiment counts as a file
                entry = entry._replace(stat=file._replace(path=entry.stat.path), target=None)
            entries[owner].append(entry)
    by_path = {listing.path: listing for listing in listings}
    homes = sorted({*entries, *folders}, key=lambda path: (parent(path), path))
    return [
        Bundle(home, tuple(entries[home]), tuple(folders[home]), by_path.get(home), errors.get(home))
        for home in homes
    ]
