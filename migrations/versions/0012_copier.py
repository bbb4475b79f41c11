"""Other files, the copier's records, and archives."""

import sqlalchemy as sa
from alembic import op

revision = "0012"
down_revision = "0011"

ID = sa.BigInteger().with_variant(sa.Integer, "sqlite")
MOMENT = sa.DateTime(timezone=True)

OTHER_FILES = """
    CREATE VIEW other_files AS
    SELECT r.name AS root, CASE d.path WHEN '.' THEN o.name ELSE d.path || '/' || o.name END AS path,
           o.size_bytes, o.mtime_ns, o.ctime_ns, o.seen_at, o.sha256, o.found_sha256, o.read_at, o.error
    FROM other_entries o JOIN other_folders d ON d.id = o.other_folder_id JOIN roots r ON r.id = o.root_id
    WHERE o.gone_at IS NULL
"""


def _required(kind: sa.types.TypeEngine | type, names: str) -> list[sa.Column]:
    return [sa.Column(name, kind, nullable=False) for name in names.split()]


def _optional(kind: sa.types.TypeEngine | type, names: str) -> list[sa.Column]:
    return [sa.Column(name, kind) for name in names.split()]


def _flags(names: str) -> list[sa.Column]:
    return [sa.Column(name, sa.Boolean, nullable=False, server_default=sa.false()) for name in names.split()]


def _table(name: str, owners: str, *columns: sa.Column, key: str = "id") -> None:
    references = [
        sa.Column(
            f"{owner}_id",
            ID,
            sa.ForeignKey(f"{owner}s.id", name=f"fk_{name}_{owner}_id", ondelete="CASCADE"),
            nullable=False,
            autoincrement=False,
        )
        for owner in owners.split()
    ]
    own = _required(ID, "id") if key == "id" else []
    op.create_table(
        name, *own, *references, *columns, sa.PrimaryKeyConstraint(*key.split(), name=f"pk_{name}")
    )


def _index(table: str, columns: str, name: str | None = None, where: str | None = None) -> None:
    partial = {"sqlite_where": sa.text(where), "postgresql_where": sa.text(where)} if where else {}
    op.create_index(f"ix_{table}_{name or columns.replace(' ', '_')}", table, columns.split(), **partial)


def upgrade() -> None:
    op.add_column("roots", sa.Column("free_bytes", sa.BigInteger))
    op.add_column("files", sa.Column("seen_at", MOMENT))
    op.drop_index("ix_experiments_wiped")
    _index("experiments", "root_id state", "wiped", "excuse IN ('wiped', 'archived')")
    _other_files()
    _copier()
    _archives()


def _other_files() -> None:
    _table(
        "other_folders",
        "root",
        *_required(sa.Text, "path"),
        *_required(sa.BigInteger, "path_key"),
        *_optional(sa.BigInteger, "stamp"),
    )
    _index("other_folders", "path_key")
    _table(
        "other_entries",
        "root other_folder",
        *_required(sa.Text, "name"),
        *_required(sa.BigInteger, "size_bytes mtime_ns ctime_ns"),
        *_required(MOMENT, "seen_at"),
        *_optional(sa.Text, "sha256 found_sha256 error fate"),
        *_optional(MOMENT, "read_at gone_at"),
        *_optional(sa.BigInteger, "inode"),
        *_flags("rewritten"),
    )
    _index("other_entries", "other_folder_id")
    _index("other_entries", "root_id read_at", "due", "gone_at IS NULL")
    _index("other_entries", "size_bytes name", "alike", "gone_at IS NULL")
    _index("other_entries", "sha256 root_id", "sha256", "sha256 IS NOT NULL")
    _index("other_entries", "inode", "inode", "sha256 IS NOT NULL")
    _index("other_entries", "root_id", "pending", "fate = 'pending'")
    op.execute(OTHER_FILES)


def _copier() -> None:
    _table(
        "receipts",
        "root",
        *_required(sa.Text, "path sha256"),
        *_required(sa.BigInteger, "path_key inode size_bytes mtime_ns ctime_ns"),
        *_required(MOMENT, "read_at"),
        *_optional(sa.Text, "flaws experiment_path"),
        *_flags("is_written is_new is_taken"),
    )
    for columns in ("path_key", "sha256", "size_bytes mtime_ns"):
        _index("receipts", columns)
    _index("receipts", "root_id is_new", "open", "NOT is_taken")
    _table(
        "detours",
        "root",
        *_required(sa.Text, "path target reason"),
        *_required(MOMENT, "made_at"),
        *_optional(MOMENT, "told_at"),
    )
    lease = *_optional(sa.Text, "owner folders unfinished"), *_optional(MOMENT, "lease_until")
    _table("turns", "root", *lease, key="root_id")


def _archives() -> None:
    _table("archives", "root", *_required(sa.Text, "label path"), *_required(MOMENT, "recorded_at"))
    _table(
        "archived_files",
        "archive",
        *_required(sa.Text, "path sha256"),
        *_required(sa.BigInteger, "size_bytes"),
    )
    _index("archived_files", "archive_id")
    _index("archived_files", "sha256")
    content = _optional(sa.Text, "content_key")
    _table("archived_experiments", "experiment archive", *content, key="experiment_id archive_id")
    _index("archived_experiments", "content_key")
