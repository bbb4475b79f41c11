"""All that a conversion needs to know. A compute node gets this, and never the catalogue."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

from ingestd.findings import Finding
from ingestd.model import FileStat, OutputFormat, State
from ingestd.watch.finder import Tree


class Judged(NamedTuple):
    """A file of the content, as it was when it was judged."""

    stat: FileStat
    sha256: str | None = None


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
    files: tuple[Judged, ...] = ()
    state: State = State.OK
    findings: tuple[Finding, ...] = ()
    damaged: frozenset[str] = frozenset()  # files that are no primary data, and that do not decode

    content_key: str | None = None  # of the bytes that a job has read
    output: Path | None = None  # the folder that holds all stores
    unproven: tuple[Path, ...] = ()  # stores that name no content, and may be of this one
    unfit: frozenset[Path] = frozenset()  # stores that do not count, whatever they hold
    replaces: Path | None = None  # a damaged or deleted store, whose place this one takes
    taken: frozenset[Path] = frozenset()  # names of other content's stores, which may have been deleted

    @property
    def identity(self) -> str:
        return f"{self.signature % 2**64:016x}-{self.version}"

    @property
    def makes(self) -> OutputFormat:
        return OutputFormat.of(self.destination.name)


class Split(NamedTuple):
    """A conversion that has been begun, and whose images are left to separate tasks."""

    images: int
    request: Request
    store: Path
