"""The tables as they are today. `docs/catalogue.md` explains them; `migrations/` builds them.

On PostgreSQL a key with a path in it is kept by the path's MD5, so that it can be of any length, and such
a table's primary key is a column `row_id`. Each database also has a text index of its own kind,
`profile_words`.
"""

from __future__ import annotations

from typing import Any

from sqlalchemy import (
    JSON,
    BigInteger,
    Boolean,
    Column,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    UniqueConstraint,
    false,
    text,
)
from sqlalchemy.dialects.postgresql import JSONB

from ingestd.catalogue.db.types import (
    Big,
    Choice,
    FilePath,
    Findings,
    Id,
    Label,
    Moment,
    Prose,
    Real,
    Texts,
    Troubles,
    VolumeText,
)
from ingestd.findings import Severity
from ingestd.lifecycle.facts import (
    Basis,
    Excuse,
    Fate,
    Holdup,
    IncidentKind,
    JobState,
    Layout,
    OutputState,
    Reason,
    RootState,
)
from ingestd.model import OutputFormat, Role, State

metadata = MetaData(
    naming_convention={
        "ix": "ix_%(table_name)s_%(column_0_N_name)s",
        "uq": "uq_%(table_name)s_%(column_0_N_name)s",
        "fk": "fk_%(table_name)s_%(column_0_name)s",
        "pk": "pk_%(table_name)s",
    }
)
Json = JSON().with_variant(JSONB, "postgresql")


def _id() -> Column[int]:
    return Column("id", Id, primary_key=True)


def _owner(table: str, nullable: bool = False, **options: Any) -> Column[int]:
    key = ForeignKey(f"{table}s.id", ondelete="CASCADE")
    return Column(f"{table}_id", Id, key, nullable=nullable, autoincrement=False, **options)


def _required(kind: Any, *names: str) -> list[Column[Any]]:
    return [Column(name, kind, nullable=False) for name in names]


def _optional(kind: Any, *names: str) -> list[Column[Any]]:
    return [Column(name, kind) for name in names]


def _flags(*names: str) -> list[Column[bool]]:
    return [Column(name, Boolean, nullable=False, server_default=false()) for name in names]


def _where(condition: str) -> dict[str, Any]:
    return {"sqlite_where": text(condition), "postgresql_where": text(condition)}


def _part_of_recording(name: str, *columns: Any) -> Table:
    position = Column("position", Integer, primary_key=True, autoincrement=False)
    return Table(
        name, metadata, _owner("recording", primary_key=True), position, *columns, sqlite_with_rowid=False
    )


roots = Table(
    "roots",
    metadata,
    _id(),
    Column("name", FilePath, nullable=False, unique=True),
    Column("path", FilePath, nullable=False, unique=True),
    *_required(Choice(RootState), "state"),
    *_optional(Prose, "reason", "unreadable"),
    *_required(Boolean, "storage"),
    *_optional(Text, "mode", "timezone"),
    *_optional(Moment, "scanned_at"),
    *_optional(Texts, "ignore_patterns", "mounts", "unmounted"),
    *_optional(FilePath, "origin"),
    *_optional(VolumeText, "volume"),
    *_optional(BigInteger, "inode"),
    *_optional(Text, "owner"),
    *_optional(Moment, "lease_until", "offline_since"),
    *_optional(BigInteger, "grouped_by"),
    *_optional(Label, "serial_number"),
    *_flags("trust_mount"),
    *_optional(Prose, "distrust"),
    *_optional(Big, "free_bytes"),
)

acquisitions = Table("acquisitions", metadata, _id(), *_required(Moment, "first_seen_at"))

marks = Table(
    "marks",
    metadata,
    Column("mark", BigInteger, primary_key=True, autoincrement=False),
    *_required(Id, "acquisition_id"),
    sqlite_with_rowid=False,
)

