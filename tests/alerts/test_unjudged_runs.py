"""A time lapse can have days of images before its first verdict, and they are not lost in silence."""

import shutil
from dataclasses import replace
from datetime import UTC, datetime

import pytest

from ingestd.samples.luxendo import Run
from tests.support.copies import mirror
from tests.support.lapses import HOUR, Follower
from tests.support.reading import cut
from tests.support.site import lsm


@pytest.mark.parametrize("mirrored", [False, True])
def test_images_that_go_before_the_verdict_are_missed_unless_a_twin_has_them(site, monkeypatch, mirrored):
    storage = site.add_root("nas", storage=True)
    follower = Follower(site, monkeypatch)
    follower.follow(made := follower.lapse(planned=None), range(4))
    if mirrored:
        mirror(made.folder, storage)
        follower.look(root=1)
    made.path(0).unlink()
    follower.look(waiting=None)
    assert site.problems() == [("scope/run", "image_removed")] * (not mirrored)


@pytest.mark.parametrize("waiting", ["more may come", None])
def test_deleting_a_damaged_image_is_no_repair(site, monkeypatch, waiting):
    follower = Follower(site, monkeypatch)
    cut((made := follower.lapse(planned=None).write(main=False)).path(2), 0.5)
    follower.look(waiting=waiting)
    assert follower.wait(HOUR) == ["broken"]
    made.path(2).unlink()
    follower.look(waiting=None)
    assert (site.problems(), "repaired" in site.alerts()) == ([("scope/run", "image_removed")], False)


@pytest.fixture
def growing(site):
    site.configure(watch={"grace_seconds": 300})
    lsm(site.root / "stays.lsm")
    return Run(site.root / "anna/run", ("0",), started=datetime.now(UTC))


def until_catalogued(site, count):
    site.until(lambda: site.value("SELECT count(*) FROM recordings WHERE time_point IS NOT NULL") == count)


@pytest.mark.parametrize("copied", [False, True])
def test_a_run_that_vanishes_is_missed_unless_it_was_only_a_copy_on_its_way(site, growing, copied):
    if copied:
        mirror(growing.write().folder, site.root, "original")
        (growing.folder / "main_raw.lux.h5").unlink()
    growing.write(main=False)
    site.daemon()
    until_catalogued(site, 3 + 3 * copied)
    shutil.rmtree(growing.folder)
    site.until_states({"stays.lsm": "ok"} | ({"original": "ok"} if copied else {"anna/run": "missing"}))
    assert site.alerts() == ["missing"] * (not copied)


@pytest.mark.parametrize("judged", [False, True])
def test_a_run_that_is_renamed_while_it_grows_stays_itself(site, growing, judged):
    growing.write(main=judged)
    site.daemon()
    until_catalogued(site, 3)
    id = site.value("SELECT id FROM experiments WHERE is_folder")
    with (growing.folder / "log.txt").open("w", buffering=1) as log:  # so that it is never quiet
        (site.root / "anna").rename(site.root / "Anna M")
        moved = f"SELECT id FROM experiments WHERE id = {id} AND path = 'Anna M/run'"
        site.until(lambda: log.write("more\n") and site.column(moved))
    Run(site.root / "Anna M/run", ("0",), started=growing.started).write([3])
    site.until_states({"stays.lsm": "ok", "Anna M/run": "ok"})
    assert (site.alerts(), site.value(f"SELECT count(*) FROM recordings WHERE experiment_id = {id}")) == (
        [],
        4,
    )


def test_no_deadline_passes_while_we_cannot_see(site, monkeypatch):
    follower = Follower(site, monkeypatch)
    follower.follow(made := follower.lapse(), range(4))
    cut(made.write([4], main=False).path(4), 0.5)
    follower.look()
    follower.now += 5 * HOUR
    made.write(range(4, 10), main=False)
    (records,) = follower.recorders
    assert [[known.path for known in records.check_runs()] for _ in range(2)][-1] == ["run"]
    follower.look()
    assert follower.wait(HOUR) == []


@pytest.mark.parametrize("kept", [False, True])
def test_a_new_run_under_its_name_is_whole_and_it_is_missed_like_any_other(site, growing, kept):
    replace(growing, channels=("0", "1")).write(main=False)
    daemon = site.daemon()
    until_catalogued(site, 6)
    daemon.stop()
    growing.folder.rename(site.root / "false start" if kept else site.folder / "away")
    replace(growing, started=growing.started + HOUR).write()
    assert site.scan()["anna/run"] == "ok"
    assert site.alerts() == ["missing"] * (not kept)


def test_one_that_was_missed_is_found_when_it_reaches_storage_whole(site, growing):
    storage = site.add_root("nas", storage=True)
    growing.write(main=False)
    daemon = site.daemon()
    until_catalogued(site, 3)
    daemon.stop()
    away = growing.write([3]).folder.rename(site.folder / "run")
    site.scan()
    mirror(away, storage)
    assert (site.scan(), site.alerts()) == ({"stays.lsm": "ok", "run": "ok"}, ["missing", "repaired"])


def test_a_warning_is_not_repeated_when_the_rest_of_a_run_that_was_read_early_gets_its_checksums(
    site, monkeypatch
):
    follower = Follower(site, monkeypatch)
    made = replace(follower.lapse(planned=None), sidecars=True).write(main=False)
    cut(min(made.folder.glob("raw/*/*.json")), 0.5)
    follower.look()
    follower.read_early()
    assert follower.wait(HOUR) == ["suspect"]
    made.write_main()
    follower.look(waiting=None)
    assert site.value("SELECT read_soon FROM experiments")
    site.run("scrub")
    assert (site.value("SELECT basis FROM experiments"), site.alerts()) == ("every_byte", ["suspect"])
