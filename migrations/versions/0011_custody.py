"""Files' slots and fates, one table of incidents, mounts that vouch for nothing, and a key for every table.

What people were told moves into `incidents`, so that the upgrade alerts nobody. The incident of a damaged
experiment is one row with the key "*" here. `ingestd.catalogue.store.backfill` makes it one for each finding,
and fills in the files' slots.
"""

import json
import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import sqlalchemy as sa
from alembic import op

revision = "0011"
down_revision = "0010"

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

# The view `safe_to_delete` is `ingestd.lifecycle.custody.wiping.by_last_scan` in SQL, for the grade "proven".
# The simulation holds the two equal. Here `e` is the experiment on a PC and `f` one of its files; `x` is an
# experiment on storage and `g` one of its files.
VOUCHES = """
    state = 'online' AND unmounted IS NULL AND scanned_at > {yesterday} AND (distrust IS NULL OR trust_mount)
"""
IS_WHOLE = """
    x.gone_at IS NULL AND x.scrub_error IS NULL
    AND x.root_id IN (SELECT id FROM roots WHERE storage AND unreadable IS NULL AND {vouches})
    AND CASE x.state WHEN 'suspect' THEN coalesce(x.acknowledged_at, e.acknowledged_at) IS NOT NULL
                     ELSE x.state = 'ok' END
"""
IS_PROVEN = """
    g.sha256 = f.sha256 AND f.verified_at IS NOT NULL AND f.found_sha256 IS NULL
    AND g.verified_at IS NOT NULL AND g.found_sha256 IS NULL
    AND (f.stands_alone OR g.slot = f.slot OR g.path IN (f.path, f.other_spelling))
    AND (g.is_primary OR NOT f.is_primary OR {file_name_of_g} = {file_name_of_f})
    AND CASE WHEN f.inode IS NULL OR g.inode IS NULL THEN x.inodes <> e.inodes
             ELSE g.inode <> f.inode OR g.ctime_ns / 1000 <> f.ctime_ns / 1000 END
"""
FILE_NAME = "substr({0}.path, length(rtrim({0}.path, replace({0}.path, '/', ''))) + 1)"
IN_X = "EXISTS (SELECT 1 FROM files g WHERE g.experiment_id = x.id AND {is_proven})"
# The usual case: one experiment on storage has the same content, and every other file too.
EQUAL = """
    SELECT x.id FROM experiments x
    WHERE x.content_key = e.content_key AND {is_whole}
      AND NOT EXISTS (SELECT 1 FROM files f WHERE f.experiment_id = e.id AND NOT {in_x})
    LIMIT 1
"""
# Else its files may lie anywhere. Very many equal files are not searched through.
HOLDERS = """
    FROM experiments x
    WHERE x.id IN (SELECT experiment_id FROM files WHERE sha256 = f.sha256 LIMIT 48) AND {is_whole} AND {in_x}
"""
SHARES_AN_IMAGE = """
    EXISTS (SELECT 1 FROM recordings mine JOIN recordings theirs ON theirs.mark = mine.mark
            WHERE mine.experiment_id = e.id AND theirs.experiment_id = x.id)
"""
SCATTERED = """
    SELECT (SELECT min(x.id) {holders} AND (f.stands_alone OR {is_kin})) FROM files f
    WHERE f.experiment_id = e.id AND f.role <> 'other' AND NOT EXISTS (
        SELECT 1 FROM files f WHERE f.experiment_id = e.id
          AND NOT EXISTS (SELECT 1 FROM experiments x
                          WHERE x.acquisition_id = e.acquisition_id AND e.is_folder
                            AND {is_whole} AND {in_x})
          AND NOT EXISTS (SELECT 1 {holders} AND (f.stands_alone OR {is_kin})))
    ORDER BY f.role, f.path LIMIT 1
"""
SAFE_TO_DELETE = """
    SELECT e.id AS experiment_id, r.name AS root, e.path, e.size_bytes, kept.id AS copy_id,
           store.name AS copy_root, kept.path AS copy_path,
           coalesce(kept.scrubbed_at, (SELECT min(verified_at) FROM files WHERE experiment_id = kept.id))
               AS copy_verified_at,
           CASE WHEN r.scanned_at < store.scanned_at THEN r.scanned_at ELSE store.scanned_at END AS scanned_at
    FROM experiments e
    JOIN roots r ON r.id = e.root_id
    JOIN experiments kept ON kept.id = coalesce(({equal}), ({scattered}))
    JOIN roots store ON store.id = kept.root_id
    WHERE e.content_key IS NOT NULL AND e.gone_at IS NULL AND e.scrub_error IS NULL AND NOT e.holds_more
      AND (e.state = 'ok' OR (e.state = 'suspect' AND e.acknowledged_at IS NOT NULL))
      AND (e.due_until IS NULL OR e.due_until < {now} OR e.checked_at > {tomorrow})
      AND e.root_id IN (SELECT id FROM roots WHERE NOT storage AND {vouches})
"""
OPEN_PROBLEMS = """
    SELECT e.id AS experiment_id, r.name AS root, e.path, e.state, e.instrument, e.operator,
           f.severity, f.code, f.path AS file, f.message, f.first_seen_at, e.acknowledged_at
    FROM experiments e
    JOIN roots r ON r.id = e.root_id
    JOIN findings f ON f.experiment_id = e.id
    WHERE e.state IN ('broken', 'suspect', 'arriving') AND f.resolved_at IS NULL AND f.severity <> 'note'
      AND (e.state <> 'arriving' OR EXISTS (
          SELECT 1 FROM incidents i
          WHERE i.experiment_id = e.id AND i.kind IN ('broken', 'suspect') AND i.ended_at IS NULL))
    UNION ALL
    SELECT e.id, r.name, e.path, e.state, e.instrument, e.operator,
           'error', 'missing', NULL, 'is gone from its root', e.gone_at, e.acknowledged_at
    FROM experiments e
    JOIN roots r ON r.id = e.root_id
    WHERE e.state = 'missing'
"""
OPEN_INCIDENTS = """
    SELECT i.id AS incident_id, i.kind, r.name AS root, i.experiment_id, e.path, i.path AS file,
           i.code, i.cause, i.opened_at, i.told_at
    FROM incidents i
    LEFT JOIN experiments e ON e.id = i.experiment_id
    JOIN roots r ON r.id = coalesce(i.root_id, e.root_id)
    WHERE i.ended_at IS NULL AND i.acknowledged_at IS NULL
"""

