"""Names for the processes that hold leases, so that a dead one's can be taken over at once."""

from __future__ import annotations

import os
from functools import cache
from pathlib import Path


@cache
def _place() -> str:
    """Where a process id means something. Containers can share a host name."""
    try:
        return f"{os.uname().nodename}/{os.stat('/proc/self/ns/pid').st_ino}"
    except OSError:
        return os.uname().nodename


def _started(pid: int) -> str | None:
    """When the process began, which tells it from a later one with its id. None if it has ended."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
    except OSError:
        return None
    return None if fields[0] == b"Z" else fields[19].decode()


def me() -> str:
    return f"{_place()}:{os.getpid()}:{_started(os.getpid())}"


def describe(owner: str) -> str:
    place, pid, _ = owner.rsplit(":", 2)
    return f"process {pid} on {place.partition('/')[0]}"


def is_dead(owner: str) -> bool:
    """True only where it is certain. For other hosts the lease must run out."""
    place, pid, started = owner.rsplit(":", 2)
    if place != _place():
        return False
    try:
        os.kill(int(pid), 0)
    except ProcessLookupError:
        return True
    except PermissionError:
        return False  # another user's, and perhaps hidden in /proc
    return _started(int(pid)) != started
