"""Listing all that deleting an experiment would take. It runs in a worker, since a share can hang."""

from __future__ import annotations

import os
import stat
from collections.abc import Iterator
from typing import NamedTuple

from ingestd.fixity import files
from ingestd.lifecycle.custody.wiping import Inventory
from ingestd.lifecycle.ledger import Entry
from ingestd.model import FileStat
from ingestd.system.workers import Tick
from ingestd.watch.finder import ExperimentFinder, Tree
from ingestd.watch.ignore import is_system_litter


class WantedInventory(NamedTuple):
    tree: Tree
    path: str
    format: str
    is_folder: bool
    hashed: frozenset[str] = frozenset()  # the entries to checksum
    only: frozenset[str] | None = None  # if set, nothing is listed, and just these files are looked at


def take(wanted: WantedInventory, tick: Tick) -> Inventory:
    place = os.path.normpath(wanted.tree.path / wanted.path)
    folder = place if wanted.is_folder else os.path.dirname(place)
    try:
        if os.path.realpath(folder) != folder:
            return Inventory(error="is reached through a symbolic link")
        if wanted.only is not None:
            there = (name for name in wanted.only if os.path.exists(f"{folder}/{name}"))
            return Inventory({name: entry for name in there if (entry := _entry(folder, name, follow=True))})
        listing = ExperimentFinder(wanted.tree, tick).relist(wanted.path, wanted.format, wanted.is_folder)
        if listing is None or listing.unreadable:
            return Inventory(error=f"cannot be listed: {listing.unreadable[0][1]}" if listing else "is gone")
        listed = {file.path for file in listing.files}
        names = _everything(folder, "") if wanted.is_folder else listed
        entries = {}
        for name in names:
            tick()
            if entry := _entry(folder, name, follow=name in listed):
                digest = (
                    files.sha256(folder, entry.stat, tick)
                    if name in wanted.hashed and entry.target is None
                    else None
                )
                entries[name] = entry._replace(sha256=digest)
    except files.FileChanged:
        return Inventory(error="changed while it was read")
    except OSError as error:
        return Inventory(error=f"cannot be read: {error.filename}: {error.strerror}")
    return Inventory(entries, listing.stamp)


def _everything(top: str, below: str) -> Iterator[str]:
    with os.scandir(f"{top}/{below}") as found:
        entries = [entry for entry in found if not is_system_litter(entry.name)]
    for entry in entries:
        if entry.is_dir(follow_symlinks=False):
            yield from _everything(top, f"{below}{entry.name}/")
        else:
            yield below + entry.name


def _entry(folder: str, name: str, follow: bool) -> Entry | None:
    """None for a pipe or a socket, which holds no data."""
    found = os.stat(f"{folder}/{name}", follow_symlinks=follow)
    described: FileStat = files.stat_of(name, found)
    if stat.S_ISLNK(found.st_mode):
        return Entry(described, found.st_dev, found.st_ino, os.readlink(f"{folder}/{name}"))
    return Entry(described, found.st_dev, found.st_ino) if stat.S_ISREG(found.st_mode) else None
