"""What a dead transfer leaves is told once, and what a live or a later one leaves is nothing."""

import errno
import os
import shutil
import subprocess
import threading

import pytest

from ingestd.config import Watch
from ingestd.formats import leftovers
from ingestd.formats.leftovers import meant
from ingestd.ingest import tasks
from ingestd.lifecycle.content import settling
from ingestd.samples import lsm_tiff, visor
from ingestd.samples.luxendo import Run
from ingestd.samples.pictures import noise
from ingestd.watch.finder import Coverage, ExperimentFinder, Tree
from tests.support.copies import shift_times
from tests.support.reading import cut, inspect, source_of
from tests.support.servers import need
from tests.support.site import lsm, run

NAMES = [
    *("{}.part", "{}.partial", "{}.filepart", "{}.crdownload", "{}.5d3a91c0.partial"),
    *(".{}.Ab12Cd", ".rsync-partial/{}", ".~tmp~/{}", ".{}.~1c87f3a"),
    *(".syncthing.{}.tmp", "~syncthing~{}.tmp"),
]
UNFINISHED = ("suspect", {"file_unfinished"})


def leave(path, name="{}.part"):
    left = path.parent / name.format(path.name)
    left.parent.mkdir(parents=True, exist_ok=True)
    left.write_bytes(b"half")
    return left


def checked(folder):
    return {
        os.path.relpath(found["path"], folder): (
            found["state"],
            {finding["code"] for finding in found["findings"] if finding["severity"] != "note"},
        )
        for found in run("check", "--json", folder).json()
    }


def listed(folder, **tree):
    finder = ExperimentFinder(Tree(folder, **tree))
    found = {listing.path: listing for listing in finder.scan(Coverage())}
    assert all(finder.relist(*listing[:3]) == listing for listing in found.values())
    return found


@pytest.fixture(params=["events", "poll"])
def watched(site, request):
    """With events, no rescan comes to the rescue."""
    rescan = 0.3 if request.param == "poll" else 3600
    site.configure(
        watch={"rescan_seconds": rescan}, roots=[site.settings["roots"][0] | {"mode": request.param}]
    )
    return site


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("folder", ["", "a/b.c/"])
@pytest.mark.parametrize("file", ["a b.LSM", "Cam_00001.lux.h5", "0", "zarr.json"])
def test_each_name_gives_the_finished_one(name, folder, file):
    assert meant(folder + name.format(file)) == folder + file


@pytest.mark.parametrize(
    "path",
    [
        "a.lsm",
        ".a.lsm.bfmemo",
        ".a.lsm.backup",
        "._a.lsm.part",
        ".~tmp~/._a.lsm",
        ".zattrs",
        ".~tmp~/x/a.lsm",
    ],
)
def test_other_names_are_no_leftovers(path):
    assert meant(path) is None


def test_every_name_in_every_format(tmp_path):
    expected = {}
    for number, name in enumerate(NAMES):
        for file in ("a.lsm", "a.lux.h5"):
            left = leave(tmp_path / f"lone{number}" / file, name)
            expected[str(left.relative_to(tmp_path))] = UNFINISHED
        leave(Run(tmp_path / f"image{number}", ("0",)).write(main=False).path(3), name)
        leave(Run(tmp_path / f"main{number}", ("0",)).write(main=False).folder / "main_raw.lux.h5", name)
        leave(tmp_path / f"first{number}/raw/s/a.lux.h5", name)
        expected |= {f"{kind}{number}": UNFINISHED for kind in ("image", "main", "first")}
    assert checked(tmp_path) == expected


@pytest.mark.parametrize("file", ["zarr.json", "0"])
def test_every_name_in_a_visor_sample(tmp_path, file):
    visor.write_sample(whole := tmp_path / "whole.vsr", [noise((1, 1, 2, 8, 8))])
    for number, name in enumerate(NAMES):
        copy = shutil.copytree(whole, tmp_path / f"copies/{number}.vsr")
        lost = max((path for path in copy.rglob(file) if path.is_file()), key=lambda path: len(path.parts))
        leave(lost, name)
        lost.unlink()
    assert ["file_unfinished" in codes for _, codes in checked(tmp_path / "copies").values()] == [True] * len(
        NAMES
    )


def write_whole_ones_with_litter(root):
    visor.write_sample(root / "a.vsr", [noise((1, 1, 2, 8, 8))])
    files = lsm(root / "a.lsm"), Run(root / "run").write().path(0), next((root / "a.vsr").rglob("zarr.json"))
    for file in files:
        for name in (*NAMES, ".{}.bfmemo", ".gone-{}.bfmemo", ".notes.backup"):
            leave(file, name)
    return dict.fromkeys(["a.lsm", "run", "a.vsr"], "ok")


