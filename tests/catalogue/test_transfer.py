"""`ingestd db copy`."""

import json
import shutil
import sqlite3
from contextlib import closing

import pytest
from sqlalchemy import select

from ingestd.catalogue import CatalogueError
from ingestd.catalogue.db import bulk, tables, transfer
from ingestd.catalogue.db.database import Catalogue
from ingestd.catalogue.store import queue
from tests.support.copies import FORMATS, acquire, mirror, rot, shift_times
from tests.support.reading import cut
from tests.support.site import lsm


@pytest.fixture
def other(any_site, postgres):
    """An empty catalogue of the other kind."""
    url = postgres.new_database() if any_site.catalogue.file else f"sqlite:///{any_site.folder}/new/copy.db"
    with closing(Catalogue(url)) as catalogue:
        yield catalogue


def url_of(catalogue):
    return catalogue.url.render_as_string(hide_password=False)


def everything(catalogue):
    def rows(db, table):
        return sorted(map(tuple, db.execute(select(table))), key=lambda row: ascii(row[:2]))

    return {name: catalogue.read(rows, table) for name, table in tables.metadata.tables.items()}


def test_the_copy_is_whole_and_goes_on_where_the_original_stopped(any_site, other, samples):
    site = any_site
    site.configure(convert={"output": site.output})
    storage = site.add_root("nas", storage=True)
    copies = [mirror(acquire(site.root, format), storage) for format in FORMATS]
    cut(lsm(site.root / "Zoë's \udcff\t\\N.lsm"), 0.8)
    lsm(site.root / "gone.lsm")
    (site.root / "foreign.tif").write_bytes(b"II*\0" + bytes(100))
    site.settle()
    site.drain()
    (site.root / "gone.lsm").unlink()
    for real in (*samples.glob("lsm/*.lsm"), *samples.glob("visor/*.vsr")):
        mirror(real, site.root)
    site.scan()
    picture = {"experiment_id": 1, "version": 1, "jpeg": bytes(range(256))}
    site.catalogue.write(lambda db: db.execute(tables.previews.insert().values(picture)))
    before, safe, found = everything(site.catalogue), site.safe(), site.run("find", "a.vsr", "--json").json()
    assert safe and found

    assert "now equals" in site.run("db", "copy", url_of(other)).out
    assert everything(other) == before == everything(site.catalogue)
    assert all(before[name] for name in ("checksums", "history", "alerts", "output_files", "time_stamps"))

    site.catalogue.close()
    site.catalogue = other
    site.configure(catalogue={"url": url_of(other)})
    assert (site.safe(), site.run("find", "a.vsr", "--json").json()) == (safe, found)
    lsm(site.root / "next.lsm")
    rot(copies[0])
    shift_times(copies[0])
    site.settle(scrub_code=1)
    assert site.states()["next.lsm"] == "ok"
    assert ("nas/a.lsm", "checksum_mismatch") in site.problems()


def test_numbers_in_metadata_may_be_spelt_otherwise(any_site, other):
    lsm(any_site.root / "a.lsm")
    any_site.scan()
    any_site.sql("""UPDATE recordings SET metadata = '{"zz": 1e23, "b": -0.0, "a": [1.50, "é"]}'""")
    any_site.run("db", "copy", url_of(other))
    stored = other.read(lambda db: db.scalar(select(tables.recordings.c.metadata)))
    assert json.loads(json.dumps(stored), parse_int=float) == {"zz": 1e23, "b": 0, "a": [1.5, "é"]}


def test_a_target_that_holds_data_is_refused_and_left_as_it_is(any_site, other):
    lsm(any_site.root / "a.lsm")
    any_site.scan()
    any_site.run("db", "copy", url_of(other))
    before = everything(other)
    lsm(any_site.root / "b.lsm")
    any_site.scan()
    assert "already holds data" in any_site.run("db", "copy", url_of(other), code=2).err
    assert everything(other) == before
    assert "the catalogue itself" in any_site.run("db", "copy", any_site.url, code=2).err


@pytest.mark.parametrize("ending", ["-wal", "-shm", "-journal"])
def test_the_catalogues_own_side_files_are_no_target(site, ending):
    assert "the catalogue itself" in site.run("db", "copy", f"{site.catalogue.file}{ending}", code=2).err


def test_nothing_is_written_to_a_foreign_file_or_into_a_root(site):
    image = lsm(site.root / "a.lsm")
    site.scan()
    with closing(sqlite3.connect(bookings := site.folder / "bookings.db")) as db:
        db.executescript("CREATE TABLE bookings (who); INSERT INTO bookings VALUES ('lab')")
    outside = shutil.copy(image, site.folder / "b.lsm")
    for target, words in (bookings, "in the table bookings"), (outside, "not a database"):
        before = target.read_bytes()
        assert words in site.run("db", "copy", target, code=2).err
        assert target.read_bytes() == before
    site.configure(roots=[])
    assert "lies in the root" in site.run("db", "copy", site.root / "new.db", code=2).err
    assert list(site.root.iterdir()) == [image]


def test_a_catalogue_that_a_daemon_is_writing_is_not_copied(site):
    daemon, target = site.daemon(), site.folder / "copy.db"
    assert f"in use by process {daemon.pid}" in site.run("db", "copy", target, code=2).err
    assert not target.exists()
    daemon.stop()
    site.run("db", "copy", target)


def test_a_write_during_the_copy_undoes_it(any_site, other):
    lsm(any_site.root / "a.lsm")
    any_site.scan()
    writes = iter(["UPDATE experiments SET acknowledgement = 'known'"])

    with pytest.raises(CatalogueError, match=r"differs from .* in experiments, so it was undone"):
        transfer.copy(any_site.catalogue, other, lambda *_: [any_site.sql(query) for query in writes])
    assert not any(everything(other).values())
    any_site.run("db", "copy", url_of(other))


def test_one_value_that_arrives_otherwise_undoes_the_copy(any_site, other, monkeypatch):
    lsm(any_site.root / "a.lsm")
    any_site.settle()
    write = bulk.Inserts.write

    def carelessly(self, db):
        write(self, db)
        db.exec_driver_sql("UPDATE checksums SET sha256 = upper(sha256)")

    monkeypatch.setattr(bulk.Inserts, "write", carelessly)
    assert "in checksums, so it was undone" in any_site.run("db", "copy", url_of(other), code=2).err
    assert not any(everything(other).values())


@pytest.mark.parametrize(
    ("edit", "table"),
    [
        ("UPDATE files SET size_bytes = 'large'", "files"),
        ("UPDATE experiments SET checked_at = 'Monday'", "experiments"),
        ("DELETE FROM roots", "experiments"),
    ],
)
def test_what_a_hand_has_spoilt_is_named(site, postgres, edit, table):
    lsm(site.root / "a.lsm")
    site.scan()
    with closing(sqlite3.connect(site.catalogue.file)) as db:
        db.executescript(edit)
    assert table in site.run("db", "copy", postgres.new_database(), code=2).err


def test_what_people_have_added_is_named_as_left_behind(any_site, other):
    any_site.scan()
    any_site.sql("CREATE TABLE prices (hour INTEGER)")
    any_site.sql("ALTER TABLE roots ADD COLUMN room TEXT")
    assert "not copied: prices, roots.room." in any_site.run("db", "copy", url_of(other)).out


def test_a_catalogue_that_a_running_job_uses_is_not_copied(site):
    lsm(site.root / "a.lsm")
    site.scan()
    site.catalogue.write(queue.claim, queue.Scope(), 60)
    assert "in use by" in site.run("db", "copy", target := site.folder / "copy.db", code=2).err
    assert not target.exists()