experiments = Table(
    "experiments",
    metadata,
    _id(),
    _owner("root"),
    *_required(FilePath, "path"),
    *_required(Text, "format"),
    *_required(Choice(State), "state"),
    *_required(Big, "size_bytes"),
    *_required(Boolean, "is_folder"),
    *_required(Integer, "version"),
    *_optional(Label, "instrument", "operator", "objective", "wavelengths_nm", "group_name"),
    *_optional(Moment, "acquired_at"),
    *_required(Moment, "first_seen_at", "changed_at"),
    *_optional(Moment, "checked_at", "gone_at", "held_at", "acknowledged_at", "scrubbed_at"),
    *_optional(Prose, "waiting_for", "acknowledgement", "scrub_error"),
    *_optional(Choice(State), "verdict"),
    *_optional(Choice(Excuse), "excuse"),
    *_optional(Text, "content_sha256", "content_key"),
    *_optional(BigInteger, "stamp", "signature", "inodes", "shape"),
    *_optional(Id, "acquisition_id"),
    Column("file_name", FilePath, nullable=False, server_default=""),
    *_optional(Moment, "due_until"),
    *_flags("holds_more", "rehash", "read_soon"),
    Column("basis", Choice(Basis), nullable=False, server_default="structure"),
    UniqueConstraint("root_id", "path"),
    Index(
        "ix_experiments_state", "state", "root_id", "size_bytes", "format", "wavelengths_nm", "acquired_at"
    ),
    Index("ix_experiments_acquired", "acquired_at", "size_bytes", "acquisition_id"),
    # A search for a common word passes over all rows, and this is a tenth of the table.
    Index(
        "ix_experiments_listed",
        *("id", "acquisition_id", "acquired_at", "size_bytes", "state", "format", "wavelengths_nm"),
    ),
    Index(None, "changed_at"),
    Index(None, "instrument"),
    Index(None, "operator"),
    Index(None, "objective"),
    Index(None, "wavelengths_nm"),
    Index(None, "group_name"),
    Index(None, "signature"),
    Index(None, "root_id", "scrubbed_at"),
    Index(
        "ix_experiments_content",
        *("content_sha256", "state", "root_id", "inodes", "gone_at", "size_bytes"),
        **_where("content_sha256 IS NOT NULL"),
    ),
    Index("ix_experiments_gone", "root_id", "gone_at", **_where("gone_at IS NOT NULL")),
    Index("ix_experiments_twins", "acquisition_id", "root_id", "gone_at", "file_name"),
    Index("ix_experiments_equals", "content_key", "root_id", "gone_at", **_where("content_key IS NOT NULL")),
    Index(
        "ix_experiments_namesakes",
        "acquisition_id",
        "file_name",
        "content_key",
        **_where("content_key IS NOT NULL"),
    ),
    Index(None, "file_name"),
    Index("ix_experiments_wiped", "root_id", "state", **_where("excuse IN ('wiped', 'archived')")),
    Index("ix_experiments_unreadable", "root_id", **_where("scrub_error IS NOT NULL")),
    Index("ix_experiments_rehash", "root_id", **_where("rehash")),
    Index("ix_experiments_read_soon", "root_id", **_where("read_soon")),
)

profiles = Table(
    "profiles",
    metadata,
    _owner("experiment", primary_key=True),
    *_required(Prose, "words"),
    *_required(Big, "size_z", "size_c", "size_t", "size_p"),
    *_required(Boolean, "is_tiled"),
    *_optional(Big, "size_x", "size_y"),
    *_optional(Label, "serial_number"),
    *_optional(Real, "duration_s"),
    *_optional(Moment, "began_at"),
)

runs = Table(
    "runs",
    metadata,
    _owner("experiment", primary_key=True),
    *_required(Big, "taken", "images", "size_bytes", "taken_then", "size_then"),
    *_optional(Big, "planned", "free_bytes", "total_bytes"),
    *_optional(Real, "interval_s"),
    *_optional(Moment, "last_at", "watched_since", "grew_at", "live_until", "check_at"),
    *_required(Boolean, "on_pace"),
    *_required(Troubles, "troubles"),
    Index(None, "check_at"),
    Index(None, "live_until"),
)

files = Table(
    "files",
    metadata,
    _owner("experiment", primary_key=True),
    Column("path", FilePath, primary_key=True),
    *_required(Big, "size_bytes", "mtime_ns", "ctime_ns"),
    *_optional(Text, "sha256", "found_sha256"),
    *_optional(Moment, "hashed_at", "verified_at"),
    Column("role", Choice(Role), nullable=False, server_default="image"),
    *_optional(BigInteger, "inode"),
    *_flags("rewritten"),
    *_optional(FilePath, "other_spelling"),
    *_optional(Findings, "flaws"),
    *_optional(BigInteger, "slot"),
    *_flags("is_early", "is_primary", "stands_alone"),
    *_optional(Moment, "seen_at"),
    Index("ix_files_sha256", "sha256", "experiment_id", **_where("sha256 IS NOT NULL")),
    Index("ix_files_strays", "size_bytes", "mtime_ns", **_where("stands_alone AND slot IS NULL")),
    sqlite_with_rowid=False,
)

