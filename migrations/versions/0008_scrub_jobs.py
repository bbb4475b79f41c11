"""Full reads as jobs, a root's serial number, and wider indexes for searches."""

import sqlalchemy as sa
from alembic import op

revision = "0008"
down_revision = "0007"

MONTH = {
    "sqlite": "strftime('%Y-%m', acquired_at)",
    "postgresql": "to_char(acquired_at AT TIME ZONE 'UTC', 'YYYY-MM')",
}
# A copy can be cut short, so the largest speaks for all.
ACQUISITIONS = """
    SELECT coalesce(min(e.instrument), min(r.name)) AS instrument,
           coalesce(min(p.serial_number), min(r.serial_number)) AS serial_number,
           min(e.operator) AS operator, min(e.group_name) AS group_name, min(e.acquired_at) AS acquired_at,
           max(p.duration_s) AS duration_s, max(e.size_bytes) AS size_bytes
    FROM experiments e
    JOIN roots r ON r.id = e.root_id
    LEFT JOIN profiles p ON p.experiment_id = e.id
    GROUP BY coalesce(e.acquisition_id, e.signature, -e.id)
"""
# Of the experiment `e` on the root `r`. A copy on storage has that of the PC which it came from.
ROOTS_SERIAL = """
    r.serial_number, (SELECT min(home.serial_number) FROM experiments twin
        JOIN roots home ON home.id = twin.root_id WHERE twin.acquisition_id = e.acquisition_id)
"""
VIEWS = {
    "overview": """
        SELECT e.id AS experiment_id, r.name AS root, e.path, e.format, e.state, e.size_bytes,
               e.acquired_at, e.instrument, e.operator, e.objective, e.wavelengths_nm,
               (SELECT count(*) FROM recordings x WHERE x.experiment_id = e.id) AS recordings,
               (SELECT count(*) FROM findings x WHERE x.experiment_id = e.id
                   AND x.resolved_at IS NULL AND x.severity <> 'note') AS problems,
               j.state AS job_state, j.output_path, e.first_seen_at, e.scrubbed_at,
               coalesce(p.serial_number, {serial}) AS serial_number,
               p.duration_s, e.group_name, e.acquisition_id
        FROM experiments e
        JOIN roots r ON r.id = e.root_id
        LEFT JOIN profiles p ON p.experiment_id = e.id
        LEFT JOIN jobs j
            ON j.id = (SELECT max(x.id) FROM jobs x WHERE x.experiment_id = e.id AND x.kind <> 'scrub')
    """,
    "instrument_use": """
        SELECT instrument, operator, {month} AS month, count(*) AS experiments,
               CAST(sum(size_bytes) AS BIGINT) AS size_bytes, serial_number
        FROM ({acquisitions}) a GROUP BY 1, 2, 3, 6
    """,
    "laser_history": """
        SELECT x.instrument, x.acquired_at, i.wavelength_nm, i.power_percent, i.power_mw,
               t.name AS track, x.operator, x.objective, x.experiment_id, x.id AS recording_id,
               coalesce(x.serial_number, {serial}) AS serial_number
        FROM illuminations i
        JOIN recordings x ON x.id = i.recording_id
        JOIN experiments e ON e.id = x.experiment_id
        JOIN roots r ON r.id = e.root_id
        LEFT JOIN tracks t ON t.id = i.track_id
        WHERE i.in_use AND x.kind = 'raw' AND NOT EXISTS (
            SELECT 1 FROM recordings earlier
            WHERE earlier.mark = x.mark AND earlier.experiment_id < x.experiment_id AND earlier.kind = 'raw')
    """,
    "usage": """
        SELECT {month} AS month, instrument, serial_number, operator, group_name, count(*) AS acquisitions,
               coalesce(sum(duration_s), 0) / 3600.0 AS hours, CAST(sum(size_bytes) AS BIGINT) AS size_bytes
        FROM ({acquisitions}) a GROUP BY 1, 2, 3, 4, 5
    """,
}


def upgrade() -> None:
    dialect = op.get_bind().dialect.name
    op.add_column("roots", sa.Column("serial_number", sa.Text))
    op.drop_index("ix_experiments_listed")
    listed = ["id", "acquisition_id", "acquired_at", "size_bytes", "state", "format", "wavelengths_nm"]
    op.create_index("ix_experiments_listed", "experiments", listed)
    op.drop_index("ix_experiments_acquired_at_size_bytes")
    op.create_index("ix_experiments_acquired", "experiments", ["acquired_at", "size_bytes", "acquisition_id"])
    scrubs = sa.text("kind = 'scrub'")
    op.create_index(
        "ix_jobs_scrubs", "jobs", ["state", "priority", "id"], sqlite_where=scrubs, postgresql_where=scrubs
    )
    for name, query in VIEWS.items():
        if dialect == "sqlite":
            op.execute(f"DROP VIEW {name}")
        # On PostgreSQL it is replaced in place, which keeps its grants, and people's views that use it.
        create = "CREATE VIEW" if dialect == "sqlite" else "CREATE OR REPLACE VIEW"
        query = query.format(month=MONTH[dialect], acquisitions=ACQUISITIONS, serial=ROOTS_SERIAL)
        op.execute(f"{create} {name} AS {query}")
