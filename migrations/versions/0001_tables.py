"""The tables."""

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects.postgresql import JSONB

revision = "0001"
down_revision = None

ID = sa.BigInteger().with_variant(sa.Integer, "sqlite")
JSON = sa.JSON().with_variant(JSONB, "postgresql")
MOMENT = sa.DateTime(timezone=True)


def upgrade() -> None:
    op.create_table(
        "roots",
        sa.Column("id", ID, nullable=False),
        sa.Column("name", sa.Text, nullable=False),
        sa.Column("path", sa.Text, nullable=False),
        sa.Column("state", sa.Text, nullable=False),
        sa.Column("reason", sa.Text),
        sa.Column("unreadable", sa.Text),
        sa.Column("storage", sa.Boolean, nullable=False),
        sa.Column("mode", sa.Text),
        sa.Column("timezone", sa.Text),
        sa.Column("scanned_at", MOMENT),
        sa.Column("ignore_patterns", sa.Text),
        sa.Column("mounts", sa.Text),
        sa.Column("owner", sa.Text),
        sa.Column("lease_until", MOMENT),
        sa.PrimaryKeyConstraint("id", name="pk_roots"),
        sa.UniqueConstraint("name", name="uq_roots_name"),
        sa.UniqueConstraint("path", name="uq_roots_path"),
    )
    op.create_table(
        "experiments",
        sa.Column("id", ID, nullable=False),
        sa.Column("root_id", ID, _owner("experiments", "root"), nullable=False),
        sa.Column("path", sa.Text, nullable=False),
        sa.Column("format", sa.Text, nullable=False),
        sa.Column("state", sa.Text, nullable=False),
        sa.Column("size_bytes", sa.BigInteger, nullable=False),
        sa.Column("is_folder", sa.Boolean, nullable=False),
        sa.Column("version", sa.Integer, nullable=False),
        sa.Column("instrument", sa.Text),
        sa.Column("operator", sa.Text),
        sa.Column("objective", sa.Text),
        sa.Column("wavelengths_nm", sa.Text),
        sa.Column("acquired_at", MOMENT),
        sa.Column("first_seen_at", MOMENT, nullable=False),
        sa.Column("changed_at", MOMENT, nullable=False),
        sa.Column("checked_at", MOMENT),
        sa.Column("gone_at", MOMENT),
        sa.Column("held_at", MOMENT),
        sa.Column("acknowledged_at", MOMENT),
        sa.Column("scrubbed_at", MOMENT),
        sa.Column("waiting_for", sa.Text),
        sa.Column("acknowledgement", sa.Text),
        sa.Column("scrub_error", sa.Text),
        sa.Column("verdict", sa.Text),
        sa.Column("content_sha256", sa.Text),
        sa.Column("stamp", sa.BigInteger),
        sa.Column("signature", sa.BigInteger),
        sa.Column("inodes", sa.BigInteger),
        sa.PrimaryKeyConstraint("id", name="pk_experiments"),
        sa.UniqueConstraint("root_id", "path", name="uq_experiments_root_id_path"),
    )
    op.create_index("ix_experiments_acquired_at_size_bytes", "experiments", ["acquired_at", "size_bytes"])
    op.create_index("ix_experiments_changed_at", "experiments", ["changed_at"])
    op.create_index(
        "ix_experiments_content",
        "experiments",
        ["content_sha256", "state", "root_id", "inodes", "gone_at", "size_bytes"],
        **_where("content_sha256 IS NOT NULL"),
    )
    op.create_index(
        "ix_experiments_gone", "experiments", ["root_id", "gone_at"], **_where("gone_at IS NOT NULL")
    )
    op.create_index("ix_experiments_instrument", "experiments", ["instrument"])
    op.create_index("ix_experiments_objective", "experiments", ["objective"])
    op.create_index("ix_experiments_operator", "experiments", ["operator"])
    op.create_index("ix_experiments_root_id_scrubbed_at", "experiments", ["root_id", "scrubbed_at"])
    op.create_index("ix_experiments_signature", "experiments", ["signature"])
    op.create_index(
        "ix_experiments_state",
        "experiments",
        ["state", "root_id", "size_bytes", "format", "wavelengths_nm", "acquired_at"],
    )
    op.create_index("ix_experiments_wavelengths_nm", "experiments", ["wavelengths_nm"])
    op.create_table(
        "files",
        sa.Column("experiment_id", ID, _owner("files", "experiment"), nullable=False),
        sa.Column("path", sa.Text, nullable=False),
        sa.Column("size_bytes", sa.BigInteger, nullable=False),
        sa.Column("mtime_ns", sa.BigInteger, nullable=False),
        sa.Column("ctime_ns", sa.BigInteger, nullable=False),
        sa.Column("sha256", sa.Text),
        sa.Column("found_sha256", sa.Text),
        sa.Column("hashed_at", MOMENT),
        sa.Column("verified_at", MOMENT),
        sa.PrimaryKeyConstraint("experiment_id", "path", name="pk_files"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "recordings",
        sa.Column("id", ID, nullable=False),
        sa.Column("experiment_id", ID, _owner("recordings", "experiment"), nullable=False),
        sa.Column("path", sa.Text, nullable=False),
        sa.Column("name", sa.Text, nullable=False),
        sa.Column("kind", sa.Text, nullable=False),
        sa.Column("acquired_at", MOMENT),
        sa.Column("instrument", sa.Text),
        sa.Column("operator", sa.Text),
        sa.Column("objective", sa.Text),
        sa.Column("size_x", sa.BigInteger),
        sa.Column("size_y", sa.BigInteger),
        sa.Column("size_z", sa.BigInteger),
        sa.Column("size_c", sa.BigInteger),
        sa.Column("size_t", sa.BigInteger),
        sa.Column("size_p", sa.BigInteger),
        sa.Column("size_m", sa.BigInteger),
        sa.Column("dtype", sa.Text),
        sa.Column("voxel_x_um", sa.Double),
        sa.Column("voxel_y_um", sa.Double),
        sa.Column("voxel_z_um", sa.Double),
        sa.Column("time_point", sa.Text),
        sa.Column("view", sa.Text),
        sa.Column("digest", sa.BigInteger, nullable=False),
        sa.Column("metadata", JSON, nullable=False),
        sa.PrimaryKeyConstraint("id", name="pk_recordings"),
    )
    op.create_index("ix_recordings_acquired_at", "recordings", ["acquired_at"])
    op.create_index("ix_recordings_experiment_id", "recordings", ["experiment_id"])
    op.create_index("ix_recordings_instrument_acquired_at", "recordings", ["instrument", "acquired_at"])
    op.create_table(
        "tracks",
        sa.Column("id", ID, nullable=False),
        sa.Column("recording_id", ID, _owner("tracks", "recording"), nullable=False),
        sa.Column("position", sa.Integer, nullable=False),
        sa.Column("name", sa.Text),
        sa.Column("in_use", sa.Boolean, nullable=False),
        sa.Column("kind", sa.Text, nullable=False),
        sa.Column("pixel_time_us", sa.Double),
        sa.Column("beam_splitters", sa.Text),
        sa.PrimaryKeyConstraint("id", name="pk_tracks"),
    )
    op.create_index("ix_tracks_recording_id", "tracks", ["recording_id"])
    op.create_table(
        "lasers",
        sa.Column("recording_id", ID, _owner("lasers", "recording"), nullable=False),
        sa.Column("position", sa.Integer, nullable=False),
        sa.Column("name", sa.Text),
        sa.Column("power_mw", sa.Double),
        sa.Column("in_use", sa.Boolean),
        sa.PrimaryKeyConstraint("recording_id", "position", name="pk_lasers"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "illuminations",
        sa.Column("recording_id", ID, _owner("illuminations", "recording"), nullable=False),
        sa.Column("position", sa.Integer, nullable=False),
        sa.Column("track_id", ID),
        sa.Column("name", sa.Text),
        sa.Column("wavelength_nm", sa.Double),
        sa.Column("in_use", sa.Boolean),
        sa.Column("power_percent", sa.Double),
        sa.Column("power_mw", sa.Double),
        sa.PrimaryKeyConstraint("recording_id", "position", name="pk_illuminations"),
        sqlite_with_rowid=False,
    )
    op.create_index("ix_illuminations_wavelength_nm", "illuminations", ["wavelength_nm"])
    op.create_table(
        "channels",
        sa.Column("recording_id", ID, _owner("channels", "recording"), nullable=False),
        sa.Column("position", sa.Integer, nullable=False),
        sa.Column("track_id", ID),
        sa.Column("name", sa.Text),
        sa.Column("dtype", sa.Text),
        sa.Column("bits", sa.Integer),
        sa.Column("detector", sa.Text),
        sa.Column("gain", sa.Double),
        sa.Column("pinhole_um", sa.Double),
        sa.Column("filter", sa.Text),
        sa.Column("dye", sa.Text),
        sa.Column("emission_min_nm", sa.Double),
        sa.Column("emission_max_nm", sa.Double),
        sa.Column("exposure_ms", sa.Double),
        sa.Column("colour", sa.Text),
        sa.PrimaryKeyConstraint("recording_id", "position", name="pk_channels"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "stage_positions",
        sa.Column("recording_id", ID, _owner("stage_positions", "recording"), nullable=False),
        sa.Column("position", sa.Integer, nullable=False),
        sa.Column("name", sa.Text),
        sa.Column("x_um", sa.Double),
        sa.Column("y_um", sa.Double),
        sa.Column("z_um", sa.Double),
        sa.Column("rotation_deg", sa.Double),
        sa.Column("end_x_um", sa.Double),
        sa.Column("end_y_um", sa.Double),
        sa.Column("end_z_um", sa.Double),
        sa.Column("end_rotation_deg", sa.Double),
        sa.PrimaryKeyConstraint("recording_id", "position", name="pk_stage_positions"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "time_stamps",
        sa.Column("recording_id", ID, _owner("time_stamps", "recording"), nullable=False),
        sa.Column("position", sa.Integer, nullable=False),
        sa.Column("elapsed_s", sa.Double),
        sa.Column("taken_at", MOMENT),
        sa.PrimaryKeyConstraint("recording_id", "position", name="pk_time_stamps"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "events",
        sa.Column("recording_id", ID, _owner("events", "recording"), nullable=False),
        sa.Column("position", sa.Integer, nullable=False),
        sa.Column("elapsed_s", sa.Double),
        sa.Column("kind", sa.Text, nullable=False),
        sa.Column("description", sa.Text),
        sa.PrimaryKeyConstraint("recording_id", "position", name="pk_events"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "links",
        sa.Column("id", ID, nullable=False),
        sa.Column("experiment_id", ID, _owner("links", "experiment"), nullable=False),
        sa.Column("source", sa.Text, nullable=False),
        sa.Column("target", sa.Text, nullable=False),
        sa.Column("state", sa.Text, nullable=False),
        sa.PrimaryKeyConstraint("id", name="pk_links"),
    )
    op.create_index("ix_links_experiment_id", "links", ["experiment_id"])
    op.create_table(
        "findings",
        sa.Column("id", ID, nullable=False),
        sa.Column("experiment_id", ID, _owner("findings", "experiment"), nullable=False),
        sa.Column("code", sa.Text, nullable=False),
        sa.Column("severity", sa.Text, nullable=False),
        sa.Column("path", sa.Text, nullable=False),
        sa.Column("message", sa.Text, nullable=False),
        sa.Column("first_seen_at", MOMENT, nullable=False),
        sa.Column("resolved_at", MOMENT),
        sa.PrimaryKeyConstraint("id", name="pk_findings"),
    )
    op.create_index("ix_findings_experiment_id", "findings", ["experiment_id"])
    op.create_index(
        "ix_findings_open", "findings", ["code", "experiment_id"], **_where("resolved_at IS NULL")
    )
    op.create_table(
        "history",
        sa.Column("id", ID, nullable=False),
        sa.Column("experiment_id", ID, _owner("history", "experiment"), nullable=False),
        sa.Column("happened_at", MOMENT, nullable=False),
        sa.Column("kind", sa.Text, nullable=False),
        sa.Column("detail", sa.Text),
        sa.PrimaryKeyConstraint("id", name="pk_history"),
    )
    op.create_index("ix_history_experiment_id", "history", ["experiment_id"])
    op.create_table(
        "jobs",
        sa.Column("id", ID, nullable=False),
        sa.Column("experiment_id", ID, _owner("jobs", "experiment"), nullable=False),
        sa.Column("kind", sa.Text, nullable=False),
        sa.Column("state", sa.Text, nullable=False),
        sa.Column("version", sa.Integer, nullable=False),
        sa.Column("priority", sa.Integer, nullable=False),
        sa.Column("attempts", sa.Integer, nullable=False),
        sa.Column("created_at", MOMENT, nullable=False),
        sa.Column("not_before", MOMENT, nullable=False),
        sa.Column("started_at", MOMENT),
        sa.Column("finished_at", MOMENT),
        sa.Column("lease_until", MOMENT),
        sa.Column("output_path", sa.Text),
        sa.Column("error", sa.Text),
        sa.Column("cancelled_by", sa.Text),
        sa.Column("owner", sa.Text),
        sa.Column("handle", sa.Text),
        sa.Column("log", sa.Text),
        sa.PrimaryKeyConstraint("id", name="pk_jobs"),
    )
    op.create_index("ix_jobs_experiment_id", "jobs", ["experiment_id"])
    op.create_index("ix_jobs_state_priority_id", "jobs", ["state", "priority", "id"])
    op.create_index(
        "uq_jobs_live",
        "jobs",
        ["experiment_id", "version", "kind"],
        unique=True,
        **_where("state IN ('queued', 'running')"),
    )
    op.create_table(
        "alerts",
        sa.Column("id", ID, nullable=False),
        sa.Column("root_id", ID, _owner("alerts", "root"), nullable=False),
        sa.Column("experiment_id", ID, _owner("alerts", "experiment")),
        sa.Column("kind", sa.Text, nullable=False),
        sa.Column("created_at", MOMENT, nullable=False),
        sa.Column("delivered_at", MOMENT),
        sa.Column("silenced_at", MOMENT),
        sa.Column("attempts", sa.Integer, nullable=False),
        sa.Column("error", sa.Text),
        sa.Column("reached", sa.Text, nullable=False),
        sa.Column("details", JSON, nullable=False),
        sa.PrimaryKeyConstraint("id", name="pk_alerts"),
    )
    op.create_index("ix_alerts_experiment_id", "alerts", ["experiment_id"])
    op.create_index(
        "ix_alerts_waiting",
        "alerts",
        ["root_id", "id"],
        **_where("delivered_at IS NULL AND silenced_at IS NULL"),
    )
    op.create_table(
        "memos",
        sa.Column("experiment_id", ID, _owner("memos", "experiment"), nullable=False),
        sa.Column("path", sa.Text, nullable=False),
        sa.Column("memo", sa.Text, nullable=False),
        sa.PrimaryKeyConstraint("experiment_id", "path", name="pk_memos"),
    )
    op.create_table(
        "previews",
        sa.Column("experiment_id", ID, _owner("previews", "experiment"), nullable=False, autoincrement=False),
        sa.Column("version", sa.Integer, nullable=False),
        sa.Column("jpeg", sa.LargeBinary),
        sa.PrimaryKeyConstraint("experiment_id", name="pk_previews"),
    )
    op.create_table(
        "passed_over",
        sa.Column("root_id", ID, _owner("passed_over", "root"), nullable=False),
        sa.Column("path", sa.Text, nullable=False),
        sa.Column("stamp", sa.BigInteger, nullable=False),
        sa.PrimaryKeyConstraint("root_id", "path", name="pk_passed_over"),
        sqlite_with_rowid=False,
    )


def _owner(table: str, owner: str) -> sa.ForeignKey:
    return sa.ForeignKey(f"{owner}s.id", ondelete="CASCADE", name=f"fk_{table}_{owner}_id")


def _where(condition: str) -> dict[str, sa.TextClause]:
    return {"sqlite_where": sa.text(condition), "postgresql_where": sa.text(condition)}
