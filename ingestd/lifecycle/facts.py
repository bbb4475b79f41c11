"""What is known. Each record's fields are the columns of its table, which `docs/catalogue.md` explains."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from datetime import datetime
from enum import StrEnum
from functools import cached_property, wraps
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from ingestd.findings import NOTE, Finding
from ingestd.model import FileStat, ImageFacts, Listing, OutputFormat, Role, State, Volume
from ingestd.text import composed, joined, parent, storable

if TYPE_CHECKING:  # the copier's workers load this module, and need no pydantic
    from ingestd.config import Config

WHOLE = (State.OK, State.SUSPECT)
TROUBLED = (State.BROKEN, State.SUSPECT, State.MISSING)
ARCHIVE_IDS = range(-(2**40), 0)  # under which archives stand in for experiments; other files have lower ones


class Context(NamedTuple):
    now: datetime
    config: Config
    at_once: bool = False  # as `ingestd scan` judges: nobody will be here later, so there is no grace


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
    offline_since: datetime | None = None
    grouped_by: int | None = None  # a digest of the groups and rules that its experiments follow
    serial_number: str | None = None  # of its microscope, for files that name none
    trust_mount: bool = False
    distrust: str | None = None  # why its mount vouches for nothing, unless `trust_mount` is set
    free_bytes: int | None = None  # at its last scan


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


class Excuse(StrEnum):
    """Why an experiment that has lost some or all of its files needs nobody's attention."""

    WIPED = "wiped"  # from a PC, and the files are kept elsewhere
    KEPT = "kept"  # it has left storage, and other storage has the files
    ARCHIVED = "archived"  # it has left storage, and an archive has the files
    HIDDEN = "hidden"  # it is still on its disk, but no longer watched
    CONFIRMED = "confirmed"  # by `ingestd confirm`


CLEARED_AWAY = (Excuse.WIPED, Excuse.ARCHIVED)  # these also excuse a copy of which a part is left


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

    stamp: int | None = None  # of sizes, mtimes and ctimes: a scan looks again when it changes
    signature: int | None = None  # of sizes and mtimes: it survives a move, and so finds the experiment again
    shape: int | None = None  # of the content's names and sizes: a new one is a new version
    holds_more: bool = False  # its folder has entries that scans leave out

    content_key: str | None = None  # of this version's content: experiments with one key share a store
    content_sha256: str | None = None  # of all files, while each is known to have its right bytes
    inodes: int | None = None  # by which the view `duplicates` counts hard links once
    scrubbed_at: datetime | None = None
    scrub_error: str | None = None
    rehash: bool = False  # a file that has a checksum has been touched, or one could not be read
    basis: Basis = Basis.STRUCTURE
    read_soon: bool = False  # a growing run has new images, or a flaw may have come or gone

    excuse: Excuse | None = None
    # These two follow from the excuse and the incidents, and are stored for people's queries.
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
    is_early: bool = False  # its checksum was taken while its run grew, and no verdict has come since
    slot: int | None = None  # these three are its `Part`
    is_primary: bool = False
    stands_alone: bool = False

    @property
    def stat(self) -> FileStat:
        return FileStat(self.path, self.size_bytes, self.mtime_ns, self.ctime_ns)


class Fate(StrEnum):
    """What has become of the bytes of a file that has left its place."""

    KEPT = "kept"
    PENDING = "pending"  # a root has yet to be searched, or a copy to be read
    LOST = "lost"


class Departed(NamedTuple):
    """A file that has left its experiment, with what is needed to know it elsewhere."""

    path: str
    image: str | None  # the path of the image that it was, or was a part of
    role: Role
    size_bytes: int
    mtime_ns: int
    slot: int | None
    is_primary: bool
    stands_alone: bool
    sha256: str | None
    is_damaged: bool
    left_at: datetime
    fate: Fate
    holder_id: int | None = None  # the experiment that keeps it, or is presumed to

    @property
    def is_archived(self) -> bool:
        return (self.holder_id or 0) in ARCHIVE_IDS

    @property
    def is_sought(self) -> bool:
        """Whether nothing stands for it so far, and it may still turn up."""
        return self.fate is Fate.PENDING and self.holder_id is None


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
    stuck_on: Holdup | None = None  # a holdup that needs a person, until the job gets past it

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

    @property
    def complaint(self) -> str:
        return f"{self.path} is {self.state}: {self.problem}"


class Trouble(NamedTuple):
    """A file of a growing run that looks damaged or unfinished."""

    path: str
    stamp: int
    since: datetime
    findings: tuple[Finding, ...]  # those that are told if the file stays as it is


class Growth(NamedTuple):
    """How an experiment folder has grown. It is a row of the table `runs`."""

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
    check_at: datetime | None = None