EXCUSES = """
    UPDATE experiments SET excuse = CASE
        WHEN being_wiped THEN 'wiped'
        WHEN acknowledgement = 'confirmed by a person' THEN 'confirmed'
        WHEN acknowledgement = 'it is still there, but no longer watched' THEN 'hidden'
        WHEN root_id IN (SELECT id FROM roots WHERE storage) THEN 'kept'
        ELSE 'wiped' END
    WHERE being_wiped OR (verdict = 'missing' AND told IS NULL AND acknowledged_at IS NOT NULL)
"""
# Schema 0002 did not note what was told, and told of all trouble at once. Its rows have no `trouble` yet.
TOLD = """
    INSERT INTO incidents (experiment_id, kind, key, cause, opened_at, told_at,
                           acknowledged_at, acknowledgement)
    SELECT id, coalesce(told, verdict), '*', '', coalesce(told_at, checked_at, changed_at),
           CASE WHEN told IS NOT NULL OR told_at IS NOT NULL OR trouble IS NULL
                THEN coalesce(told_at, checked_at, changed_at) END,
           acknowledged_at, acknowledgement
    FROM experiments
    WHERE excuse IS NULL AND (told IS NOT NULL OR verdict IN ('broken', 'suspect', 'missing'))
"""
UNREADABLE = """
    INSERT INTO incidents (experiment_id, kind, key, cause, opened_at, told_at, acknowledged_at)
    SELECT id, 'scrub_failed', 'cannot be read back', scrub_error, changed_at, changed_at, acknowledged_at
    FROM experiments WHERE scrub_error IS NOT NULL AND state <> 'missing'
"""
FAILED_JOBS = """
    INSERT INTO incidents (experiment_id, kind, key, cause, job_id, opened_at, told_at)
    SELECT e.id, 'job_failed', 'job ' || j.id, coalesce(j.error, ''), j.id,
           coalesce(j.finished_at, j.created_at), coalesce(j.finished_at, j.created_at)
    FROM jobs j JOIN experiments e ON e.id = j.experiment_id
    WHERE j.state = 'failed' AND j.kind <> 'scrub' AND j.version = e.version
      AND e.verdict IN ('ok', 'suspect')
"""
HOLDUPS = """
    INSERT INTO incidents (root_id, kind, key, cause, job_id, opened_at, told_at)
    SELECT root_id, kind, kind, cause, id, since, since FROM (
        SELECT e.root_id, j.id, coalesce(j.waiting_for, '') AS cause,
               coalesce(j.held_since, j.created_at) AS since,
               CASE j.stuck_on WHEN 'room' THEN 'output_full' WHEN 'output' THEN 'output_away'
                               WHEN 'slurm' THEN 'slurm_down' ELSE 'job_stuck' END AS kind
        FROM jobs j JOIN experiments e ON e.id = j.experiment_id
        WHERE j.id IN (SELECT min(id) FROM jobs WHERE stuck_on IS NOT NULL GROUP BY stuck_on)) stuck
"""
LOST_OUTPUTS = """
    INSERT INTO incidents (experiment_id, kind, key, cause, opened_at, told_at, acknowledged_at)
    SELECT min(e.id), 'output_lost', 'output ' || o.id,
           o.path || ' is ' || o.state || ': ' || coalesce(o.problem, ''),
           o.lost_at, o.lost_at, max(CASE WHEN e.acknowledged_at >= o.lost_at THEN e.acknowledged_at END)
    FROM outputs o JOIN jobs j ON j.output_id = o.id JOIN experiments e ON e.id = j.experiment_id
    WHERE o.state <> 'intact' AND o.layout <> 'superseded' AND o.lost_at IS NOT NULL AND NOT EXISTS (
        SELECT 1 FROM jobs again WHERE again.output_id = o.id AND (again.state IN ('queued', 'running')
            OR (again.created_at >= o.lost_at AND coalesce(again.cancelled_by, '') <> 'ingestd')))
    GROUP BY o.id, o.path, o.state, o.problem, o.lost_at
"""
HOLDS = """
    INSERT INTO incidents (root_id, kind, key, cause, opened_at, told_at)
    SELECT root_id, 'held', 'held', count(*) || ' experiments vanished at once, such as ' || min(path),
           min(held_at), min(held_at)
    FROM experiments WHERE held_at IS NOT NULL GROUP BY root_id
"""
OFFLINE = """
    INSERT INTO incidents (root_id, kind, key, cause, opened_at, told_at, ended_at, closed_at)
    SELECT r.id, 'offline', 'offline', coalesce(r.reason, ''), a.at, a.at,
           CASE WHEN r.state <> 'offline' OR r.offline_since IS NOT NULL THEN a.at END,
           CASE WHEN r.state <> 'offline' OR r.offline_since IS NOT NULL THEN a.at END
    FROM roots r
    JOIN (SELECT root_id, max(created_at) AS at FROM alerts WHERE kind = 'offline' GROUP BY root_id) a
        ON a.root_id = r.id
"""
WARNINGS = {"stall": "stalled", "dark": "dark", "disk": "disk"}
NO_LONGER_USED = {"experiments": ("told", "told_at", "trouble", "being_wiped"), "runs": ("told",)}


