"""A polled root gives its news without a full scan, at a cost that does not depend on its size."""

import os
import shutil
import subprocess
from collections import Counter

import pytest

from ingestd.config import RootSettings, Watch
from ingestd.samples.luxendo import Run
from ingestd.samples.pictures import noise
from ingestd.samples.visor import write_image, write_sample
from ingestd.watch import close_watch, probe, survey, walk
from ingestd.watch.finder import Tree
from ingestd.watch.scanner import Absent, Changed, RootScanner, Scanned
from ingestd.watch.stamps import Stamps
from tests.support.servers import Share
from tests.support.site import lsm
from tests.support.waiting import until


class Polled:
    """A scanner that is stepped by hand, and probes at every step."""

    def __init__(self, root):
        self.reports = []
        settings, watch = RootSettings(path=root, mode="poll"), Watch(rescan_seconds=3600)
        self.scanner = RootScanner(settings, Tree(root), watch, Stamps(), self, self.reports.append)
        self.rest()

    def problem(self, sight, mode):
        return sight.error

    def expected(self):
        return Stamps()

    other_folders = expected

    def news(self):
        self.reports.clear()
        self.scanner.step()
        return {seen.path for r in self.reports if isinstance(r, Changed) for seen in r.sightings}

    def rest(self):
        for _ in range(3):
            self.news()

    def rescan(self):
        self.scanner._scan_at = 0
        return self.news()

    def news_without_a_full_scan(self):
        news = self.news()
        assert not any(isinstance(report, Scanned) for report in self.reports)
        return news


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.setattr(close_watch, "PROBE_SECONDS", 0)
    monkeypatch.setattr(close_watch, "_REST_PER_WORK", 0)
    (tmp_path / "root").mkdir()
    return tmp_path / "root"


@pytest.fixture
def calls(monkeypatch):
    counts = Counter()

    def count(module, name):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a: (counts.update([name]), real(*a))[1])

    count(probe, "fresh_stat")
    count(probe, "names_in")
    count(walk.Walker, "_list")
    return counts


def put(root, *paths):
    for path in paths:
        (root / path).parent.mkdir(parents=True, exist_ok=True)
        with (root / path).open("a") as file:
            file.write("x")


def archive(root, folders):
    """What is written after it is newer by both times, however coarse they are."""
    put(root, *(f"old/{number % 10}/{number}/a.lsm" for number in range(folders)))
    for path in root.rglob("*"):
        os.utime(path, (1_000_000_000,) * 2)
    latest, clock = max(path.stat().st_ctime_ns for path in root.rglob("*")), root.parent / "clock"
    until(lambda: clock.touch() or clock.stat().st_ctime_ns > latest)


def unwatched(polled, root):
    folders = (str(path.relative_to(root)) for path in root.glob("old/*/*"))
    return next(path for path in folders if path not in polled.scanner._close_watch._watched)


@pytest.mark.parametrize(
    ("written", "experiment"),
    [
        ("top.lsm", None),
        ("new/a/b/c.lsm", None),
        ("ada/03/01/b.lsm", None),
        ("ada/03/01/a.lsm", None),
        ("ada/03/02/a.lsm", None),
        ("ada/04/01/run/raw/s/0.lux.h5", "ada/04/01/run"),
        ("ben/run/raw/s/1.lux.h5", "ben/run"),
        ("ben/run/raw/s/0.lux.h5", "ben/run"),
        ("ben/run/raw/t/0.lux.h5", "ben/run"),
        ("s.vsr/visor_raw_images/1.zarr/0/c/0/0/1/0/0", "s.vsr"),
        ("s.vsr/visor_raw_images/2.zarr/zarr.json", "s.vsr"),
    ],
)
def test_news_at_the_top_and_around_what_was_newest(root, written, experiment):
    archive(root, 100)
    put(root, "ada/03/01/a.lsm", "ben/run/raw/s/0.lux.h5", "s.vsr/visor_raw_images/1.zarr/0/c/0/0/0/0/0")
    polled = Polled(root)
    put(root, written)
    assert polled.news_without_a_full_scan() == {experiment or written}


def test_a_new_empty_folder_is_watched_until_data_comes(root):
    polled = Polled(root)
    (root / "a/b/c").mkdir(parents=True)
    polled.rest()
    put(root, "a/b/c/d.lsm")
    assert polled.news_without_a_full_scan() == {"a/b/c/d.lsm"}


def test_a_copy_that_stalls_is_seen_to_go_on(root):
    polled = Polled(root)
    put(root, "a.lsm")
    polled.rest()
    put(root, "a.lsm")
    assert polled.news_without_a_full_scan() == {"a.lsm"}


def test_a_rename_is_seen_at_both_ends(root):
    put(root, "a/x.lsm")
    polled = Polled(root)
    (root / "a").rename(root / "b")
    assert polled.news_without_a_full_scan() == {"b/x.lsm"}
    assert Absent(["a/x.lsm"], confirmed=False) in polled.reports


