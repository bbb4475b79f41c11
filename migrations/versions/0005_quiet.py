"""An absence that has not lasted long enough to be told."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    op.add_column("roots", sa.Column("untold_since", sa.DateTime(timezone=True)))
