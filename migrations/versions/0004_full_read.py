"""What a full read has found in each file, and what a verdict rests on."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.add_column("files", sa.Column("flaws", sa.Text))
    op.add_column("experiments", sa.Column("basis", sa.Text, nullable=False, server_default="structure"))
    op.add_column(
        "experiments", sa.Column("read_soon", sa.Boolean, nullable=False, server_default=sa.false())
    )
    soon = sa.text("read_soon")
    op.create_index(
        "ix_experiments_read_soon", "experiments", ["root_id"], sqlite_where=soon, postgresql_where=soon
    )
