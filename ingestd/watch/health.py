"""A glance at a root's own folder. `lifecycle.roots` says what it means."""

from __future__ import annotations

import os
from pathlib import Path
from typing import NamedTuple

from ingestd.model import RootSight, Volume
from ingestd.system import logs, mounts
from ingestd.watch.ignore import is_litter


class Glance(NamedTuple):
    sight: RootSight
    on_share: bool = False  # it, or a part of it
    identity: object = None  # changes with a remount, after which a watch is blind


def glance(root: Path) -> Glance:
    try:
        found = os.stat(root)
        with os.scandir(root) as entries:
            empty = all(is_litter(entry.name) for entry in entries)
    except OSError as error:
        return Glance(RootSight(f"cannot be read: {error.strerror}"))
    holder, *inside = serving = mounts.serving(root)
    within = os.path.normpath(os.path.join(holder.top, os.path.relpath(root, holder.point)))
    volume = Volume(holder.point, holder.kind, logs.scrubbed(holder.source), within, holder.is_share)
    # What an automounter brings also goes of its own accord.
    automatic = tuple(f"{mount.point}/" for mount in mounts.table() if mount.kind == "autofs")
    inner = (m.point for m in inside if m.source != holder.source and not m.point.startswith(automatic))
    points = frozenset(mount.point for mount in serving)
    sight = RootSight(None, empty, found.st_ino % 2**63, volume, points, frozenset(inner))
    on_share = any(mount.is_share for mount in serving)
    return Glance(sight, on_share, (found.st_dev, None if on_share else found.st_ino, serving))
