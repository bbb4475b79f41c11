"""The interface between a format and the rest: recognise, inspect, read pixels."""

from __future__ import annotations

import json
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from datetime import UTC, datetime, tzinfo
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, cast

from ingestd.findings import Finding
from ingestd.formats.opener import Opener
from ingestd.formats.values import MAX_JSON_BYTES, from_json
from ingestd.model import CopyTurn, FileStat, ImageFacts, Inspection, Listing, Part, Recording, Role

if TYPE_CHECKING:
    from ingestd.formats.image import Image
    from ingestd.formats.sweep import Sweep

Facts = dict[str, Any]

MEMO_VERSION = 5  # raise it when a reader's facts change their form, so that old memos are not trusted


class Format:
    """How a format's experiments are told by their names. The defaults claim nothing."""

    name: str
    suffixes: tuple[str, ...] = ()  # of files that can be an experiment alone; lower case
    claims_first = False  # whether such a file stays its own experiment inside another's folder
    sniffed = False  # whether the suffix is shared with foreign files, so that content must decide
    exclusive = False  # whether its folders keep all that is in them, whatever it looks like
    places_images = False  # whether each image has a place on a stage, which its store must give too
    spreads_axes = False  # whether each time point, channel and stack is a recording of its own

    def recognises(self, file: Path) -> bool:
        return True

    def companions(self, name: str) -> Sequence[str]:
        """Names that belong to a lone file if they lie beside it."""
        return ()

    def may_own(self, name: str, children: Collection[str]) -> bool:
        """Whether a folder could be an experiment, so that everything below must be listed."""
        return False

    def folders(self, top: str, files: Iterable[str], folders: Iterable[str]) -> set[str]:
        """The experiments among `folders`, which like `files` are absolute paths at or below `top`."""
        return set()

    def keeps(self, files: Collection[str], child: str) -> bool:
        """Whether a folder in an experiment's own, which holds `files`, is part of the experiment."""
        return True

    def scope(self, parts: Sequence[str]) -> int | None:
        """How many leading parts of a changed path name the experiment that it may be part of."""
        return None

    def roles(self, paths: Collection[str]) -> dict[str, Role]:
        """Those of an experiment's files that are no images."""
        return {}

    def parts(self, roles: Mapping[str, Role], images: Sequence[ImageFacts]) -> dict[str, Part]:
        """For each file in `roles`: its slot, and whether it is primary. By default each is one image."""
        marks = (image.mark for image in images if image.mark is not None)
        return dict.fromkeys(roles, Part(min(marks, default=None), is_primary=True, stands_alone=True))

    def copy_turn(self, path: str) -> CopyTurn:
        """When to copy this file of an experiment, so that a reader never meets a part as if it were all."""
        return CopyTurn.FIRST

    def is_tiled(self, recording: Recording) -> bool:
        """Whether this recording is a mosaic, or a tile of one."""
        return recording.size_m > 1

    def pieces(self, paths: Iterable[str]) -> list[str]:
        """Those of an experiment's files that `read_ahead` can read, each without the others."""
        return []

    def read_ahead(self, source: Source, pieces: Sequence[str]) -> list[Recording]:
        """Leave memos, by which `inspect` then counts these files as `kept`."""
        return []

    @staticmethod
    def mark(metadata: Mapping[str, Any], began: datetime | None) -> int | None:
        """A recording's `mark`, from its metadata. It must not depend on a name or on a root's time zone."""
        return None

    @staticmethod
    def particulars(recording: Recording, metadata: Mapping[str, Any]) -> Recording:
        """With those of its fields after `mark` that the metadata gives."""
        return recording

    @cached_property
    def reader(self) -> Reader:
        # Imported on first use: the daemon's main process never needs NumPy or HDF5.
        return cast("Reader", import_module(f"{type(self).__module__}.reader"))


# The deep check of one file. It takes from the sweep what it needs, and need not repeat the quick check.
Examiner = Callable[[str, "Sweep"], Iterable[Finding]]


class Reader(Protocol):
    def inspect(self, source: Source) -> Inspection: ...

    def examiner(self, source: Source) -> Examiner: ...

    def images(self, source: Source) -> AbstractContextManager[list[Image]]: ...

    def outlines(self, recording: Recording) -> list[Image]:
        """A recording's images with no pixels, from what the catalogue keeps."""


@dataclass
class Source:
    """One experiment, and what a reader may know while it reads it."""

    root: Path
    listing: Listing
    zone: tzinfo | None = None  # of dates stored without one; None is this host's
    deep: bool = False  # whether `inspect` goes on to read every byte
    memos: Mapping[str, str] = field(default_factory=dict)
    tick: Callable[[], None] = lambda: None  # tells the supervisor that the reader is not hung
    new_memos: dict[str, str] = field(default_factory=dict)
    opener: Opener = field(default_factory=Opener)
    signal: bool = False  # whether to sample a run's raw images for their levels
    damaged: frozenset[str] = frozenset()  # files that a full read has found fault with
    left_out: list[str] = field(default_factory=list)  # what `images` passes over: damaged, and not primary

    @cached_property
    def folder(self) -> Path:
        return self.root / self.listing.folder

    @cached_property
    def files(self) -> dict[str, FileStat]:
        return {file.path: file for file in self.listing.files}

    def open(self, path: str) -> int:
        self.tick()
        return self.opener.open(f"{self.folder}/{path}")

    def expect(self, paths: Iterable[str]) -> None:
        self.opener.expect(f"{self.folder}/{path}" for path in paths)

    def read_json(self, path: str) -> bytes:
        """A file's bytes, or just enough of them to show that it is over the limit."""
        with open(self.open(path), "rb") as file:
            return file.read(min(self.files[path].size, MAX_JSON_BYTES) + 1)

    def utc(self, moment: datetime) -> datetime | None:
        try:
            return (moment if moment.tzinfo else moment.replace(tzinfo=self.zone)).astimezone(UTC)
        except (OverflowError, ValueError):
            return None

    def recall(self, path: str, depends_on: Iterable[str] = ()) -> Facts | None:
        """What `remember` was told, unless the file or one that it depends on has changed."""
        if (text := self.new_memos.get(path) or self.memos.get(path)) is None:
            return None
        memo = from_json(text)
        if memo["stamps"] != self._stamps(path, [*depends_on, *memo["facts"].get("reads", ())]):
            return None
        return cast("Facts", memo["facts"])

    def remember(self, path: str, facts: Facts, depends_on: Iterable[str] = ()) -> None:
        """Under "reads", the facts can name more files that they depend on."""
        memo = {"stamps": self._stamps(path, [*depends_on, *facts.get("reads", ())]), "facts": facts}
        self.new_memos[path] = json.dumps(memo, separators=(",", ":"))

    def _stamps(self, path: str, others: Iterable[str]) -> list[int]:
        return [MEMO_VERSION, *(self.files[name].stamp for name in (path, *others) if name in self.files)]


def recalled_findings(facts: Facts) -> list[Finding]:
    return list(map(Finding.from_json, facts["findings"]))


def unreadable(path: str, error: OSError) -> Finding:
    return Finding.of("file_unreadable", path, f"cannot be read: {error.strerror or error}")
