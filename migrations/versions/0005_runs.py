"""Growing runs and their signal, groups, and an absence that has not lasted long enough to be told."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"

ID = sa.BigInteger().with_variant(sa.Integer, "sqlite")
MOMENT = sa.DateTime(timezone=True)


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
