"""What cannot be read back is looked up for every `status` and front page."""

import sqlalchemy as sa
from alembic import op

revision = "0010"
down_revision = "0009"


def upgrade() -> None:
    where = sa.text("scrub_error IS NOT NULL")
    op.create_index(
        "ix_experiments_unreadable", "experiments", ["root_id"], sqlite_where=where, postgresql_where=where
    )
