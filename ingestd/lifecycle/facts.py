"""What is known. Each record's fields are the columns of its table, which `docs/catalogue.md` explains."""

from __future__ import annotations

from collections.abc import Mapping
from datetime import datetime
from enum import StrEnum
from operator import attrgetter
from typing import Any, NamedTuple

from ingestd.config import Config
from ingestd.findings import NOTE, Finding
from ingestd.model import FileStat, Listing, OutputFormat, Recording, Role, State, Volume
from ingestd.text import composed, storable

WHOLE = (State.OK, State.SUSPECT)
TROUBLED = (State.BROKEN, State.SUSPECT, State.MISSING)


class Context(NamedTuple):
    now: datetime
    config: Config


class RootState(StrEnum):
    ONLINE = "online"
    OFFLINE = "offline"
    UNWATCHED = "unwatched"  # it has left the config
    RETIRED = "retired"  # and a person has confirmed that


HAS_LEFT = (RootState.UNWATCHED, RootState.RETIRED)
EMPTY = "is empty, as an unmounted share is"  # a reason to be offline


class Root(NamedTuple):
    id: int
    name: str
    path: str
    state: RootState = RootState.ONLINE
    storage: bool = False
    reason: str | None = None
    unreadable: str | None = None
    mode: str | None = None
    timezone: str | None = None
    scanned_at: datetime | None = None
    ignore_patterns: tuple[str, ...] = ()
    origin: str | None = None  # the config that lists it
    volume: Volume | None = None  # its usual one
    inode: int | None = None
    mounts: tuple[str, ...] = ()  # those that belong inside it
    unmounted: tuple[str, ...] = ()  # of these, the absent ones
    owner: str | None = None
    lease_until: datetime | None = None
    untold_since: datetime | None = None  # it has been offline since then, and nobody has heard of it
    grouped_by: int | None = None  # a digest of the groups and rules that its experiments follow
    serial_number: str | None = None  # of its microscope, for files that name none


class Summary(NamedTuple):
    """What an experiment's recordings say, at a glance."""

    instrument: str | None = None
    operator: str | None = None
    objective: str | None = None
    acquired_at: datetime | None = None
    wavelengths_nm: str | None = None


class Basis(StrEnum):
    """What a verdict rests on."""

    STRUCTURE = "structure"
    EVERY_BYTE = "every_byte"


class Experiment(NamedTuple):
    id: int
    root_id: int
    path: str
    format: str
    is_folder: bool
    first_seen_at: datetime
    changed_at: datetime
    file_name: str  # a lone file's own; empty for a folder, which may be called anything
    state: State = State.ARRIVING
    verdict: State | None = None  # the last one
    version: int = 0
    size_bytes: int = 0
    acquisition_id: int | None = None
    waiting_for: str | None = None
    checked_at: datetime | None = None
    gone_at: datetime | None = None
    held_at: datetime | None = None
    due_until: datetime | None = None  # till then another time point or slice may come

    stamp: int | None = None  # sizes, mtimes and ctimes
    signature: int | None = None  # sizes and mtimes
    shape: int | None = None  # the content's names and sizes, as of this version
    holds_more: bool = False
    being_wiped: bool = False  # it has lost only what a whole twin has

    content_key: str | None = None  # this version's content, once every byte has been read
    content_sha256: str | None = None  # all files, while each is known to have its right bytes
    inodes: int | None = None
    scrubbed_at: datetime | None = None
    scrub_error: str | None = None
    rehash: bool = False  # a file that has a checksum has been touched, or one could not be read
    basis: Basis = Basis.STRUCTURE
    read_soon: bool = False  # a growing run has new images, or a flaw may have come or gone

    trouble: int | None = None  # what is wrong, in a form that is equal for one damage in two copies
    told: State | None = None  # the state that people last heard of, until they hear that it is over
    told_at: datetime | None = None  # when they heard of the present trouble
    acknowledged_at: datetime | None = None
    acknowledgement: str | None = None

    instrument: str | None = None
    operator: str | None = None
    objective: str | None = None
    acquired_at: datetime | None = None
    wavelengths_nm: str | None = None
    group_name: str | None = None

    @property
    def when_displaced(self) -> str:
        """What its path gains when another acquisition takes that, since a path names one row."""
        return f" (replaced, {self.id})"

    @property
    def real_path(self) -> str:
        return self.path.removesuffix(self.when_displaced)