class IncidentKind(StrEnum):
    """Each is also the `kind` of the alert that tells of it."""

    BROKEN = "broken"
    SUSPECT = "suspect"
    MISSING = "missing"
    STALLED = "stalled"
    DARK = "dark"
    DISK = "disk"
    SCRUB_FAILED = "scrub_failed"
    JOB_FAILED = "job_failed"
    OUTPUT_LOST = "output_lost"
    OUTPUT_FULL = "output_full"
    OUTPUT_AWAY = "output_away"
    SLURM_DOWN = "slurm_down"
    JOB_STUCK = "job_stuck"
    OFFLINE = "offline"
    UNREADABLE = "unreadable"
    HELD = "held"
    FILE_DAMAGED = "file_damaged"
    UNCOPIED = "uncopied"
    COPY_STOPPED = "copy_stopped"
    COPY_FAILED = "copy_failed"
    # These raise no alert and have no row. They are seen when somebody asks, even if no daemon runs.
    UNMOUNTED = "unmounted"
    NEGLECTED = "neglected"
    UNDELIVERED = "undelivered"


class Incident(NamedTuple):
    """Something that a person must act on, and what people have been told of it."""

    id: int | None  # None until it is stored
    kind: IncidentKind
    key: str  # equal for one harm, also in two copies of an acquisition
    cause: str
    opened_at: datetime
    path: str | None = None  # the file, within the experiment
    code: str | None = None  # of its finding
    job_id: int | None = None
    told_at: datetime | None = None
    acknowledged_at: datetime | None = None
    acknowledgement: str | None = None
    ended_at: datetime | None = None  # the harm is over
    closed_at: datetime | None = None  # and nothing more is to be said of it, such as "repaired"


class FormerPlace(NamedTuple):
    """Where an experiment lay before it was moved."""

    root_id: int
    path: str


class HistoryLine(NamedTuple):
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


class _CopyFields(NamedTuple):
    root: Root
    experiment: Experiment
    files: tuple[File, ...] = ()
    images: tuple[ImageFacts, ...] = ()
    checksums: tuple[Checksum, ...] = ()  # the oldest first
    findings: tuple[Finding, ...] = ()  # the open ones
    jobs: tuple[Job, ...] = ()  # the conversions
    departed: tuple[Departed, ...] = ()
    incidents: tuple[Incident, ...] = ()  # those that are not closed
    run: Growth | None = None
    # These are never loaded. They hold only what a decision adds.
    history: tuple[HistoryLine, ...] = ()
    alerts: tuple[Alert, ...] = ()
    former_places: tuple[FormerPlace, ...] = ()


class Copy(_CopyFields):
    """One experiment, with all that is known of it."""

    @cached_property
    def worked_out(self) -> dict[object, Any]:
        """The answers that `once_per_copy` keeps."""
        return {}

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

    def below_root(self, path: str) -> str:
        """Where the file at this path in the experiment lies."""
        known = self.experiment
        return joined(known.real_path if known.is_folder else parent(known.real_path), path)

    @property
    def name(self) -> str:
        return composed(self.place.rpartition("/")[2])

    @property
    def content(self) -> list[File]:
        return [file for file in self.files if file.role is not Role.OTHER]

    @property
    def files_ever(self) -> list[File | Departed]:
        """Those that it has, and those that have left it."""
        return [*self.files, *self.departed]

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
    def is_a_stand_in(self) -> bool:
        """Whether it is no experiment, but an archive or an other file; see `custody.stand_ins`."""
        return self.id < 0

    @property
    def is_an_archive(self) -> bool:
        return self.id in ARCHIVE_IDS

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
    def is_being_wiped(self) -> bool:
        return self.is_present and self.experiment.excuse in CLEARED_AWAY

    @property
    def open_incidents(self) -> list[Incident]:
        return [incident for incident in self.incidents if incident.ended_at is None]

    @property
    def is_judged(self) -> bool:
        """Whether its verdict is about the files as they were last seen."""
        return self.is_present and self.experiment.state is self.experiment.verdict

    def with_(self, **columns: Any) -> Copy:
        return self._replace(experiment=self.experiment._replace(**columns))

    def noting(self, now: datetime, kind: str, detail: str | None = None) -> Copy:
        return self._replace(history=(*self.history, HistoryLine(now, kind, detail)))

    def alerting(self, now: datetime, kind: str, **details: Any) -> Copy:
        known = self.experiment
        texts = {"path": known.real_path, "instrument": known.instrument, "operator": known.operator}
        about = {name: text and storable(text) for name, text in texts.items()}
        return self._replace(
            alerts=(*self.alerts, Alert(self.root.id, self.id, kind, now, about | details, known.group_name))
        )


Answer = TypeVar("Answer")


def once_per_copy(question: Callable[[Copy], Answer]) -> Callable[[Copy], Answer]:
    """Keep the answer with the copy, which never changes. Thousands of lone images may ask about one run."""

    @wraps(question)
    def remembered(copy: Copy) -> Answer:
        if question not in copy.worked_out:
            copy.worked_out[question] = question(copy)
        answer: Answer = copy.worked_out[question]
        return answer

    return remembered
