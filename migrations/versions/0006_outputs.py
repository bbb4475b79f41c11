"""Outputs with their images and checksums, and jobs that wait."""

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"

ID = sa.BigInteger().with_variant(sa.Integer, "sqlite")
MOMENT = sa.DateTime(timezone=True)

# Only the built-in converter logs these words. Its stores were misplaced unless they held one plain image.
RELEASED_OUTPUTS = """
INSERT INTO outputs (root_id, path, format, content_key, state, layout, made_at)
SELECT min(e.root_id), j.output_path, 'ome-zarr', max(j.content_key), 'intact',
       CASE WHEN max(CASE WHEN j.log LIKE '%verified%' OR j.log LIKE '%already%' THEN 1 ELSE 0 END) = 1
             AND max(CASE WHEN e.format IN ('luxendo', 'visor') OR EXISTS (
                     SELECT 1 FROM recordings r WHERE r.experiment_id = e.id
                     AND (r.size_t > 1 OR r.size_p > 1 OR r.size_m > 1)) THEN 1 ELSE 0 END) = 1
            THEN 'outdated' ELSE 'current' END,
       min(coalesce(j.finished_at, j.created_at))
FROM jobs j JOIN experiments e ON e.id = j.experiment_id
WHERE j.state = 'done' AND j.output_path IS NOT NULL
GROUP BY j.output_path ORDER BY min(j.id)
"""
THEIR_JOBS = """
UPDATE jobs SET output_id = (SELECT o.id FROM outputs o WHERE o.path = jobs.output_path) WHERE state = 'done'
"""


def _columns(kind: sa.types.TypeEngine | type, names: str, nullable: bool = True) -> list[sa.Column]:
    return [sa.Column(name, kind, nullable=nullable) for name in names.split()]


def _owner(table: str, owner: str) -> sa.Column:
    key = sa.ForeignKey(f"{owner}s.id", name=f"fk_{table}_{owner}_id", ondelete="CASCADE")
    return sa.Column(f"{owner}_id", ID, key, nullable=False, autoincrement=False)


def _index(name: str, table: str, column: str, condition: str) -> None:
    where = sa.text(condition)
    op.create_index(name, table, [column], sqlite_where=where, postgresql_where=where)


def upgrade() -> None:
    op.create_table(
        "outputs",
        sa.Column("id", ID, nullable=False),
        _owner("outputs", "root"),
        *_columns(sa.Text, "path format state layout", nullable=False),
        *_columns(sa.Text, "content_key problem"),
        sa.Column("size_bytes", sa.BigInteger),
        sa.Column("made_at", MOMENT, nullable=False),
        *_columns(MOMENT, "scrubbed_at lost_at"),
        sa.PrimaryKeyConstraint("id", name="pk_outputs"),
    )
    op.create_index("ix_outputs_path", "outputs", ["path"], postgresql_using="hash")
    for column in ("content_key", "scrubbed_at"):
        op.create_index(f"ix_outputs_{column}", "outputs", [column])
    op.create_index("ix_outputs_state_layout", "outputs", ["state", "layout"])
    op.create_table(
        "output_images",
        _owner("output_images", "output"),
        sa.Column("position", sa.Integer, nullable=False, autoincrement=False),
        *_columns(sa.Text, "name path", nullable=False),
        sa.PrimaryKeyConstraint("output_id", "position", name="pk_output_images"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "output_files",
        _owner("output_files", "output"),
        *_columns(sa.Text, "path sha256", nullable=False),
        sa.Column("size_bytes", sa.BigInteger, nullable=False),
        sa.PrimaryKeyConstraint("output_id", "path", name="pk_output_files"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "output_folders",
        *_columns(sa.Text, "path volume", nullable=False),
        sa.PrimaryKeyConstraint("path", name="pk_output_folders"),
    )
    for column in (
        sa.Column("output_id", ID),
        *_columns(sa.Text, "holdup holdup_told waiting_for"),
        sa.Column("held_since", MOMENT),
    ):
        op.add_column("jobs", column)
    op.execute(RELEASED_OUTPUTS)
    op.execute(THEIR_JOBS)
    _index("ix_jobs_output", "jobs", "output_id", "output_id IS NOT NULL")
    _index("ix_jobs_held", "jobs", "holdup", "holdup IS NOT NULL")
    _index("ix_jobs_told", "jobs", "holdup_told", "holdup_told IS NOT NULL")
