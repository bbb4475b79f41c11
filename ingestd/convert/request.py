"""All that a conversion needs to know. A compute node gets this, and never the catalogue."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from ingestd.model import FileStat, Role, digest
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
    content_key: str | None = None  # of the bytes that a job has read
    stamp: int | None = None  # `stamp_of` the content when they were
    output: Path | None = None  # the folder that holds all stores
    unproven: tuple[Path, ...] = ()  # stores that name no content, and may be of this one
    damaged: frozenset[str] = (
        frozenset()
    )  # files that are no primary data, and that a full read could not decode

    @property
    def identity(self) -> str:
        return f"{self.signature % 2**64:016x}-{self.version}"


def stamp_of(files: Iterable[FileStat], roles: Mapping[str, Role]) -> int:
    """Changes when any of the content is touched. What a viewer leaves beside it does not count."""
    return digest(sorted(file for file in files if roles.get(file.path) is not Role.OTHER))


class Split(NamedTuple):
    """A conversion that has been begun, and whose images are left to separate tasks."""

    images: int
    stamp: int
    store: Path
