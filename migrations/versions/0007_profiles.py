"""More of what was imaged, a text index, views that count twins once, and paths of any length.

`ingestd.catalogue.profiles` fills the new columns in, in the background.
"""

from contextlib import suppress

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"

ID = sa.BigInteger().with_variant(sa.Integer, "sqlite")
MOMENT = sa.DateTime(timezone=True)

MONTH = {
    "sqlite": "strftime('%Y-%m', acquired_at)",
    "postgresql": "to_char(acquired_at AT TIME ZONE 'UTC', 'YYYY-MM')",
}
# A copy can be cut short, so the largest speaks for all.
ACQUISITIONS = """
    SELECT coalesce(min(e.instrument), min(r.name)) AS instrument, min(p.serial_number) AS serial_number,
           min(e.operator) AS operator, min(e.group_name) AS group_name, min(e.acquired_at) AS acquired_at,
           max(p.duration_s) AS duration_s, max(e.size_bytes) AS size_bytes
    FROM experiments e
    JOIN roots r ON r.id = e.root_id
    LEFT JOIN profiles p ON p.experiment_id = e.id
    GROUP BY coalesce(e.acquisition_id, e.signature, -e.id)
"""
VIEWS = {
    "overview": """
        SELECT e.id AS experiment_id, r.name AS root, e.path, e.format, e.state, e.size_bytes,
               e.acquired_at, e.instrument, e.operator, e.objective, e.wavelengths_nm,
               (SELECT count(*) FROM recordings x WHERE x.experiment_id = e.id) AS recordings,
               (SELECT count(*) FROM findings x WHERE x.experiment_id = e.id
                   AND x.resolved_at IS NULL AND x.severity <> 'note') AS problems,
               j.state AS job_state, j.output_path, e.first_seen_at, e.scrubbed_at,
               p.serial_number, p.duration_s, e.group_name, e.acquisition_id
        FROM experiments e
        JOIN roots r ON r.id = e.root_id
        LEFT JOIN profiles p ON p.experiment_id = e.id
        LEFT JOIN jobs j ON j.id = (SELECT max(x.id) FROM jobs x WHERE x.experiment_id = e.id)
    """,
    "instrument_use": """
        SELECT instrument, operator, {month} AS month, count(*) AS experiments,
               CAST(sum(size_bytes) AS BIGINT) AS size_bytes, serial_number
        FROM ({acquisitions}) a GROUP BY 1, 2, 3, 6
    """,
    "laser_history": """
        SELECT x.instrument, x.acquired_at, i.wavelength_nm, i.power_percent, i.power_mw,
               t.name AS track, x.operator, x.objective, x.experiment_id, x.id AS recording_id,
               x.serial_number
        FROM illuminations i
        JOIN recordings x ON x.id = i.recording_id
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

# New rows are indexed a batch at a time, since a trigger would have the index written out for each.
_FORGET = (
    "INSERT INTO profile_words (profile_words, rowid, words) VALUES ('delete', old.experiment_id, old.words);"
)
TEXT_INDEX = {
    "sqlite": [
        """CREATE VIRTUAL TABLE profile_words USING fts5(words, content = profiles, detail = none,
            content_rowid = experiment_id, columnsize = 0, tokenize = 'trigram case_sensitive 1')""",
        f"CREATE TRIGGER profile_deleted AFTER DELETE ON profiles BEGIN {_FORGET} END",
        f"""CREATE TRIGGER profile_reworded AFTER UPDATE OF words ON profiles BEGIN {_FORGET}
            INSERT INTO profile_words (rowid, words) VALUES (new.experiment_id, new.words); END""",
    ],
    "postgresql": [
        "CREATE EXTENSION IF NOT EXISTS pg_trgm",
        "CREATE INDEX profile_words ON profiles USING gin (words gin_trgm_ops)",
    ],
}
# PostgreSQL's trees take no key of more than 2,704 bytes.
KEYS_WITH_A_PATH = {
    "experiments": ("uq_experiments_root_id_path", "root_id"),
    "passed_over": ("pk_passed_over", "root_id"),
    "files": ("pk_files", "experiment_id"),
    "memos": ("pk_memos", "experiment_id"),
}


def _columns(kind: sa.types.TypeEngine | type, names: str, nullable: bool = True) -> list[sa.Column]:
    return [sa.Column(name, kind, nullable=nullable) for name in names.split()]


def upgrade() -> None:
    dialect = op.get_bind().dialect.name
    for column in (
        *_columns(sa.Text, "serial_number immersion description notes position_name"),
        *_columns(sa.Text, "image_id photo_manipulation stack_scan_id"),
        *_columns(sa.Double, "numerical_aperture magnification zoom duration_s"),
        sa.Column("repetition", sa.BigInteger),
    ):
        op.add_column("recordings", column)
    op.add_column("channels", sa.Column("label", sa.Text))
    owner = sa.ForeignKey("experiments.id", name="fk_profiles_experiment_id", ondelete="CASCADE")
    op.create_table(
        "profiles",
        sa.Column("experiment_id", ID, owner, nullable=False, autoincrement=False),
        sa.Column("words", sa.Text, nullable=False),
        *_columns(sa.BigInteger, "size_z size_c size_t size_p", nullable=False),
        sa.Column("is_tiled", sa.Boolean, nullable=False),
        *_columns(sa.BigInteger, "size_x size_y"),
        sa.Column("serial_number", sa.Text),
        sa.Column("duration_s", sa.Double),
        sa.Column("began_at", MOMENT),
        sa.PrimaryKeyConstraint("experiment_id", name="pk_profiles"),
    )
    op.create_index("ix_recordings_mark_experiment_id", "recordings", ["mark", "experiment_id"])
    op.create_index("ix_experiments_group_name", "experiments", ["group_name"])
    listed = ["id", "acquisition_id", "acquired_at", "size_bytes", "state"]
    op.create_index("ix_experiments_listed", "experiments", listed)
    # Where the database was built without it, a search only takes longer.
    with suppress(sa.exc.DBAPIError), op.get_bind().begin_nested():
        for statement in TEXT_INDEX[dialect]:
            op.execute(statement)
    if dialect == "postgresql":
        _take_long_paths()
    for name, query in VIEWS.items():
        if dialect == "sqlite":
            op.execute(f"DROP VIEW IF EXISTS {name}")
        # On PostgreSQL it is replaced in place, which keeps its grants, and people's views that use it.
        create = "CREATE VIEW" if dialect == "sqlite" else "CREATE OR REPLACE VIEW"
        op.execute(f"{create} {name} AS {query.format(month=MONTH[dialect], acquisitions=ACQUISITIONS)}")


def _take_long_paths() -> None:
    for table, (key, owner) in KEYS_WITH_A_PATH.items():
        op.drop_constraint(key, table)
        op.create_index(f"uq_{table}_path", table, [owner, sa.text("md5(path)")], unique=True)
        if owner == "root_id":
            op.create_index(f"ix_{table}_path", table, ["path"], postgresql_using="hash")
