"""The stamps of a whole root, in little memory."""

from __future__ import annotations

import marshal
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import chain

from ingestd.text import folders_above

Names = dict[str, int | None]

_MOST_OPEN = 32


class Stamps(Mapping[str, int | None]):
    """By path. None matches no stamp, so what has it counts as changed.

    Each folder's entries are packed into one object, which takes a fifth of the room that a dict would. The
    folders that were used last stay unpacked. It is for one thread.
    """

    def __init__(self, items: Iterable[tuple[str, int | None]] = ()) -> None:
        self._packed: dict[str, bytes] = {}
        self._open: dict[str, Names] = {}
        self.update(items)

    def in_folder(self, folder: str) -> Names:
        """By name; the root is "". Changes to it count until another folder is asked for."""
        if (names := self._open.get(folder)) is None:
            if len(self._open) >= _MOST_OPEN:
                self._pack(next(iter(self._open)))
            packed = self._packed.pop(folder, None)
            names = self._open[folder] = marshal.loads(packed) if packed else {}
        return names

    def _pack(self, folder: str) -> None:
        if names := self._open.pop(folder):
            self._packed[folder] = marshal.dumps(names, 2)

    def _folders(self) -> list[str]:
        return [*self._packed, *self._open]

    def _peek(self, folder: str) -> Names:
        packed = self._packed.get(folder)
        return marshal.loads(packed) if packed else self._open.get(folder, {})

    def __getitem__(self, path: str) -> int | None:
        folder, _, name = path.rpartition("/")
        return self.in_folder(folder)[name]

    def __setitem__(self, path: str, stamp: int | None) -> None:
        folder, _, name = path.rpartition("/")
        self.in_folder(folder)[name] = stamp

    def __delitem__(self, path: str) -> None:
        folder, _, name = path.rpartition("/")
        del self.in_folder(folder)[name]

    def __iter__(self) -> Iterator[str]:
        return chain.from_iterable(_paths(folder, self._peek(folder)) for folder in self._folders())

    def __len__(self) -> int:
        return sum(len(self._peek(folder)) for folder in self._folders())

    def __bool__(self) -> bool:
        return bool(self._packed) or any(self._open.values())

    def update(self, items: Iterable[tuple[str, int | None]]) -> None:
        by_folder: dict[str, Names] = defaultdict(dict)
        for path, stamp in items:
            folder, _, name = path.rpartition("/")
            by_folder[folder][name] = stamp
        for folder, names in by_folder.items():
            self.in_folder(folder).update(names)

    def doubt(self, paths: Iterable[str]) -> None:
        self.update((path, None) for path in paths)

    def lacking_in(self, other: Stamps, below: Collection[str] = (".",)) -> set[str]:
        """Those of these paths that lie in any of the folders `below`, at any depth."""
        folders, tops = self._folders(), set(below)
        if "." not in tops:
            starts = tuple(tops) if len(tops) <= 20 else ""  # which spares most folders the exact test
            near = (folder for folder in folders if folder.startswith(starts))
            folders = [folder for folder in near if not tops.isdisjoint([folder, *folders_above(folder)])]
        return {
            path
            for folder in folders
            for path in _paths(folder, self._peek(folder).keys() - other._peek(folder).keys())
        }


def _paths(folder: str, names: Iterable[str]) -> list[str]:
    return [f"{folder}/{name}" for name in names] if folder else list(names)
