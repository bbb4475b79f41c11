"""A glance at a root's own folder. `lifecycle.roots` says what it means."""

from __future__ import annotations

import os
from pathlib import Path
from typing import NamedTuple

from ingestd.model import RootSight, Volume
from ingestd.system import logs, mounts
from ingestd.watch.ignore import is_litter
from ingestd.watch.probe import fresh_stat


class Glance(NamedTuple):
    sight: RootSight
    on_share: bool = False  # it, or a part of it
    identity: object = None  # changes with a remount, after which a watch is blind
    witness: str | None = None  # an entry which shows that it is not empty


def _is_there(path: Path) -> bool:
    try:
        fresh_stat(str(path))
    except OSError:
        return False
    return True


def volume_of(folder: Path, holder: mounts.Mount) -> Volume:
    within = os.path.normpath(os.path.join(holder.top, os.path.relpath(folder, holder.point)))
    return Volume(holder.point, holder.kind, logs.scrubbed(holder.source), within, holder.is_share)


def glance(root: Path, witness: str | None = None) -> Glance:
    """The last glance's `witness` spares a listing, of which some file systems fetch all to give any."""
    try:
        found = os.stat(root)
        with os.scandir(root) as entries:
            if not (witness and _is_there(root / witness)):
                witness = next((entry.name for entry in entries if not is_litter(entry.name)), None)
    except OSError as error:
        return Glance(RootSight(f"cannot be read: {error.strerror}"))
    holder, *inside = serving = mounts.serving(root)
    volume = volume_of(root, holder)
    # What an automounter brings also goes of its own accord.
    automatic = tuple(f"{mount.point}/" for mount in mounts.table() if mount.kind == "autofs")
    inner = (m.point for m in inside if m.source != holder.source and not m.point.startswith(automatic))
    points = frozenset(mount.point for mount in serving)
    sight = RootSight(
        None, witness is None, found.st_ino % 2**63, volume, points, frozenset(inner), mounts.distrust(root)
    )
    on_share = any(mount.is_share for mount in serving)
    return Glance(
        sight,
        on_share,
        (found.st_dev, None if on_share else found.st_ino, [mount[:5] for mount in serving]),
        witness,
    )