departed_files = Table(
    "departed_files",
    metadata,
    _id(),
    _owner("experiment", index=True),
    *_required(FilePath, "path"),
    *_optional(FilePath, "image"),
    *_required(Choice(Role), "role"),
    *_required(Big, "size_bytes", "mtime_ns"),
    *_optional(BigInteger, "slot"),
    *_required(Boolean, "is_primary", "stands_alone", "is_damaged"),
    *_optional(Text, "sha256"),
    *_required(Moment, "left_at"),
    *_required(Choice(Fate), "fate"),
    *_optional(Id, "holder_id"),
    Index("ix_departed_files_pending", "holder_id", "experiment_id", **_where("fate = 'pending'")),
    Index("ix_departed_files_lost", "left_at", **_where("fate = 'lost'")),
)

former_places = Table(
    "former_places",
    metadata,
    _id(),
    _owner("experiment", index=True),
    _owner("root"),
    *_required(FilePath, "path"),
)

checksums = Table(
    "checksums",
    metadata,
    _id(),
    _owner("experiment", index=True),
    *_required(FilePath, "path"),
    *_required(Text, "sha256"),
    *_required(Big, "size_bytes"),
    *_required(Choice(Reason), "reason"),
    *_required(Moment, "hashed_at"),
    *_optional(Big, "settings", "extent"),
)

recordings = Table(
    "recordings",
    metadata,
    _id(),
    _owner("experiment", index=True),
    *_required(FilePath, "path"),
    *_required(Prose, "name"),
    *_required(Text, "kind"),
    *_optional(Moment, "acquired_at"),
    *_optional(Label, "instrument", "operator", "objective"),
    *_optional(Big, "size_x", "size_y", "size_z", "size_c", "size_t", "size_p", "size_m"),
    *_optional(Text, "dtype"),
    *_optional(Real, "voxel_x_um", "voxel_y_um", "voxel_z_um"),
    *_optional(Label, "time_point", "view"),
    *_required(BigInteger, "digest"),
    *_required(Json, "metadata"),
    *_optional(BigInteger, "mark"),
    *_optional(Label, "serial_number", "immersion", "position_name", "image_id", "stack_scan_id"),
    *_optional(Prose, "description", "notes", "photo_manipulation"),
    *_optional(Real, "numerical_aperture", "magnification", "zoom", "duration_s"),
    *_optional(Big, "repetition"),
    Index(None, "mark", "experiment_id"),
    Index(None, "acquired_at"),
    Index(None, "instrument", "acquired_at"),
)

tracks = Table(
    "tracks",
    metadata,
    _id(),
    _owner("recording", index=True),
    *_required(Integer, "position"),
    *_optional(Prose, "name"),
    *_required(Boolean, "in_use"),
    *_required(Text, "kind"),
    *_optional(Real, "pixel_time_us"),
    *_optional(Prose, "beam_splitters"),
)

lasers = _part_of_recording(
    "lasers", *_optional(Prose, "name"), *_optional(Real, "power_mw"), *_optional(Boolean, "in_use")
)

illuminations = _part_of_recording(
    "illuminations",
    *_optional(Id, "track_id"),
    *_optional(Prose, "name"),
    *_optional(Real, "wavelength_nm"),
    *_optional(Boolean, "in_use"),
    *_optional(Real, "power_percent", "power_mw"),
    Index(None, "wavelength_nm"),
)

channels = _part_of_recording(
    "channels",
    *_optional(Id, "track_id"),
    *_optional(Prose, "name"),
    *_optional(Text, "dtype"),
    *_optional(Integer, "bits"),
    *_optional(Prose, "detector"),
    *_optional(Real, "gain", "pinhole_um"),
    *_optional(Prose, "filter", "dye", "label"),
    *_optional(
        Real, "emission_min_nm", "emission_max_nm", "exposure_ms", "background", "bright", "saturated_share"
    ),
    *_optional(Text, "colour"),
)

stage_positions = _part_of_recording(
    "stage_positions",
    *_optional(Prose, "name"),
    *_optional(
        Real, "x_um", "y_um", "z_um", "rotation_deg", "end_x_um", "end_y_um", "end_z_um", "end_rotation_deg"
    ),
)

time_stamps = _part_of_recording("time_stamps", *_optional(Real, "elapsed_s"), *_optional(Moment, "taken_at"))

events = _part_of_recording(
    "events", *_optional(Real, "elapsed_s"), *_required(Text, "kind"), *_optional(Prose, "description")
)

links = Table(
    "links",
    metadata,
    _id(),
    _owner("experiment", index=True),
    *_required(Prose, "source", "target"),
    *_required(Text, "state"),
)