def _columns(kind: sa.types.TypeEngine | type, names: str, nullable: bool = True) -> list[sa.Column]:
    return [sa.Column(name, kind, nullable=nullable) for name in names.split()]


def _flags(names: str) -> list[sa.Column]:
    return [sa.Column(name, sa.Boolean, nullable=False, server_default=sa.false()) for name in names.split()]


def _owner(table: str, owner: str, nullable: bool = False) -> sa.Column:
    key = sa.ForeignKey(f"{owner}s.id", name=f"fk_{table}_{owner}_id", ondelete="CASCADE")
    return sa.Column(f"{owner}_id", ID, key, nullable=nullable)


def _table(name: str, *columns: sa.Column) -> sa.Table:
    key = sa.Column("id", ID, nullable=False), sa.PrimaryKeyConstraint("id", name=f"pk_{name}")
    table = op.create_table(name, *key, *columns)
    op.create_index(f"ix_{name}_experiment_id", name, ["experiment_id"])
    return table


def _index(name: str, table: str, columns: str, where: str | None = None) -> None:
    partial = {"sqlite_where": sa.text(where), "postgresql_where": sa.text(where)} if where else {}
    op.create_index(name, table, columns.split(), **partial)


def upgrade() -> None:
    dialect = op.get_bind().dialect.name
    incidents, former_places = _new_tables()
    _new_columns()
    for statement in (EXCUSES, TOLD, UNREADABLE, FAILED_JOBS, HOLDUPS, LOST_OUTPUTS, HOLDS, OFFLINE):
        op.execute(sa.text(statement.replace(":", r"\:")))
    _move_warnings_of_runs(incidents)
    _move_unreadable_folders(incidents)
    _note_former_places(former_places)
    _replace_views(dialect)
    for table, names in NO_LONGER_USED.items():
        for name in names:
            # If a view of somebody's own uses the column, it stays. Nothing fills it any more.
            with suppress(sa.exc.DBAPIError), op.get_bind().begin_nested():
                op.execute(f"ALTER TABLE {table} DROP COLUMN {name}")
    if dialect == "postgresql":  # where 0007 made these keys indexes of a path's digest
        for table in ("files", "memos", "passed_over"):
            op.execute(f"ALTER TABLE {table} ADD row_id bigint GENERATED BY DEFAULT AS IDENTITY PRIMARY KEY")


