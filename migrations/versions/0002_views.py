"""The views that people query."""

from alembic import op

revision = "0002"
down_revision = "0001"

MONTH = {
    "sqlite": "strftime('%Y-%m', e.acquired_at)",
    "postgresql": "to_char(e.acquired_at AT TIME ZONE 'UTC', 'YYYY-MM')",
}
YESTERDAY = {"sqlite": "datetime('now', '-1 day')", "postgresql": "now() - interval '1 day'"}

VIEWS = {
    "overview": """
        SELECT e.id AS experiment_id, r.name AS root, e.path, e.format, e.state, e.size_bytes,
               e.acquired_at, e.instrument, e.operator, e.objective, e.wavelengths_nm,
               (SELECT count(*) FROM recordings x WHERE x.experiment_id = e.id) AS recordings,
               (SELECT count(*) FROM findings x WHERE x.experiment_id = e.id
                   AND x.resolved_at IS NULL AND x.severity <> 'note') AS problems,
               j.state AS job_state, j.output_path, e.first_seen_at, e.scrubbed_at
        FROM experiments e
        JOIN roots r ON r.id = e.root_id
        LEFT JOIN jobs j ON j.id = (SELECT max(x.id) FROM jobs x WHERE x.experiment_id = e.id)
    """,
    "open_problems": """
        SELECT e.id AS experiment_id, r.name AS root, e.path, e.state, e.instrument, e.operator,
               f.severity, f.code, f.path AS file, f.message, f.first_seen_at, e.acknowledged_at
        FROM experiments e
        JOIN roots r ON r.id = e.root_id
        JOIN findings f ON f.experiment_id = e.id
        WHERE e.state IN ('broken', 'suspect') AND f.resolved_at IS NULL AND f.severity <> 'note'
        UNION ALL
        SELECT e.id, r.name, e.path, e.state, e.instrument, e.operator,
               'error', 'missing', NULL, 'is gone from its root', e.gone_at, e.acknowledged_at
        FROM experiments e
        JOIN roots r ON r.id = e.root_id
        WHERE e.state = 'missing'
    """,
    "instrument_use": """
        SELECT coalesce(e.instrument, r.name) AS instrument, e.operator, {month} AS month,
               count(*) AS experiments, CAST(sum(e.size_bytes) AS BIGINT) AS size_bytes
        FROM experiments e
        JOIN roots r ON r.id = e.root_id
        WHERE NOT EXISTS (SELECT 1 FROM experiments earlier WHERE earlier.signature = e.signature
                              AND earlier.acquired_at = e.acquired_at AND earlier.id < e.id)
        GROUP BY 1, 2, 3
    """,
    "laser_history": """
        SELECT x.instrument, x.acquired_at, i.wavelength_nm, i.power_percent, i.power_mw,
               t.name AS track, x.operator, x.objective, x.experiment_id, x.id AS recording_id
        FROM illuminations i
        JOIN recordings x ON x.id = i.recording_id
        LEFT JOIN tracks t ON t.id = i.track_id
        WHERE i.in_use AND x.kind = 'raw'
    """,
    "storage_by_root": """
        SELECT r.name AS root, r.path, r.state, r.storage, count(e.id) AS experiments,
               CAST(coalesce(sum(e.size_bytes), 0) AS BIGINT) AS size_bytes
        FROM roots r
        LEFT JOIN experiments e ON e.root_id = r.id AND e.state <> 'missing'
        GROUP BY r.id, r.name, r.path, r.state, r.storage
    """,
    "duplicates": """
        SELECT e.content_sha256, same.copies, e.id AS experiment_id, r.name AS root, e.path, e.size_bytes
        FROM (SELECT content_sha256, count(DISTINCT inodes) AS copies FROM experiments
              WHERE content_sha256 IS NOT NULL AND gone_at IS NULL
              GROUP BY content_sha256 HAVING count(DISTINCT inodes) > 1) same
        JOIN experiments e ON e.content_sha256 = same.content_sha256 AND e.gone_at IS NULL
        JOIN roots r ON r.id = e.root_id
    """,
    "safe_to_delete": """
        SELECT e.id AS experiment_id, r.name AS root, e.path, e.size_bytes, kept.id AS copy_id,
               store.name AS copy_root, kept.path AS copy_path, kept.scrubbed_at AS copy_verified_at
        FROM experiments e
        JOIN roots r ON r.id = e.root_id
        JOIN experiments kept ON kept.id = (
            SELECT min(x.id) FROM experiments x
            WHERE x.content_sha256 = e.content_sha256 AND x.state = 'ok' AND x.gone_at IS NULL
              AND x.inodes <> e.inodes
              AND x.root_id + 0 IN (SELECT id FROM roots WHERE storage AND state = 'online'
                                        AND unreadable IS NULL AND scanned_at > {yesterday}))
        JOIN roots store ON store.id = kept.root_id
        WHERE e.content_sha256 IS NOT NULL AND e.state = 'ok' AND e.gone_at IS NULL AND NOT r.storage
    """,
}


def upgrade() -> None:
    dialect = op.get_bind().dialect.name
    for name, query in VIEWS.items():
        op.execute(
            f"CREATE VIEW {name} AS {query.format(month=MONTH[dialect], yesterday=YESTERDAY[dialect])}"
        )