def test_beside_the_finished_file_it_is_no_reason_to_wait(site):
    site.configure(watch={"grace_seconds": 300})
    whole = write_whole_ones_with_litter(site.root)
    site.daemon()
    site.until_states(whole)
    assert site.alerts() == []


def test_only_content_is_missed(tmp_path):
    folder = Run(tmp_path / "run").write().folder
    for file in (folder / "notes", folder / "raw/notes.txt", tmp_path / "notes.txt", tmp_path / "a.tif"):
        for name in (*NAMES, ".{}.latest"):
            leave(file, name)
    assert checked(tmp_path) == {"run": ("ok", set())}


def test_an_lsm_file_in_a_run_is_missed_on_its_own(tmp_path):
    leave(Run(tmp_path / "run").write().folder / "overview.lsm", ".~tmp~/{}")
    assert checked(tmp_path) == {"run": ("ok", set()), "run/.~tmp~/overview.lsm": UNFINISHED}


def test_a_leftover_can_be_checked_by_its_name(tmp_path):
    assert checked(leave(tmp_path / "a.lsm")) == {".": UNFINISHED}


def test_an_unfinished_main_file_makes_no_run(tmp_path):
    leave(tmp_path / "flat/main.lux.h5")
    (tmp_path / "raw").mkdir()
    assert list(listed(tmp_path)) == ["flat/main.lux.h5.part"]


@pytest.mark.parametrize("name", NAMES)
def test_what_is_ignored_is_not_missed(tmp_path, name):
    folder = Run(tmp_path / "run", ("0",)).write([0]).folder
    for file in (tmp_path / "test.lsm", tmp_path / ".snapshot/a.lsm", folder / "raw/test.lux.h5"):
        leave(file, name)
    found = listed(tmp_path, ignore=("test.lsm", "*/test.lux.h5"))
    assert (list(found), found["run"].temporary, found["run"].holds_more) == (["run"], (), True)


def test_a_staging_folder_of_another_user_breaks_nothing(tmp_path, monkeypatch):
    leave(Run(tmp_path / "run").write().path(0), ".rsync-partial/{}")
    leave(tmp_path / "a.lsm", ".rsync-partial/{}")
    real = os.open

    def refusing(path, *arguments, **options):
        if str(path).endswith(".rsync-partial"):
            raise OSError(errno.EACCES, "Permission denied")
        return real(path, *arguments, **options)

    monkeypatch.setattr(os, "open", refusing)
    (found,) = ExperimentFinder(Tree(tmp_path)).scan(coverage := Coverage())
    assert (found.unreadable, found.holds_more, coverage.blind) == ((), True, {})


def test_it_is_told_once_and_gets_no_job_or_checksum(any_site):
    site, storage = any_site, any_site.add_root("nas", storage=True)
    left = [leave(root / file) for root in (site.root, storage) for file in ("a.lsm", "run/raw/a.lux.h5")]
    site.settle()
    site.run("ack", left[0], site.root / "run")
    site.settle()
    assert site.states() == {"a.lsm.part": "suspect", "run": "suspect"}
    assert (site.alerts(), site.jobs(), site.safe(), site.safe_by_view()) == (["suspect"] * 4, [], [], [])
    assert (site.column("SELECT id FROM checksums"), site.column("SELECT id FROM acquisitions")) == ([], [])
    for path in left:
        path.unlink()
    shutil.rmtree(storage / "run")
    assert (site.scan(), site.alerts()) == ({}, [])


@pytest.mark.parametrize("name", ["a.lsm", os.fsdecode(b"caf\xe9.lsm")], ids=["plain", "latin-1"])
@pytest.mark.parametrize("how", ["wiped", "moved"])
def test_a_stale_one_is_passed_over_when_the_finished_file_leaves(any_site, how, name):
    site, storage = any_site, any_site.add_root("nas", storage=True)
    lsm(site.root / "stays.lsm")
    leave(path := lsm(site.root / name), ".{}.Ab12Cd")
    site.settle()
    shutil.copy2(path, storage)
    if how == "wiped":
        site.settle()
    path.unlink()
    site.scan()
    site.run("scan", "--recheck")
    assert ("suspect" in site.states().values(), site.alerts()) == (False, [])


def test_a_wiped_run_with_a_stale_one_alerts_nobody(site):
    storage, experiment = site.add_root("nas", storage=True), Run(site.root / "run").write()
    shutil.copytree(experiment.folder, storage / "run")
    leave(experiment.path(0), ".{}.Ab12Cd")
    site.settle()
    for path in list(experiment.folder.rglob("[!.]*.*")):
        path.unlink()
    site.scan()
    assert (site.alerts(), site.problems()) == ([], [])


