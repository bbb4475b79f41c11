"""All that a conversion needs to know. A compute node gets this, and never the catalogue."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

from ingestd.watch.finder import Tree


class Request(NamedTuple):
    tree: Tree
    path: str
    format: str
    is_folder: bool
    signature: int  # of the version that was judged
    destination: Path
    token: str  # tells this attempt's staging folder from others'
    timezone: str | None = None
    version: int = 1
    verify: bool = True
    numbered: bool = False  # whether another version at the destination makes this one `.v2`
    command: tuple[str, ...] = ()

    @property
    def identity(self) -> str:
        return f"{self.signature % 2**64:016x}-{self.version}"


class Split(NamedTuple):
    """A conversion that has been begun, and whose images are left to separate tasks."""

    images: int
    stamp: int
    store: Path