class File(NamedTuple):
    path: str
    size_bytes: int
    mtime_ns: int
    ctime_ns: int
    role: Role
    sha256: str | None = None  # the bytes that are held to be right, if they have this size
    hashed_at: datetime | None = None
    found_sha256: str | None = None  # the wrong ones that it has instead
    verified_at: datetime | None = None  # None from any touch until the next full read
    inode: int | None = None
    # Since the last full read, its size or mtime has moved; before the first, anything has.
    rewritten: bool = False
    flaws: tuple[Finding, ...] | None = None  # None until a full read has examined it

    @property
    def stat(self) -> FileStat:
        return FileStat(self.path, self.size_bytes, self.mtime_ns, self.ctime_ns)


class Image(NamedTuple):
    """A recording, as far as the rules care."""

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
    def of(cls, recording: Recording) -> Image:
        return cls._make(_IMAGE_FIELDS(recording))


_IMAGE_FIELDS = attrgetter(*Image._fields)


class Reason(StrEnum):
    """Why a file has these bytes."""

    FIRST = "first"
    DOUBTED = "doubted"  # its first, but it looked damaged, so a repair may replace them
    UNCHECKED = "unchecked"  # its first, taken after a touch that no reader had looked at
    REPAIRED = "repaired"
    GREW = "grew"
    EDITED = "edited"
    OVERWRITTEN = "overwritten"  # edited on storage
    ACCEPTED = "accepted"
    MISMATCH = "mismatch"  # the only ones that are not held to be right


class Checksum(NamedTuple):
    id: int | None  # None until it is stored
    path: str
    sha256: str
    size_bytes: int
    reason: Reason
    hashed_at: datetime
    settings: int | None = None  # a digest of the metadata in the file
    # What rises as a run grows: an image's planes, or for metadata its images' bytes.
    extent: int | None = None


class JobState(StrEnum):
    QUEUED = "queued"
    RUNNING = "running"
    DONE = "done"
    FAILED = "failed"
    CANCELLED = "cancelled"


JOB_KINDS = {OutputFormat.ZARR: "convert", OutputFormat.TIFF: "convert-tiff"}
SCRUB = "scrub"  # the one kind that makes nothing


class Holdup(StrEnum):
    """What a job waits for, through no fault of its own."""

    ROOT = "root"
    ROOM = "room"
    OUTPUT = "output"
    SLURM = "slurm"
    TURN = "turn"  # in Slurm's queue
    NEVER = "never"  # there too, but it asks for more than the cluster allows


class Job(NamedTuple):
    id: int | None
    version: int
    priority: int
    created_at: datetime
    not_before: datetime
    kind: str = "convert"
    state: JobState = JobState.QUEUED
    attempts: int = 0
    started_at: datetime | None = None
    finished_at: datetime | None = None
    content_key: str | None = None
    output_path: str | None = None
    error: str | None = None
    cancelled_by: str | None = None
    owner: str | None = None
    lease_until: datetime | None = None
    handle: str | None = None  # how an executor finds it again after a restart
    output_id: int | None = None  # what it has made, or is to make again
    holdup: Holdup | None = None  # it lasts through the next attempt
    waiting_for: str | None = None
    held_since: datetime | None = None
    holdup_told: Holdup | None = None  # the last that people have heard of

    @property
    def makes(self) -> OutputFormat:
        return next(format for format, kind in JOB_KINDS.items() if kind == self.kind)


class OutputState(StrEnum):
    INTACT = "intact"
    DAMAGED = "damaged"
    GONE = "gone"


class Layout(StrEnum):
    CURRENT = "current"
    OUTDATED = "outdated"  # today's converter would place or time its images otherwise
    SUPERSEDED = "superseded"  # nobody is to be sent here any more, and it is not made again


class Output(NamedTuple):
    id: int
    root_id: int  # whose people hear of its loss
    path: str
    format: OutputFormat
    made_at: datetime
    content_key: str | None = None
    state: OutputState = OutputState.INTACT
    layout: Layout = Layout.CURRENT
    size_bytes: int | None = None  # None until its files have checksums
    scrubbed_at: datetime | None = None
    problem: str | None = None
    lost_at: datetime | None = None


