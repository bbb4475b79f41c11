"""Bringing a catalogue up to this release. Alembic is loaded only when there is something to do."""

from __future__ import annotations

import sqlite3
from contextlib import closing
from pathlib import Path

import structlog
from sqlalchemy import Connection, inspect

from ingestd import __version__
from ingestd.catalogue import CatalogueError

HEAD = "0012"
_UPGRADE_LOCK = 0x1A6E57D

_PACKAGE = Path(__file__).parents[2]
MIGRATIONS = (
    _PACKAGE / "_migrations" if (_PACKAGE / "_migrations").is_dir() else _PACKAGE.parent / "migrations"
)


def revision(db: Connection) -> str | None:
    if not inspect(db).has_table("alembic_version"):
        return None
    return db.exec_driver_sql("SELECT version_num FROM alembic_version").scalar()


def upgrade(db: Connection, file: Path | None, target: str = HEAD) -> None:
    from alembic import command
    from alembic.config import Config
    from alembic.script import ScriptDirectory

    if file is None:
        db.exec_driver_sql(f"SELECT pg_advisory_xact_lock({_UPGRADE_LOCK})")
    if (current := revision(db)) == target:
        return  # another process was first
    config = Config(attributes={"connection": db})
    config.set_main_option("script_location", str(MIGRATIONS).replace("%", "%%"))
    if current is not None:
        if current not in {
            script.revision for script in ScriptDirectory.from_config(config).walk_revisions()
        }:
            raise CatalogueError(
                f"the catalogue has schema {current}, from a newer release than this one ({__version__}, "
                f"schema {HEAD}); upgrade ingestd. Nothing was changed"
            )
        backup = _back_up(file, current) if file else None
        structlog.get_logger().info("upgrading the catalogue", old=current, new=target, backup=backup)
    command.upgrade(config, target)
    if current is not None and target == HEAD:
        from ingestd.catalogue.store import backfill

        backfill.from_schema(db, current)


def _back_up(file: Path, current: str) -> Path:
    backup = file.with_name(f"{file.name}.schema-{current}.bak")
    with closing(sqlite3.connect(file)) as source, closing(sqlite3.connect(backup)) as copy:
        source.backup(copy)
    return backup
