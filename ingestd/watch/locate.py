"""The experiments that a path on the command line means."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterator
from pathlib import Path

from ingestd.formats import FORMATS
from ingestd.model import Listing
from ingestd.watch.finder import Coverage, ExperimentFinder, Tree

_DEEPEST = 3  # raw/stack/image


def locate(path: Path, coverage: Coverage) -> Iterator[tuple[Tree, Listing]]:
    """All below a folder. A file stands for itself, unless it heads an experiment folder."""
    path = Path(os.path.realpath(path))
    if not path.is_dir() and any(format.may_own("", [path.name]) for format in FORMATS.values()):
        path = path.parent
    if path.is_dir():
        tree = Tree(path, tiff=True)
        for listing in ExperimentFinder(tree).scan(coverage):
            yield tree, listing
        return
    finder = ExperimentFinder(Tree(path.parent, tiff=True))
    if (format := finder.lone_format(path.name)) and (found := finder.relist(path.name, format.name, False)):
        yield finder.tree, found


def enclosing(path: Path, met: Collection[str]) -> Path | None:
    """The experiment folder that this lies in, by the names above it and the formats `met` in it."""
    for format in (one for one in FORMATS.values() if one.exclusive or one.name in met):
        depth = format.scope(path.parts if path.is_dir() else path.parent.parts)
        if depth and depth < len(path.parts) and (format.exclusive or len(path.parts) - depth <= _DEEPEST):
            return Path(*path.parts[:depth])
    return None
