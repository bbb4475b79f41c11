"""Growing runs and their signal, groups, and an absence that has not lasted long enough to be told."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"

ID = sa.BigInteger().with_variant(sa.Integer, "sqlite")
MOMENT = sa.DateTime(timezone=True)

OPEN_PROBLEMS = """
    SELECT e.id AS experiment_id, r.name AS root, e.path, e.state, e.instrument, e.operator,
           f.severity, f.code, f.path AS file, f.message, f.first_seen_at, e.acknowledged_at
    FROM experiments e
    JOIN roots r ON r.id = e.root_id
    JOIN findings f ON f.experiment_id = e.id
    WHERE e.state IN ('broken', 'suspect', 'arriving') AND f.resolved_at IS NULL AND f.severity <> 'note'
      AND (e.state <> 'arriving' OR e.told IN ('broken', 'suspect'))
    UNION ALL
    SELECT e.id, r.name, e.path, e.state, e.instrument, e.operator,
           'error', 'missing', NULL, 'is gone from its root', e.gone_at, e.acknowledged_at
    FROM experiments e
    JOIN roots r ON r.id = e.root_id
    WHERE e.state = 'missing'
"""


def _columns(kind: sa.types.TypeEngine | type, names: str, nullable: bool = True) -> list[sa.Column]:
    return [sa.Column(name, kind, nullable=nullable) for name in names.split()]


def upgrade() -> None:
    added = {
        "roots": [sa.Column("untold_since", MOMENT), sa.Column("grouped_by", sa.BigInteger)],
        "experiments": _columns(sa.Text, "group_name"),
        "alerts": _columns(sa.Text, "group_name"),
        "channels": _columns(sa.Double, "background bright saturated_share"),
    }
    for table, columns in added.items():
        for column in columns:
            op.add_column(table, column)
    owner = sa.ForeignKey("experiments.id", name="fk_runs_experiment_id", ondelete="CASCADE")
    op.create_table(
        "runs",
        sa.Column("experiment_id", ID, owner, nullable=False, autoincrement=False),
        *_columns(sa.BigInteger, "taken images size_bytes taken_then size_then", nullable=False),
        *_columns(sa.BigInteger, "planned free_bytes total_bytes"),
        sa.Column("interval_s", sa.Double),
        *_columns(MOMENT, "last_at watched_since grew_at live_until check_at"),
        sa.Column("on_pace", sa.Boolean, nullable=False),
        sa.Column("troubles", sa.Text, nullable=False),
        sa.Column("told", sa.Text),
        sa.PrimaryKeyConstraint("experiment_id", name="pk_runs"),
    )
    for column in ("check_at", "live_until"):
        op.create_index(f"ix_runs_{column}", "runs", [column])
    if op.get_bind().dialect.name == "sqlite":
        op.execute("DROP VIEW open_problems")
        op.execute(f"CREATE VIEW open_problems AS {OPEN_PROBLEMS}")
    else:  # which keeps its grants, and people's own views on it
        op.execute(f"CREATE OR REPLACE VIEW open_problems AS {OPEN_PROBLEMS}")
