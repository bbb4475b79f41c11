"""Which file system a path is on, learnt without touching it, since a hung share blocks for good."""

from __future__ import annotations

import os
import re
import threading
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

_NETWORK = {"nfs", "nfs4", "cifs", "smb3", "smbfs", "9p", "afs", "ceph", "glusterfs", "lustre", "gpfs"}
_NETWORK |= {"beegfs", "panfs", "wekafs", "virtiofs", "vboxsf", "drvfs", "ocfs2", "gfs2", "autofs"}
_LOCAL_FUSE = {"fuseblk", "fuse.fuse-overlayfs"}


class Mount(NamedTuple):
    id: int
    point: str
    kind: str
    source: str
    top: str  # the folder of that file system which is mounted

    @property
    def is_share(self) -> bool:
        """Whether files can change without this kernel's knowing."""
        return self.kind in _NETWORK or (self.kind.startswith("fuse") and self.kind not in _LOCAL_FUSE)


def table() -> tuple[Mount, ...]:
    try:
        return _parsed(Path("/proc/self/mountinfo").read_bytes())
    except OSError:
        return ()


@lru_cache(1)  # every probe and job asks, and it seldom changes
def _parsed(mountinfo: bytes) -> tuple[Mount, ...]:
    rows = (line.split(" ") for line in os.fsdecode(mountinfo).split("\n")[:-1])
    return tuple(
        Mount(int(row[0]), *map(_unescaped, (row[4], *row[row.index("-", 6) + 1 :][:2], row[3])))
        for row in rows
    )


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