findings = Table(
    "findings",
    metadata,
    _id(),
    _owner("experiment", index=True),
    *_required(Text, "code"),
    *_required(Choice(Severity), "severity"),
    *_required(Prose, "path", "message"),
    *_required(Moment, "first_seen_at"),
    *_optional(Moment, "resolved_at"),
    Index("ix_findings_open", "code", "experiment_id", **_where("resolved_at IS NULL")),
)

history = Table(
    "history",
    metadata,
    _id(),
    _owner("experiment", index=True),
    *_required(Moment, "happened_at"),
    *_required(Text, "kind"),
    *_optional(Prose, "detail"),
)

jobs = Table(
    "jobs",
    metadata,
    _id(),
    _owner("experiment", index=True),
    *_required(Text, "kind"),
    *_required(Choice(JobState), "state"),
    *_required(Integer, "version", "priority", "attempts"),
    *_required(Moment, "created_at", "not_before"),
    *_optional(Moment, "started_at", "finished_at", "lease_until"),
    *_optional(FilePath, "output_path"),
    *_optional(Prose, "error"),
    *_optional(Text, "cancelled_by", "owner", "handle", "content_key"),
    *_optional(Prose, "log", "waiting_for"),
    *_optional(Id, "output_id"),
    *_optional(Choice(Holdup), "holdup", "stuck_on"),
    *_optional(Moment, "held_since"),
    Index(
        "uq_jobs_live",
        "experiment_id",
        "version",
        "kind",
        unique=True,
        **_where("state IN ('queued', 'running')"),
    ),
    Index(None, "state", "priority", "id"),
    Index("ix_jobs_scrubs", "state", "priority", "id", **_where("kind = 'scrub'")),
    Index("ix_jobs_content", "content_key", "state", **_where("content_key IS NOT NULL")),
    Index("ix_jobs_output", "output_id", **_where("output_id IS NOT NULL")),
    Index("ix_jobs_held", "holdup", **_where("holdup IS NOT NULL")),
    Index("ix_jobs_stuck", "stuck_on", **_where("stuck_on IS NOT NULL")),
)

outputs = Table(
    "outputs",
    metadata,
    _id(),
    _owner("root"),
    *_required(FilePath, "path"),
    *_required(Choice(OutputFormat), "format"),
    *_required(Choice(OutputState), "state"),
    *_required(Choice(Layout), "layout"),
    *_optional(Text, "content_key"),
    *_optional(Prose, "problem"),
    *_optional(Big, "size_bytes"),
    *_required(Moment, "made_at"),
    *_optional(Moment, "scrubbed_at", "lost_at"),
    Index(None, "path", postgresql_using="hash"),  # a tree refuses long paths
    Index(None, "content_key"),
    Index(None, "scrubbed_at"),
    Index(None, "state", "layout"),
)

output_images = Table(
    "output_images",
    metadata,
    _owner("output", primary_key=True),
    Column("position", Integer, primary_key=True, autoincrement=False),
    *_required(Prose, "name"),
    *_required(FilePath, "path"),
    sqlite_with_rowid=False,
)

output_files = Table(
    "output_files",
    metadata,
    _owner("output", primary_key=True),
    Column("path", FilePath, primary_key=True),
    *_required(Big, "size_bytes"),
    *_required(Text, "sha256"),
    sqlite_with_rowid=False,
)

output_folders = Table(
    "output_folders", metadata, Column("path", FilePath, primary_key=True), *_required(VolumeText, "volume")
)

alerts = Table(
    "alerts",
    metadata,
    _id(),
    _owner("root"),
    _owner("experiment", nullable=True, index=True),
    *_required(Text, "kind"),
    *_required(Moment, "created_at"),
    *_optional(Moment, "delivered_at", "silenced_at"),
    *_required(Integer, "attempts"),
    *_optional(Prose, "error"),
    *_required(Text, "reached"),
    *_required(Json, "details"),
    *_optional(Label, "group_name"),
    Index("ix_alerts_waiting", "root_id", "id", **_where("delivered_at IS NULL AND silenced_at IS NULL")),
)

incidents = Table(
    "incidents",
    metadata,
    _id(),
    _owner("experiment", nullable=True, index=True),
    _owner("root", nullable=True),  # of those that concern no experiment
    *_required(Choice(IncidentKind), "kind"),
    *_required(Prose, "key", "cause"),
    *_optional(Prose, "path", "acknowledgement"),
    *_optional(Text, "code"),
    *_optional(Id, "job_id"),
    *_required(Moment, "opened_at"),
    *_optional(Moment, "told_at", "acknowledged_at", "ended_at", "closed_at"),
    Index("ix_incidents_open", "kind", "acknowledged_at", "experiment_id", **_where("ended_at IS NULL")),
)

