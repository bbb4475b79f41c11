import re
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import inspect

from ingestd.catalogue.db import schema, tables
from ingestd.catalogue.db.database import Rejected
from tests.support.site import lsm

pytestmark = pytest.mark.no_catalogue

DOCS = Path(__file__).parents[2] / "docs"


def test_the_migrated_schema_is_the_declared_one(any_site):
    any_site.run("db", "upgrade")

    def is_common(_, name, *__):
        """Not the text index, or the keys with a path, which each database has in its own way."""
        return not re.fullmatch(
            r"row_id|profile_words.*|(ix|uq)_(experiments|passed_over|files|memos)_.*path", name or ""
        )

    def differences(db):
        return compare_metadata(
            MigrationContext.configure(db, opts={"include_object": is_common}), tables.metadata
        )

    assert any_site.catalogue.read(differences) == []
    assert max(path.name[:4] for path in schema.MIGRATIONS.glob("versions/*.py")) == schema.HEAD


def test_every_table_has_a_primary_key(any_site):
    any_site.run("db", "upgrade")

    def without_one(db):
        names = (name for name in inspect(db).get_table_names() if not name.startswith("profile_words"))
        return [name for name in names if not inspect(db).get_pk_constraint(name)["constrained_columns"]]

    assert any_site.catalogue.read(without_one) == []


def test_a_newer_catalogue_is_refused(any_site):
    any_site.run("db", "upgrade")
    any_site.sql("UPDATE alembic_version SET version_num = '9999'")
    assert "from a newer release" in any_site.run("scan", code=2).err
    assert any_site.sql("SELECT * FROM roots") == []


def test_an_older_catalogue_is_upgraded_and_a_sqlite_one_backed_up_first(any_site):
    any_site.catalogue.write(schema.upgrade, any_site.catalogue.file, "0001")
    any_site.sql("INSERT INTO roots (name, path, state, storage) VALUES ('old', '/old', 'online', false)")
    assert any_site.run("sql", "SELECT root FROM storage_by_root", "--json").json() == [{"root": "old"}]
    if any_site.catalogue.file:
        with closing(sqlite3.connect(any_site.folder / "catalogue.db.schema-0001.bak")) as backup:
            assert backup.execute("SELECT version_num, name FROM alembic_version, roots").fetchall() == [
                ("0001", "old")
            ]


def test_a_file_that_is_no_catalogue_is_left_alone(site):
    site.catalogue.file.write_text("a shopping list" * 100)
    assert "not a database" in site.run("scan", code=2).err
    assert site.catalogue.file.read_text() == "a shopping list" * 100


def test_the_database_allows_one_live_job_for_a_version(any_site):
    lsm(any_site.root / "a.lsm")
    any_site.scan()
    columns = "experiment_id, kind, version, priority, attempts, created_at, not_before"
    any_site.sql(f"INSERT INTO jobs (state, {columns}) SELECT 'done', {columns} FROM jobs")
    with pytest.raises(Rejected, match=r"(?i)unique"):
        any_site.sql(f"INSERT INTO jobs (state, {columns}) SELECT 'running', {columns} FROM jobs LIMIT 1")


def test_the_docs_name_every_table_view_and_column(any_site):
    any_site.run("db", "upgrade")
    views = any_site.catalogue.read(lambda db: inspect(db).get_view_names())
    names = {
        *views,
        *tables.metadata.tables,
        *(column.name for t in tables.metadata.tables.values() for column in t.c),
    }
    assert len(views) == 10
    assert names - set(re.findall(r"`(\w+)`", (DOCS / "catalogue.md").read_text())) == set()
