"""What a recipe is given, and how it is labelled."""

from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from enum import StrEnum
from typing import NamedTuple
from zlib import crc32

import numpy as np


class Group(StrEnum):
    CUT = "Cut files"
    LOST = "Lost files"
    UNDECODABLE = "Chunks that do not decode"
    HOLE = "Aligned holes of 4 KiB to 1 MiB, where there was signal"
    ALIGNED_TAIL = "Zero tails from a 4 KiB boundary"
    TAIL = "Zero tails from anywhere"
    FRAMES = "Camera frames that are zero or lack chunks"
    METADATA = "Metadata that contradicts, or shows dropped frames"
    TRANSFER = "Dead transfers"
    PLAIN = "Ordinary data"
    BLACK = "Honest black"
    UNTIDY = "Odd designs and untidy folders"

    @property
    def is_honest(self):
        return self in (Group.PLAIN, Group.BLACK, Group.UNTIDY)


class Kind(NamedTuple):
    group: Group
    format: str
    name: str
    count: int
    write: Callable  # takes a Case, and may return words that say what it did where


class Case:
    """One experiment in a folder of its own."""

    def __init__(self, folder, serial, kind, index, seed):
        self.folder, self.index = folder, index
        # Seeded by name, so that a new kind leaves the pixels and the damage of the others as they were.
        self.random = np.random.default_rng([seed, crc32(f"{kind.format} {kind.name}".encode()), index])
        # A start of its own makes it nobody's twin, so that no copy can testify for or against it.
        self.shift = timedelta(hours=serial)
        self.started = datetime(2024, 1, 1, tzinfo=UTC) + self.shift

    def between(self, low, high):
        """Both ends included."""
        return int(self.random.integers(low, high + 1))

    def any_of(self, options):
        return options[self.between(0, len(options) - 1)]

    def in_turn(self, options):
        """For choices that must all occur, which chance does not promise."""
        return options[self.index % len(options)]