def test_a_scan_does_not_take_a_running_transfer_for_dead(site):
    site.configure(watch={"settle_seconds": 1})
    done = threading.Event()
    with leave(site.root / "a.lsm").open("ab", buffering=0) as file:

        def grow():
            while not done.wait(0.1):
                file.write(b"x")

        (writer := threading.Thread(target=grow)).start()
        try:
            assert (site.scan(), site.alerts()) == ({}, [])
        finally:
            done.set()
            writer.join()


def test_the_daemon_tells_of_each_and_forgets_it_when_it_goes_or_is_finished(watched):
    site = watched
    site.daemon()
    site.until(lambda: site.value("SELECT scanned_at FROM roots"))
    left = [leave(site.root / f"{number}.lsm", name) for number, name in enumerate(NAMES)]
    left += [leave(site.root / f"d/{number}.lux.h5", name) for number, name in enumerate(NAMES)]
    site.until_states({str(path.relative_to(site.root)): "suspect" for path in left})
    assert site.alerts() == ["suspect"] * len(left)
    for number in range(len(NAMES)):
        lsm(site.root / f"{number}.lsm")
    for path in left[len(NAMES) :]:
        path.unlink()
    site.until_states({f"{number}.lsm": "ok" for number in range(len(NAMES))})
    assert site.alerts() == []


def test_the_daemon_sees_one_come_to_a_judged_run_and_go(watched):
    site, experiment = watched, Run(watched.root / "run").write()
    site.daemon()
    for name in (".rsync-partial/{}", ".{}.~1c87f3a"):
        site.until_states({"run": "ok"})
        left = leave(experiment.path(3), name)
        site.until_states({"run": "suspect"})
        left.unlink()
    site.until_states({"run": "ok"})
    assert site.alerts() == ["suspect", "repaired"] * 2


def test_it_waits_out_the_grace(site):
    site.configure(watch={"grace_seconds": 300})
    left = leave(site.root / "a.lsm")
    site.daemon()
    site.until(lambda: site.column("SELECT waiting_for FROM experiments WHERE waiting_for LIKE '%not there'"))
    assert (site.states(), site.alerts()) == ({left.name: "arriving"}, [])
    lsm(site.folder / "a.lsm").rename(left)
    left.rename(site.root / "a.lsm")
    site.until_states({"a.lsm": "ok"})
    assert site.alerts() == []


@pytest.mark.parametrize("flag", ["--times", "--delay-updates"])
def test_a_real_rsync_leaves_no_row_of_its_own(watched, flag):
    need(shutil.which("rsync"), "rsync is not installed")
    site, source = watched, lsm(watched.folder / "a.lsm", (1, 1, 16, 256, 256))
    site.configure(watch={"settle_seconds": 1.5})
    site.daemon()
    subprocess.run(["rsync", flag, "--bwlimit=400", source, site.root], check=True)
    site.until_states({"a.lsm": "ok"})
    assert (site.column("SELECT id FROM experiments"), site.alerts()) == ([1], [])


def test_half_a_tif_counts_if_it_shows_the_lsm_tag(site):
    site.configure(roots=[site.settings["roots"][0] | {"tiff": True}])
    cut(lsm_tiff.write(site.root / ".a.tif.Ab12Cd", noise((1, 64, 64), "uint8")), 0.5)
    (site.root / "b.tif.part").write_bytes(b"II*\0" + bytes(100))
    assert site.scan() == site.scan() == {".a.tif.Ab12Cd": "suspect"}


def test_a_plain_tmp_file_holds_its_experiment_for_the_grace_and_is_no_damage(tmp_path):
    folder = Run(tmp_path / "run", ("0",)).write([0]).folder
    (folder / "raw/copy.tmp").write_bytes(b"on its way")
    inspection, awaited = inspect(folder), leftovers.awaited(source_of(folder).listing)
    watch = Watch(grace_seconds=300)
    before, after = (settling.patience(inspection, awaited, quiet_s, 0, watch) for quiet_s in (299, 300))
    assert (before, after) == (("raw/copy.tmp: is a temporary file", 1), (None, None))
    assert inspection.state == "ok"


def test_check_exits_1_for_a_file_that_is_still_changing(tmp_path, monkeypatch):
    path, read = lsm(tmp_path / "a.lsm"), tasks.formats.inspect
    assert run("check", path).code == 0
    monkeypatch.setattr(tasks.formats, "inspect", lambda source: (read(source), shift_times(path))[0])
    ran = run("check", path, "--json")
    assert (ran.code, [row["state"] for row in ran.json()]) == (1, ["arriving"])