class Trouble(NamedTuple):
    """A file of a growing run that looks damaged."""

    path: str
    stamp: int
    since: datetime
    findings: tuple[Finding, ...]


class Run(NamedTuple):
    """An experiment folder's growth."""

    taken: int = 0
    planned: int | None = None
    interval_s: float | None = None
    last_at: datetime | None = None
    images: int = 0
    size_bytes: int = 0
    free_bytes: int | None = None
    total_bytes: int | None = None

    watched_since: datetime | None = None
    taken_then: int = 0
    size_then: int = 0
    grew_at: datetime | None = None
    on_pace: bool = False  # we have seen its time points come as planned
    live_until: datetime | None = None

    troubles: tuple[Trouble, ...] = ()
    told: tuple[str, ...] = ()
    check_at: datetime | None = None


class Entry(NamedTuple):
    """A line of history."""

    happened_at: datetime
    kind: str
    detail: str | None


class Alert(NamedTuple):
    root_id: int
    experiment_id: int | None
    kind: str
    created_at: datetime
    details: Mapping[str, Any]
    group_name: str | None = None


class Copy(NamedTuple):
    """One experiment, with all that is known of it."""

    root: Root
    experiment: Experiment
    files: tuple[File, ...] = ()
    images: tuple[Image, ...] = ()
    checksums: tuple[Checksum, ...] = ()  # the oldest first
    findings: tuple[Finding, ...] = ()  # the open ones
    jobs: tuple[Job, ...] = ()  # the conversions
    run: Run | None = None
    history: tuple[Entry, ...] = ()  # only what a decision adds
    alerts: tuple[Alert, ...] = ()  # likewise

    @property
    def id(self) -> int:
        return self.experiment.id

    @property
    def place(self) -> str:
        path = self.experiment.real_path
        return self.root.path if path == "." else f"{self.root.path.rstrip('/')}/{path}"

    @property
    def folder(self) -> str:
        """What its files' paths start from."""
        return self.place if self.experiment.is_folder else self.place.rpartition("/")[0]

    @property
    def name(self) -> str:
        return composed(self.place.rpartition("/")[2])

    @property
    def content(self) -> list[File]:
        return [file for file in self.files if file.role is not Role.OTHER]

    @property
    def listing(self) -> Listing:
        known = self.experiment
        return Listing(known.path, known.format, known.is_folder, tuple(file.stat for file in self.files))

    @property
    def marks(self) -> set[int]:
        return {image.mark for image in self.images if image.mark is not None}

    @property
    def problems(self) -> list[Finding]:
        return [finding for finding in self.findings if finding.severity is not NOTE]

    @property
    def is_present(self) -> bool:
        return self.experiment.gone_at is None

    @property
    def is_watched(self) -> bool:
        """If not, nothing would tell us of its loss, so it counts for nothing."""
        return self.root.state not in HAS_LEFT

    @property
    def may_be_there(self) -> bool:
        """A root that is away still has its data, but not one that was found empty on its usual disk."""
        return self.is_present and self.is_watched and self.root.reason != EMPTY

    @property
    def can_keep(self) -> bool:
        """Whether it can make up for another's loss. If it has broken since, its next verdict will say so."""
        return self.may_be_there and self.experiment.verdict in WHOLE and not self.experiment.scrub_error

    @property
    def is_judged(self) -> bool:
        """Whether its verdict is about the files as they were last seen."""
        return self.is_present and self.experiment.state is self.experiment.verdict

    def with_(self, **columns: Any) -> Copy:
        return self._replace(experiment=self.experiment._replace(**columns))

    def noting(self, now: datetime, kind: str, detail: str | None = None) -> Copy:
        return self._replace(history=(*self.history, Entry(now, kind, detail)))

    def alerting(self, now: datetime, kind: str, **details: Any) -> Copy:
        known = self.experiment
        texts = {"path": known.real_path, "instrument": known.instrument, "operator": known.operator}
        about = {name: text and storable(text) for name, text in texts.items()}
        return self._replace(
            alerts=(*self.alerts, Alert(self.root.id, self.id, kind, now, about | details, known.group_name))
        )
