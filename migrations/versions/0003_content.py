"""Acquisitions, every checksum that a file has had, and a `safe_to_delete` that compares file by file.

`ingestd.catalogue.backfill` fills these in for the rows that exist.
"""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

ID = sa.BigInteger().with_variant(sa.Integer, "sqlite")
MOMENT = sa.DateTime(timezone=True)

TIMES = {
    "sqlite": {
        "yesterday": "datetime('now', '-1 day')",
        "now": "strftime('%Y-%m-%d %H:%M:%f', 'now')",
        "tomorrow": "datetime('now', '+1 day')",
    },
    "postgresql": {
        "yesterday": "now() - interval '1 day'",
        "now": "now()",
        "tomorrow": "now() + interval '1 day'",
    },
}

# `ingestd.lifecycle.wiping.by_last_scan` says the same, with reasons. The simulation holds the two equal.
KEPT = """
    SELECT x.id FROM experiments x
    WHERE {twin} AND x.gone_at IS NULL AND x.scrub_error IS NULL
      AND x.root_id IN (SELECT id FROM roots WHERE storage AND state = 'online' AND unmounted IS NULL
                            AND unreadable IS NULL AND scanned_at > {yesterday})
      AND CASE x.state WHEN 'suspect' THEN coalesce(x.acknowledged_at, e.acknowledged_at) IS NOT NULL
                       ELSE x.state = 'ok' END
      AND NOT EXISTS (
          SELECT 1 FROM files f WHERE f.experiment_id = e.id AND NOT EXISTS (
              SELECT 1 FROM files g
              WHERE g.experiment_id = x.id AND {name} AND g.sha256 = f.sha256
                AND f.verified_at IS NOT NULL AND f.found_sha256 IS NULL
                AND g.verified_at IS NOT NULL AND g.found_sha256 IS NULL
                AND CASE WHEN f.inode IS NULL OR g.inode IS NULL THEN x.inodes <> e.inodes
                         ELSE g.inode <> f.inode OR g.ctime_ns / 1000 <> f.ctime_ns / 1000 END))
    LIMIT 1
"""
SAFE_TO_DELETE = """
    SELECT e.id AS experiment_id, r.name AS root, e.path, e.size_bytes, kept.id AS copy_id,
           store.name AS copy_root, kept.path AS copy_path,
           coalesce(kept.scrubbed_at, (SELECT min(verified_at) FROM files WHERE experiment_id = kept.id))
               AS copy_verified_at,
           CASE WHEN r.scanned_at < store.scanned_at THEN r.scanned_at ELSE store.scanned_at END AS scanned_at
    FROM experiments e
    JOIN roots r ON r.id = e.root_id
    JOIN experiments kept ON kept.id = CASE
        WHEN e.is_folder THEN coalesce(({same_run}), ({equal_folder}))
        ELSE coalesce(({equal_file}), CASE WHEN e.format = 'luxendo' THEN ({same_image}) END) END
    JOIN roots store ON store.id = kept.root_id
    WHERE e.content_key IS NOT NULL AND e.gone_at IS NULL AND e.scrub_error IS NULL AND NOT e.holds_more
      AND (e.state = 'ok' OR (e.state = 'suspect' AND e.acknowledged_at IS NOT NULL))
      AND (e.due_until IS NULL OR e.due_until < {now} OR e.checked_at > {tomorrow})
      AND NOT r.storage AND r.state = 'online' AND r.unmounted IS NULL AND r.scanned_at > {yesterday}
"""


def _flag(name: str) -> sa.Column:
    return sa.Column(name, sa.Boolean, nullable=False, server_default=sa.false())


def _index(name: str, table: str, columns: str, where: str | None = None) -> None:
    partial = {"sqlite_where": sa.text(where), "postgresql_where": sa.text(where)} if where else {}
    op.create_index(name, table, columns.split(), **partial)


