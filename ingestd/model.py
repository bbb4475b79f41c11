"""The shared words. Units are in the names, times are UTC, and unknown is None."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from enum import IntEnum, StrEnum
from hashlib import blake2b
from operator import attrgetter
from typing import Any, NamedTuple

from ingestd.findings import ERROR, WARNING, Finding

SPECTRUM_BANDS = 8  # with so many detector bands, the channels are the steps of one spectrum
_EARLIEST_NS, _LATEST_NS = -(2**63), 2**63 - 1
_FOLDED_INTO_NS = 2**51 - 1  # 26 days, and no multiple of a clock's step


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


class Role(StrEnum):
    """What a file is to its experiment. Images and their metadata are its content."""

    IMAGE = "image"
    METADATA = "metadata"
    OTHER = "other"


class CopyTurn(IntEnum):
    """The order in which an experiment's files are copied."""

    FIRST = 1
    SECOND = 2
    LAST = 3  # it says that the experiment is complete, as a main file does


class OutputFormat(StrEnum):
    ZARR = "ome-zarr"
    TIFF = "ome-tiff"

    @classmethod
    def of(cls, name: str) -> OutputFormat:
        return cls.TIFF if name.lower().endswith((".tif", ".tiff", ".btf")) else cls.ZARR

    @property
    def suffix(self) -> str:
        return ".ome.tif" if self is OutputFormat.TIFF else ".ome.zarr"


def size_and_times(size: int, mtime_ns: int, ctime_ns: int) -> tuple[int, int, int]:
    """A file's size, mtime and ctime, with times that the catalogue's 64 bits can hold.

    Those reach from 1677 to 2262, and a share can show 1601 or 2500. Such a time is folded into the last
    weeks of the range, where two different ones still differ.
    """
    if _EARLIEST_NS <= mtime_ns <= _LATEST_NS and _EARLIEST_NS <= ctime_ns <= _LATEST_NS:
        return size, mtime_ns, ctime_ns
    return size, _within_range(mtime_ns), _within_range(ctime_ns)


def _within_range(time_ns: int) -> int:
    if time_ns < _EARLIEST_NS:
        return _EARLIEST_NS + time_ns % _FOLDED_INTO_NS
    return _LATEST_NS - time_ns % _FOLDED_INTO_NS if time_ns > _LATEST_NS else time_ns


def stamps(stats: Iterable[tuple[int, int, int]]) -> list[int]:
    """A number for each size, mtime and ctime, cheap enough for every file of every rescan.

    The ctime is there because a preallocated copy, or a repair by `cp -p`, keeps size and mtime.
    """
    return [
        (size * 0x1E3779B97F4A7C15 + mtime * 0x2545F491 + ctime) % 0x1FFFFFFFFFFFFFFF
        for size, mtime, ctime in stats
    ]


def digest(value: object) -> int:
    """64 bits that stand for plain data, the same in every process and release."""
    return int.from_bytes(blake2b(ascii(value).encode(), digest_size=8).digest(), signed=True)


class FileStat(NamedTuple):
    path: str
    size: int
    mtime_ns: int
    ctime_ns: int

    @property
    def stamp(self) -> int:
        return stamps([self[1:]])[0]


class Reading(NamedTuple):
    """One file, as a full read met it."""

    stat: FileStat
    inode: int
    sha256: str | None = None  # None if it was read lately enough
    flaws: tuple[Finding, ...] = ()


class Listing(NamedTuple):
    """An experiment as the file system shows it, with nothing opened."""

    path: str  # relative to the root; "." if the root is the experiment
    format: str
    is_folder: bool
    files: tuple[FileStat, ...]  # relative to `folder`; a lone file comes before its companions
    temporary: tuple[FileStat, ...] = ()  # no data, but a sign that a copy is alive
    unreadable: tuple[tuple[str, str], ...] = ()  # (path, reason)
    symlinks: tuple[str, ...] = ()  # those not followed
    holds_more: bool = False  # a folder with entries that are not listed: hidden, ignored, or another's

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
            return self.files[0].stamp
        listed = digest((self.files, self.temporary, self.unreadable, self.symlinks))
        return listed ^ self.holds_more

    @property
    def signature(self) -> int:
        return signature_of(self.files, self.is_folder)


def signature_of(files: Iterable[FileStat], is_folder: bool) -> int:
    """Sizes and mtimes, which survive a move, a rename and a chmod."""
    return digest([file[:3] if is_folder else file[1:3] for file in files])


class Part(NamedTuple):
    """What a file is to its acquisition. The format tells that from the file's place and its image."""

    # What the file is, wherever it lies and whatever it is called, such as "the sidecar of image X".
    # None if nothing marks it, so that it is known by its path.
    slot: int | None = None
    is_primary: bool = False  # it cannot be made again: a raw image, or the metadata of one
    stands_alone: bool = False  # a whole image, which is of use anywhere; a shard or a sidecar is not


class Sighting(NamedTuple):
    """A listing, cut down to what is worth keeping while very many wait."""

    path: str
    format: str
    is_folder: bool
    stamp: int
    size: int

    @classmethod
    def of(cls, listing: Listing) -> Sighting:
        return cls(listing.path, listing.format, listing.is_folder, listing.stamp, listing.size)


