"""What has no byte and no acquisition, such as a dead transfer's leftover, is no use of an instrument."""

from alembic import op

revision = "0009"
down_revision = "0008"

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
    WHERE e.acquisition_id IS NOT NULL OR e.size_bytes > 0
    GROUP BY coalesce(e.acquisition_id, e.signature, -e.id)
"""
VIEWS = {
    "instrument_use": """
        SELECT instrument, operator, {month} AS month, count(*) AS experiments,
               CAST(sum(size_bytes) AS BIGINT) AS size_bytes, serial_number
        FROM ({acquisitions}) a GROUP BY 1, 2, 3, 6
    """,
    "usage": """
        SELECT {month} AS month, instrument, serial_number, operator, group_name, count(*) AS acquisitions,
               coalesce(sum(duration_s), 0) / 3600.0 AS hours, CAST(sum(size_bytes) AS BIGINT) AS size_bytes
        FROM ({acquisitions}) a GROUP BY 1, 2, 3, 4, 5
    """,
}


def upgrade() -> None:
    dialect = op.get_bind().dialect.name
    for name, query in VIEWS.items():
        if dialect == "sqlite":
            op.execute(f"DROP VIEW {name}")
        # On PostgreSQL it is replaced in place, which keeps its grants, and people's views that use it.
        create = "CREATE VIEW" if dialect == "sqlite" else "CREATE OR REPLACE VIEW"
        op.execute(f"{create} {name} AS {query.format(month=MONTH[dialect], acquisitions=ACQUISITIONS)}")