def test_where_a_full_scan_finds_a_change_is_watched_from_then_on(root):
    archive(root, 100)
    polled = Polled(root)
    cold = unwatched(polled, root)
    put(root, f"{cold}/b.lsm")
    assert not polled.news()
    assert polled.rescan() == {f"{cold}/b.lsm"}
    put(root, f"{cold}/c.lsm")
    assert polled.news_without_a_full_scan() == {f"{cold}/c.lsm"}


def test_a_big_copy_does_not_crowd_out_a_run(root):
    polled = Polled(root)
    put(root, "run/raw/s/0.lux.h5")
    polled.rest()
    archive(root, 300)
    polled.rest()
    polled.rescan()
    put(root, "run/raw/s/1.lux.h5")
    assert polled.news_without_a_full_scan() == {"run"}


def test_a_second_change_within_one_step_of_the_mtime(root, monkeypatch):
    polled = Polled(root)
    monkeypatch.setattr(probe, "fresh_stat", lambda path: (0, 2, 2))
    for name in ("a.lsm", "b.lsm"):
        put(root, name)
        assert polled.news_without_a_full_scan() == {name}


def test_news_does_not_wait_for_the_end_of_a_rescan(root, monkeypatch):
    archive(root, 20)
    polled, real = Polled(root), walk.Walker._list

    def listing(walker, folder):
        if folder.path == str(root / "old"):
            put(root, "new.lsm")
        real(walker, folder)

    monkeypatch.setattr(walk.Walker, "_list", listing)
    assert polled.rescan() == {"new.lsm"}
    assert not any(isinstance(report, Absent) for report in polled.reports)


@pytest.mark.parametrize("folders", [100, 3000])
def test_at_rest_it_lists_nothing_and_asks_little_whatever_the_size(root, calls, folders):
    archive(root, folders)
    put(root, *(f"{n}.lsm" for n in range(folders)), *(f"run/raw/{n % 4}/{n}.lux.h5" for n in range(folders)))
    polled = Polled(root)
    calls.clear()
    assert not polled.news()
    assert calls.keys() == {"fresh_stat"}
    assert calls["fresh_stat"] <= 6 * survey.PLACES


def test_a_new_file_in_a_big_folder_costs_no_scan_of_the_others(root, calls):
    put(root, *(f"{n}/a.lsm" for n in range(200)))
    polled = Polled(root)
    calls.clear()
    put(root, "new.lsm")
    assert polled.news() == {"new.lsm"}
    assert (calls["names_in"], calls["_list"]) == (1, 0)


def test_the_watched_paths_are_bounded_and_fewer_after_a_quiet_day(root, calls, monkeypatch):
    monkeypatch.setattr(close_watch, "MOST_PATHS", 100)
    polled = Polled(root)
    for day in range(4):
        put(root, *(f"{day}-{n}/a.lsm" for n in range(survey.PLACES)))
        polled.news()
    calls.clear()
    polled.news()
    assert calls["fresh_stat"] == 100
    monkeypatch.setattr(close_watch, "_ACTIVE_SECONDS", 0)
    polled.rescan()
    calls.clear()
    polled.news()
    assert calls["fresh_stat"] <= 1 + 2 * survey.PLACES


def test_an_absent_root_is_not_probed(root, calls):
    put(root, "a/b.lsm")
    polled = Polled(root)
    shutil.rmtree(root)
    calls.clear()
    polled.rest()
    assert not calls


def test_a_probe_sees_past_cached_attributes(tmp_path):
    share = Share(tmp_path / "server", tmp_path / "mount")
    command = ["bindfs", "--no-allow-other", "-o", "attr_timeout=3600,entry_timeout=3600"]
    subprocess.run([*command, share.backing, share.point], check=True)
    try:
        put(share.backing, "a")
        assert (share.point / "a").stat().st_size == 1
        put(share.backing, "a")
        true = (share.backing / "a").stat()
        assert (share.point / "a").stat().st_size == 1
        assert probe.fresh_stat(str(share.point / "a")) == (2, true.st_mtime_ns, true.st_ctime_ns)
    finally:
        subprocess.run(["fusermount", "-uz", share.point], check=True)


def test_the_daemon_judges_news_from_a_share_between_two_rescans(site):
    with Share(site.folder / "server", site.root) as share:
        server, pixels = share.backing, noise((1, 1, 4, 32, 32))
        run = Run(server / "ada/03-01/run").write([0], main=False)
        sample = write_sample(server / "ben/brain.vsr", [pixels])
        daemon = site.daemon()
        site.until(lambda: site.column("SELECT version FROM experiments") == [1, 1])
        scanned_at = site.until(lambda: site.value("SELECT scanned_at FROM roots"))
        lsm(server / "top.lsm")
        lsm(server / "ada/03-02/slide/a.lsm")
        run.write_time_point(1)
        write_image(sample / "visor_raw_images/slice_2_10x.zarr", pixels)
        query = "SELECT path FROM experiments WHERE version > CASE format WHEN 'lsm' THEN 0 ELSE 1 END"
        site.until(lambda: len(site.column(query)) == 4)
        assert site.value("SELECT scanned_at FROM roots") == scanned_at
        daemon.stop()