def _new_tables() -> tuple[sa.Table, sa.Table]:
    _table(
        "departed_files",
        _owner("departed_files", "experiment"),
        *_columns(sa.Text, "path role fate", nullable=False),
        *_columns(sa.Text, "image sha256"),
        *_columns(sa.BigInteger, "size_bytes mtime_ns", nullable=False),
        sa.Column("slot", sa.BigInteger),
        *_columns(sa.Boolean, "is_primary stands_alone is_damaged", nullable=False),
        sa.Column("left_at", MOMENT, nullable=False),
        sa.Column("holder_id", ID),
    )
    _index("ix_departed_files_pending", "departed_files", "holder_id experiment_id", "fate = 'pending'")
    _index("ix_departed_files_lost", "departed_files", "left_at", "fate = 'lost'")
    incidents = _table(
        "incidents",
        *(_owner("incidents", owner, nullable=True) for owner in ("experiment", "root")),
        *_columns(sa.Text, "kind key cause", nullable=False),
        *_columns(sa.Text, "path code acknowledgement"),
        sa.Column("job_id", ID),
        sa.Column("opened_at", MOMENT, nullable=False),
        *_columns(MOMENT, "told_at acknowledged_at ended_at closed_at"),
    )
    _index("ix_incidents_open", "incidents", "kind acknowledged_at experiment_id", "ended_at IS NULL")
    owners = (_owner("former_places", owner) for owner in ("experiment", "root"))
    return incidents, _table("former_places", *owners, sa.Column("path", sa.Text, nullable=False))


def _new_columns() -> None:
    added = {
        "roots": [*_flags("trust_mount"), sa.Column("distrust", sa.Text)],
        "experiments": [sa.Column("excuse", sa.Text)],
        "files": [sa.Column("slot", sa.BigInteger), *_flags("is_early is_primary stands_alone")],
    }
    for table, columns in added.items():
        for column in columns:
            op.add_column(table, column)
    for name in ("ix_experiments_told", "ix_jobs_told"):
        op.drop_index(name)
    op.execute("ALTER TABLE roots RENAME COLUMN untold_since TO offline_since")
    op.execute("ALTER TABLE jobs RENAME COLUMN holdup_told TO stuck_on")
    _index("ix_jobs_stuck", "jobs", "stuck_on", "stuck_on IS NOT NULL")
    _index("ix_experiments_file_name", "experiments", "file_name")
    _index("ix_experiments_wiped", "experiments", "root_id state", "excuse = 'wiped'")
    _index("ix_files_sha256", "files", "sha256 experiment_id", "sha256 IS NOT NULL")
    _index("ix_files_strays", "files", "size_bytes mtime_ns", "stands_alone AND slot IS NULL")