class Volume(NamedTuple):
    """Where a folder really lies. A bind mount, as in a service's sandbox, changes only `point`."""

    point: str
    kind: str
    source: str
    inside: str  # the folder's path in that file system
    is_share: bool


class RootSight(NamedTuple):
    """What a glance at a root's own folder shows."""

    error: str | None = None  # if set, nothing else is known
    empty: bool = False
    inode: int | None = None
    volume: Volume | None = None
    points: frozenset[str] = frozenset()  # of the mount that holds the root, and of all inside it
    inner: frozenset[str] = frozenset()  # those inside it that bring another file system, and stay
    distrust: str | None = None  # why a read from one of those mounts proves nothing about a disk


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
    background: float | None = None
    bright: float | None = None
    saturated_share: float | None = None
    label: str | None = None  # the user's name, where `name` is the instrument's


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
    mark: int | None = None  # what the instrument wrote that no other image has; the same in every copy

    # These follow from all of the above, so stored rows can get them too: see `formats.particulars`.
    serial_number: str | None = None
    numerical_aperture: float | None = None
    magnification: float | None = None
    immersion: str | None = None
    zoom: float | None = None
    description: str | None = None
    notes: str | None = None
    duration_s: float | None = None
    position_name: str | None = None
    image_id: str | None = None
    repetition: int | None = None
    photo_manipulation: str | None = None
    stack_scan_id: str | None = None
    digest: int | None = None  # of what the reader gave

    def as_data(self) -> dict[str, Any]:
        data = self._asdict() | {"metadata": json.loads(self.metadata)}
        del data["mark"], data["digest"]
        return data

    @property
    def voxel_um(self) -> tuple[float | None, float | None, float | None]:
        """Along z, y and x."""
        return self.voxel_z_um, self.voxel_y_um, self.voxel_x_um

    @property
    def dimensions(self) -> str:
        sizes = self.size_z, self.size_c, self.size_t, self.size_p, self.size_m
        return dimensions(self.size_x, self.size_y, *sizes)


class ImageFacts(NamedTuple):
    """The fields of a recording that rules need. They are quick to load for thousands of images."""

    path: str
    kind: str
    mark: int | None
    acquired_at: datetime | None
    dtype: str | None = None
    size_x: int | None = None
    size_y: int | None = None
    size_c: int = 1
    size_z: int = 1
    size_t: int = 1

    @classmethod
    def of(cls, recording: Recording) -> ImageFacts:
        return cls._make(_IMAGE_FIELDS(recording))


_IMAGE_FIELDS = attrgetter(*ImageFacts._fields)


def dimensions(x: int | None, y: int | None, *zctpm: int) -> str:
    """Such as "512 × 512 px, 3 c, 10 t": the axes of length 1 are left out."""
    others = (f"{size} {axis}" for axis, size in zip("zctpm", zctpm, strict=True) if size > 1)
    return ", ".join([f"{x} × {y} px", *others])


class OutputFile(NamedTuple):
    path: str  # within the output; "." if that is one file
    size_bytes: int
    sha256: str


class OutputImage(NamedTuple):
    name: str
    path: str  # what a viewer opens


class OutputContents(NamedTuple):
    """What an output holds."""

    revision: int | None  # of the converter's rules; None for a site's own converter
    images: Sequence[OutputImage]
    files: Sequence[OutputFile] = ()  # if they have been read


class Use(NamedTuple):
    """A row of the view `usage`."""

    month: str | None
    instrument: str
    serial_number: str | None
    operator: str | None
    group_name: str | None
    acquisitions: int
    hours: float
    size_bytes: int


class Link(NamedTuple):
    source: str
    target: str
    state: str  # ok, missing, inexact, absolute, outside, loop or unknown


class Pace(NamedTuple):
    """Of a time lapse that has not reached the end of its plan."""

    interval_s: float
    last_at: datetime | None  # by the instrument's clock


class Progress(NamedTuple):
    """How far a run has come."""

    taken: int  # time points, or slices
    planned: int | None
    interval_s: float | None
    last_at: datetime | None  # by the instrument's clock
    images: int


class Disk(NamedTuple):
    free_bytes: int
    total_bytes: int


class Inspection(NamedTuple):
    format: str
    findings: Sequence[Finding]
    recordings: Sequence[Recording] = ()
    links: Sequence[Link] = ()
    kept: frozenset[str] = frozenset()  # paths not read again, whose earlier recordings still stand
    memos: Mapping[str, str] = {}  # by file: what spares opening it the next time
    patience_s: float = 0  # how long this experiment may pause and still go on
    complete: bool = True  # False if it could not be read, so that what was known before is kept
    roles: Mapping[str, Role] = {}  # of the files that are no images
    pace: Pace | None = None
    progress: Progress | None = None
    checksums: Mapping[str, str] = {}  # by file, after a deep check
    linked: frozenset[str] = frozenset()  # files that hold part of an image, whatever they are called

    @property
    def state(self) -> State:
        return State.of(self.findings)
