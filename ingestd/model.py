"""The shared words. Units are in the names, times are UTC, and unknown is None."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from enum import StrEnum
from hashlib import blake2b
from typing import Any, NamedTuple

from ingestd.findings import ERROR, WARNING, Finding


class State(StrEnum):
    ARRIVING = "arriving"
    OK = "ok"
    SUSPECT = "suspect"
    BROKEN = "broken"
    MISSING = "missing"

    @classmethod
    def of(cls, findings: Iterable[Finding]) -> State:
        severities = {finding.severity for finding in findings}
        return cls.BROKEN if ERROR in severities else cls.SUSPECT if WARNING in severities else cls.OK


class FileStat(NamedTuple):
    path: str
    size: int
    mtime_ns: int
    ctime_ns: int

    @property
    def stamp(self) -> int:
        # The ctime is there because a preallocated copy, or a repair by `cp -p`, keeps size and mtime.
        return hash(self[1:])


class Listing(NamedTuple):
    """An experiment as the file system shows it, with nothing opened."""

    path: str  # relative to the root; "." if the root is the experiment
    format: str
    is_folder: bool
    files: tuple[FileStat, ...]  # relative to `folder`; a lone file comes before its companions
    temporary: tuple[FileStat, ...] = ()  # no data, but a sign that a copy is alive
    unreadable: tuple[tuple[str, str], ...] = ()  # (path, reason)
    symlinks: tuple[str, ...] = ()  # those not followed

    @property
    def folder(self) -> str:
        return self.path if self.is_folder else self.path.rpartition("/")[0] or "."

    @property
    def size(self) -> int:
        return sum(file.size for file in self.files)

    @property
    def stamp(self) -> int:
        """Changes whenever anything is touched, and so calls for another look."""
        if len(self.files) == 1 and not self.is_folder:
            return hash(self.files[0][1:])
        return _digest((self.files, self.temporary, self.unreadable, self.symlinks))

    @property
    def signature(self) -> int:
        """Changes with the content, and survives a move, a rename and a chmod."""
        return _digest([file[:3] if self.is_folder else file[1:3] for file in self.files])


def _digest(value: object) -> int:
    text = ascii(value).encode()
    return int.from_bytes(blake2b(text, digest_size=8).digest(), signed=True)


class Track(NamedTuple):
    name: str | None
    in_use: bool = True
    kind: str = "imaging"  # or "bleach", "ratio"
    pixel_time_us: float | None = None
    beam_splitters: str | None = None


class Laser(NamedTuple):
    name: str | None
    power_mw: float | None
    in_use: bool | None


class Illumination(NamedTuple):
    track: int | None  # a position in `Recording.tracks`
    name: str | None
    wavelength_nm: float | None
    in_use: bool | None
    power_percent: float | None = None
    power_mw: float | None = None


class Channel(NamedTuple):
    track: int | None
    name: str | None
    dtype: str | None = None
    bits: int | None = None
    detector: str | None = None
    gain: float | None = None
    pinhole_um: float | None = None
    filter: str | None = None
    dye: str | None = None
    emission_min_nm: float | None = None
    emission_max_nm: float | None = None
    exposure_ms: float | None = None
    colour: str | None = None  # "#rrggbb"


class StagePosition(NamedTuple):
    name: str | None = None
    x_um: float | None = None
    y_um: float | None = None
    z_um: float | None = None
    rotation_deg: float | None = None
    end_x_um: float | None = None
    end_y_um: float | None = None
    end_z_um: float | None = None
    end_rotation_deg: float | None = None


class Event(NamedTuple):
    elapsed_s: float | None
    kind: str
    description: str | None


class Recording(NamedTuple):
    path: str  # what holds it, relative to the experiment's folder
    name: str
    metadata: str  # JSON text, a tenth of the memory that the parsed form takes
    kind: str = "raw"  # or "processed"
    acquired_at: datetime | None = None
    instrument: str | None = None
    operator: str | None = None
    objective: str | None = None
    size_x: int | None = None
    size_y: int | None = None
    size_z: int = 1
    size_c: int = 1
    size_t: int = 1
    size_p: int = 1
    size_m: int = 1
    dtype: str | None = None
    voxel_x_um: float | None = None
    voxel_y_um: float | None = None
    voxel_z_um: float | None = None
    time_point: str | None = None  # with `view` and its channel's name, its place in a Luxendo grid
    view: str | None = None
    tracks: Sequence[Track] = ()
    lasers: Sequence[Laser] = ()
    illuminations: Sequence[Illumination] = ()
    channels: Sequence[Channel] = ()
    stage_positions: Sequence[StagePosition] = ()
    time_stamps: Sequence[float] = ()  # seconds after `acquired_at`
    events: Sequence[Event] = ()

    def as_data(self) -> dict[str, Any]:
        return self._asdict() | {"metadata": json.loads(self.metadata)}

    @property
    def dimensions(self) -> str:
        """Such as "512 × 512 px, 3 c, 10 t": the axes of length 1 are left out."""
        sizes = zip("zctpm", (self.size_z, self.size_c, self.size_t, self.size_p, self.size_m), strict=True)
        return ", ".join(
            [f"{self.size_x} × {self.size_y} px", *(f"{size} {axis}" for axis, size in sizes if size > 1)]
        )


class Link(NamedTuple):
    source: str
    target: str
    state: str  # ok, missing, inexact, absolute, outside, loop or unknown


class Inspection(NamedTuple):
    format: str
    findings: Sequence[Finding]
    recordings: Sequence[Recording] = ()
    links: Sequence[Link] = ()
    kept: frozenset[str] = frozenset()  # paths not read again, whose earlier recordings still stand
    memos: Mapping[str, str] = {}  # by file: what spares opening it the next time
    patience_s: float = 0  # how long this experiment may pause and still go on
    complete: bool = True  # False if it could not be read, so that what was known before is kept

    @property
    def state(self) -> State:
        return State.of(self.findings)