COLUMNS = {
    "roots": [
        *(sa.Column(name, sa.Text) for name in ("unmounted", "origin", "volume")),
        sa.Column("inode", sa.BigInteger),
    ],
    "experiments": [
        sa.Column("acquisition_id", ID),
        sa.Column("file_name", sa.Text, nullable=False, server_default=""),
        *(sa.Column(name, sa.Text) for name in ("content_key", "told")),
        *(sa.Column(name, sa.BigInteger) for name in ("shape", "trouble")),
        *(sa.Column(name, MOMENT) for name in ("due_until", "told_at")),
        *map(_flag, ("holds_more", "being_wiped", "rehash")),
    ],
    "files": [
        sa.Column("role", sa.Text, nullable=False, server_default="image"),
        sa.Column("inode", sa.BigInteger),
        _flag("rewritten"),
        sa.Column("other_spelling", sa.Text),
    ],
    "recordings": [sa.Column("mark", sa.BigInteger)],
    "jobs": [sa.Column("content_key", sa.Text)],
}


def upgrade() -> None:
    for table, columns in COLUMNS.items():
        for column in columns:
            op.add_column(table, column)
    op.create_table(
        "acquisitions",
        sa.Column("id", ID, nullable=False),
        sa.Column("first_seen_at", MOMENT, nullable=False),
        sa.PrimaryKeyConstraint("id", name="pk_acquisitions"),
    )
    op.create_table(
        "marks",
        sa.Column("mark", sa.BigInteger, nullable=False, autoincrement=False),
        sa.Column("acquisition_id", ID, nullable=False),
        sa.PrimaryKeyConstraint("mark", name="pk_marks"),
        sqlite_with_rowid=False,
    )
    owner = sa.ForeignKey("experiments.id", name="fk_checksums_experiment_id", ondelete="CASCADE")
    op.create_table(
        "checksums",
        sa.Column("id", ID, nullable=False),
        sa.Column("experiment_id", ID, owner, nullable=False),
        sa.Column("path", sa.Text, nullable=False),
        sa.Column("sha256", sa.Text, nullable=False),
        sa.Column("size_bytes", sa.BigInteger, nullable=False),
        sa.Column("reason", sa.Text, nullable=False),
        sa.Column("hashed_at", MOMENT, nullable=False),
        sa.Column("settings", sa.BigInteger),
        sa.Column("extent", sa.BigInteger),
        sa.PrimaryKeyConstraint("id", name="pk_checksums"),
    )
    keyed = "content_key IS NOT NULL"
    _index("ix_checksums_experiment_id", "checksums", "experiment_id")
    _index("ix_experiments_twins", "experiments", "acquisition_id root_id gone_at file_name")
    _index("ix_experiments_equals", "experiments", "content_key root_id gone_at", keyed)
    _index("ix_experiments_namesakes", "experiments", "acquisition_id file_name content_key", keyed)
    _index("ix_experiments_told", "experiments", "acquisition_id", "told_at IS NOT NULL")
    _index("ix_experiments_rehash", "experiments", "root_id", "rehash")
    _index("ix_jobs_content", "jobs", "content_key state", keyed)
    _replace_view()


def _replace_view() -> None:
    dialect = op.get_bind().dialect.name
    times, by_path = TIMES[dialect], "g.path IN (f.path, f.other_spelling)"
    if dialect == "postgresql":  # whose index of paths is by their digest from 0007 on
        by_path = "md5(g.path) IN (md5(f.path), md5(f.other_spelling))"
    equal, same = "x.content_key = e.content_key", "x.acquisition_id = e.acquisition_id"
    searches = {
        "same_run": KEPT.format(twin=same, name=by_path, **times),
        "equal_folder": KEPT.format(twin=equal, name=by_path, **times),
        "equal_file": KEPT.format(twin=equal, name="1 = 1", **times),
        "same_image": KEPT.format(twin=same, name="1 = 1", **times),
    }
    query = SAFE_TO_DELETE.format(**searches, **times)
    if dialect == "sqlite":
        op.execute("DROP VIEW safe_to_delete")
    # On PostgreSQL it is replaced in place, which keeps its grants, and people's views that use it.
    create = "CREATE VIEW" if dialect == "sqlite" else "CREATE OR REPLACE VIEW"
    op.execute(sa.text(f"{create} safe_to_delete AS {query}".replace(":", r"\:")))
