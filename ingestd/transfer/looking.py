"""Looking at a root, and at the names that are taken there, before a copy. This runs in a worker."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import closing, suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from ingestd import formats
from ingestd.findings import CODES_ABOUT_OTHERS, LINK_CODES, NOTE
from ingestd.fixity.bundles import entry_at
from ingestd.formats.base import Source
from ingestd.lifecycle.copying.plans import Inspected, Occupant
from ingestd.model import RootSight
from ingestd.system import mounts
from ingestd.system.workers import Tick
from ingestd.text import composed, joined, last_name, parent
from ingestd.watch.finder import ExperimentFinder, Tree
from ingestd.watch.health import glance


class Presence(NamedTuple):
    sight: RootSight
    device: int = 0
    on_share: bool = False
    unmounted_point: str | None = None


def presence(path: Path, tick: Tick) -> Presence:
    found = glance(path)
    with suppress(OSError):
        return Presence(found.sight, os.stat(path).st_dev, found.on_share, mounts.unmounted_point(path))
    return Presence(found.sight)


def occupants(root: str, paths: Sequence[str], tick: Tick) -> dict[str, Occupant]:
    """What has each of these names on storage. A name that cannot be looked up shows at the copy."""

    @cache
    def names_in(folder: str) -> set[str] | None:
        place = os.path.normpath(f"{root}/{folder}")
        try:
            return set(map(composed, os.listdir(place))) if os.path.realpath(place) == place else None
        except OSError:
            return None

    def occupant(path: str) -> Occupant | None:
        with suppress(OSError):
            if (entry := entry_at(root, path)) or os.path.lexists(f"{root}/{path}"):
                return Occupant(entry, None, composed(last_name(path)) not in (names_in(parent(path)) or ()))
        return None

    paths = [path for path in paths if names_in(parent(path))]
    found = ExperimentFinder(Tree(Path(root)), tick).overlapped(occupant, paths)
    return {path: one for path, one in zip(paths, found, strict=True) if one}


class WantedInspection(NamedTuple):
    root: str
    path: str
    format: str
    is_folder: bool


def inspected(wanted: WantedInspection, tick: Tick) -> Inspected:
    root = Path(wanted.root)
    if (listing := ExperimentFinder(Tree(root), tick).relist(*wanted[1:])) is None:
        return Inspected()
    source = Source(root, listing, tick=tick)
    with closing(source.opener):
        found = formats.inspect(source)
    damage = (
        one
        for one in found.findings
        if one.severity is not NOTE and one.code not in CODES_ABOUT_OTHERS | LINK_CODES
    )
    return Inspected(
        frozenset(one.mark for one in found.recordings if one.mark is not None),
        frozenset(joined(listing.folder, one.path) for one in damage),
    )