memos = Table(
    "memos",
    metadata,
    _owner("experiment", primary_key=True),
    Column("path", FilePath, primary_key=True),
    *_required(Text, "memo"),
)

previews = Table(
    "previews",
    metadata,
    _owner("experiment", primary_key=True),
    *_required(Integer, "version"),
    *_optional(LargeBinary, "jpeg"),
)

passed_over = Table(
    "passed_over",
    metadata,
    _owner("root", primary_key=True),
    Column("path", FilePath, primary_key=True),
    *_required(BigInteger, "stamp"),
    sqlite_with_rowid=False,
)

other_folders = Table(
    "other_folders",
    metadata,
    _id(),
    _owner("root"),
    *_required(FilePath, "path"),
    *_required(BigInteger, "path_key"),
    *_optional(BigInteger, "stamp"),
    Index(None, "path_key"),
)

other_entries = Table(
    "other_entries",
    metadata,
    _id(),
    _owner("root"),
    _owner("other_folder", index=True),
    *_required(FilePath, "name"),
    *_required(Big, "size_bytes", "mtime_ns", "ctime_ns"),
    *_required(Moment, "seen_at"),
    *_optional(Text, "sha256", "found_sha256"),
    *_optional(Moment, "read_at", "gone_at"),
    *_optional(Prose, "error"),
    *_optional(BigInteger, "inode"),
    *_flags("rewritten"),
    *_optional(Choice(Fate), "fate"),
    Index("ix_other_entries_due", "root_id", "read_at", **_where("gone_at IS NULL")),
    Index("ix_other_entries_alike", "size_bytes", "name", **_where("gone_at IS NULL")),
    Index("ix_other_entries_sha256", "sha256", "root_id", **_where("sha256 IS NOT NULL")),
    Index("ix_other_entries_inode", "inode", **_where("sha256 IS NOT NULL")),
    Index("ix_other_entries_pending", "root_id", **_where("fate = 'pending'")),
)

receipts = Table(
    "receipts",
    metadata,
    _id(),
    _owner("root"),
    *_required(FilePath, "path"),
    *_required(BigInteger, "path_key", "inode"),
    *_required(Big, "size_bytes", "mtime_ns", "ctime_ns"),
    *_required(Text, "sha256"),
    *_required(Moment, "read_at"),
    *_optional(Findings, "flaws"),
    *_optional(FilePath, "experiment_path"),
    *_flags("is_written", "is_new", "is_taken"),
    Index(None, "path_key"),
    Index(None, "sha256"),
    Index(None, "size_bytes", "mtime_ns"),
    Index("ix_receipts_open", "root_id", "is_new", **_where("NOT is_taken")),
)

detours = Table(
    "detours",
    metadata,
    _id(),
    _owner("root"),
    *_required(FilePath, "path", "target"),
    *_required(Prose, "reason"),
    *_optional(Moment, "told_at"),
    *_required(Moment, "made_at"),
)

turns = Table(
    "turns",
    metadata,
    _owner("root", primary_key=True),
    *_optional(Text, "owner"),
    *_optional(Moment, "lease_until"),
    *_optional(Texts, "folders", "unfinished"),
)

archives = Table(
    "archives",
    metadata,
    _id(),
    _owner("root"),
    *_required(Prose, "label"),
    *_required(FilePath, "path"),
    *_required(Moment, "recorded_at"),
)

archived_files = Table(
    "archived_files",
    metadata,
    _id(),
    _owner("archive", index=True),
    *_required(FilePath, "path"),
    *_required(Big, "size_bytes"),
    *_required(Text, "sha256"),
    Index(None, "sha256"),
)

archived_experiments = Table(
    "archived_experiments",
    metadata,
    _owner("experiment", primary_key=True),
    _owner("archive", primary_key=True),
    *_optional(Text, "content_key"),
    Index(None, "content_key"),
)


def _view(name: str, **columns: Any) -> Table:
    return Table(name, MetaData(), *(Column(column, kind) for column, kind in columns.items()))


safe_to_delete = _view(
    "safe_to_delete",
    experiment_id=Id,
    root=FilePath,
    path=FilePath,
    size_bytes=BigInteger,
    copy_id=Id,
    copy_root=FilePath,
    copy_path=FilePath,
    copy_verified_at=Moment,
    scanned_at=Moment,
)


usage = _view(
    "usage",
    month=Text,
    instrument=Text,
    serial_number=Text,
    operator=Text,
    group_name=Text,
    acquisitions=Integer,
    hours=Real,
    size_bytes=BigInteger,
)