def _rows(query: str, **types: sa.types.TypeEngine) -> list[sa.Row]:
    return list(op.get_bind().execute(sa.text(query).columns(**types)))


def _in_utc(moment: datetime) -> datetime:
    return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)


def _move_warnings_of_runs(incidents: sa.Table) -> None:
    """A warning that `status` showed is still open. All others have ended, and are only not told again."""
    now, rows = datetime.now(UTC), []
    runs = "SELECT experiment_id, told, taken, watched_since FROM runs WHERE told IS NOT NULL"
    for id, told, taken, since in _rows(runs, watched_since=MOMENT):
        lines = _rows(
            f"SELECT kind, detail, happened_at FROM history WHERE experiment_id = {id} ORDER BY id",
            happened_at=MOMENT,
        )
        answers = [line for line in lines if line.kind.startswith("acknowledge")]
        answered_at = answers[-1].happened_at if answers and answers[-1].kind == "acknowledged" else None
        for key in json.loads(told):
            if kind := WARNINGS.get(key.partition(" ")[0]):
                said = [
                    line for line in lines if line.kind == kind and (kind != "dark" or key[5:] in line.detail)
                ]
                at = _in_utc(said[-1].happened_at if said else since or now)
                is_open = now - at < timedelta(days=1) and (kind != "stalled" or key == f"stall {taken}")
                is_answered = answered_at is not None and _in_utc(answered_at) >= at
                rows.append(
                    {"experiment_id": id, "kind": kind, "key": key, "cause": said[-1].detail if said else key}
                    | {"opened_at": at, "told_at": at, "ended_at": None if is_open else now}
                    | {"acknowledged_at": answered_at if is_answered else None}
                )
    op.bulk_insert(incidents, rows)


def _move_unreadable_folders(incidents: sa.Table) -> None:
    now = datetime.now(UTC)
    rows = [
        {"root_id": id, "kind": "unreadable", "key": part, "cause": part, "opened_at": now, "told_at": now}
        for id, parts in _rows("SELECT id, unreadable FROM roots WHERE state IN ('online', 'offline')")
        for part in (parts.split("; ") if parts else ())
    ]
    op.bulk_insert(incidents, rows)


def _note_former_places(former_places: sa.Table) -> None:
    roots = {name: id for id, name in _rows("SELECT id, name FROM roots")}
    moves = _rows("SELECT experiment_id, detail FROM history WHERE kind = 'moved'")
    found = ((id, re.fullmatch(r"from ([^/]+)/(.+)", detail or "", re.DOTALL)) for id, detail in moves)
    rows = [
        {"experiment_id": id, "root_id": roots[m[1]], "path": m[2]} for id, m in found if m and m[1] in roots
    ]
    op.bulk_insert(former_places, rows)


def _replace_views(dialect: str) -> None:
    words = TIMES[dialect] | {f"file_name_of_{alias}": FILE_NAME.format(alias) for alias in "fg"}
    words["is_kin"] = f"(x.acquisition_id = e.acquisition_id OR {SHARES_AN_IMAGE})"
    pieces = {
        "vouches": VOUCHES,
        "is_whole": IS_WHOLE,
        "is_proven": IS_PROVEN,
        "in_x": IN_X,
        "holders": HOLDERS,
    }
    for name, piece in (pieces | {"equal": EQUAL, "scattered": SCATTERED}).items():
        words[name] = piece.format(**words)
    views = {"safe_to_delete": SAFE_TO_DELETE.format(**words), "open_problems": OPEN_PROBLEMS}
    for name, query in (views | {"open_incidents": OPEN_INCIDENTS}).items():
        if dialect == "sqlite":
            op.execute(f"DROP VIEW IF EXISTS {name}")
        # On PostgreSQL it is replaced in place, which keeps its grants, and people's views that use it.
        create = "CREATE VIEW" if dialect == "sqlite" else "CREATE OR REPLACE VIEW"
        op.execute(sa.text(f"{create} {name} AS {query}".replace(":", r"\:")))
