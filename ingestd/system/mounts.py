"""Which file system a path is on, learnt without touching it, since a hung share blocks for good."""

from __future__ import annotations

import os
import re
import threading
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

FSTAB = Path("/etc/fstab")
_NETWORK = {"nfs", "nfs4", "cifs", "smb3", "smbfs", "9p", "afs", "ceph", "glusterfs", "lustre", "gpfs"}
_NETWORK |= {"beegfs", "panfs", "wekafs", "virtiofs", "vboxsf", "drvfs", "ocfs2", "gfs2", "autofs"}
_LOCAL_FUSE = {"fuseblk", "fuse.fuse-overlayfs"}
# These hand each sync on to the disks behind them, and show those disks' own inodes.
_PLAIN_FUSE = _LOCAL_FUSE | {"fuse.bindfs", "fuse.glusterfs", "fuse.ceph-fuse", "fuse.ceph"}
_HOSTS_FOLDERS = {"9p", "vboxsf", "drvfs"}  # of a virtual machine


class Mount(NamedTuple):
    id: int
    point: str
    kind: str
    source: str
    top: str  # the folder of that file system which is mounted
    options: str = ""  # of the file system, with commas between them

    @property
    def is_share(self) -> bool:
        """Whether files can change without this kernel's knowing."""
        return self.kind in _NETWORK or (self.kind.startswith("fuse") and self.kind not in _LOCAL_FUSE)

    @property
    def is_bindfs(self) -> bool:
        """Older ones name only the folder that they show."""
        return self.kind in ("fuse", "fuse.bindfs") and self.source.startswith("/")

    @property
    def distrust(self) -> str | None:
        """Why reading a file back through this mount does not show that a separate disk has it."""
        options, name = self.options.split(","), f"{self.point} ({self.kind})"
        if (self.kind.startswith("fuse") and self.kind not in _PLAIN_FUSE and not self.is_bindfs) or (
            self.kind in _HOSTS_FOLDERS
        ):
            return f"{name} may answer from a write cache of its own, or make up its inodes"
        if self.kind in ("cifs", "smb3") and "serverino" not in options:
            return f"{name} is mounted without serverino, and so makes up its inodes"
        if self.kind in ("cifs", "smb3") and "nostrictsync" in options:
            return f"{name} is mounted with nostrictsync, and so may answer from a write cache"
        return None


def table() -> tuple[Mount, ...]:
    try:
        return _parsed(Path("/proc/self/mountinfo").read_bytes())
    except OSError:
        return ()


@lru_cache(1)  # every probe and job asks, and it seldom changes
def _parsed(mountinfo: bytes) -> tuple[Mount, ...]:
    rows = (line.split(" ") for line in os.fsdecode(mountinfo).split("\n")[:-1])
    return tuple(map(_mount, rows))


def _mount(row: list[str]) -> Mount:
    kind, source, options = row[row.index("-", 6) + 1 :][:3]
    return Mount(int(row[0]), *map(_unescaped, (row[4], kind, source, row[3], options)))


def _unescaped(point: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), point)


def serving(path: Path) -> list[Mount]:
    """The mount that holds `path`, then those inside it."""
    holder, inside = Mount(0, "/", "unknown", "", "/"), []
    for mount in table():
        if f"{path}/".startswith(f"{mount.point.rstrip('/')}/"):
            holder = mount if len(mount.point) >= len(holder.point) else holder
        elif mount.point.startswith(f"{str(path).rstrip('/')}/"):
            inside.append(mount)
    return [holder, *inside]


def distrust(path: Path) -> str | None:
    """Why the mount that holds `path`, one inside it, or one behind a bindfs, can vouch for nothing."""
    found = serving(path)
    for mount in found:  # which grows meanwhile
        found += [one for one in serving(Path(mount.source)) if one not in found] if mount.is_bindfs else ()
    return next(filter(None, (mount.distrust for mount in found)), None)


def unmounted_point(path: Path) -> str | None:
    """The folder at or above `path` where /etc/fstab expects a mount that is not there."""
    try:
        rows = [line.split() for line in FSTAB.read_text(errors="surrogateescape").splitlines()]
    except OSError:
        return None
    points = (_unescaped(row[1]).rstrip("/") for row in rows if len(row) > 2 and not row[0].startswith("#"))
    mounted = {mount.point for mount in table()}
    return next(
        (one for one in points if one[:1] == "/" and path.is_relative_to(one) and one not in mounted), None
    )


def resolve(path: Path, timeout: float = 3) -> tuple[Path, bool | None]:
    """The real path, and whether it is a folder: None if its file system gives no answer."""
    answer: list[tuple[Path, bool | None]] = []

    def ask() -> None:
        real = Path(os.path.realpath(path))
        try:
            answer.append((real, real.is_dir()))
        except OSError:
            answer.append((real, None))

    thread = threading.Thread(target=ask, daemon=True)
    thread.start()
    thread.join(timeout)
    return answer[0] if answer else (path, None)
