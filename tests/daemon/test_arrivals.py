"""Data on its way is `arriving`, and alerts nobody."""

import os
import shutil
import subprocess

import h5py
import pytest

from ingestd.samples import visor
from ingestd.samples.luxendo import Run
from ingestd.samples.pictures import noise
from tests.support.reading import cut
from tests.support.servers import need
from tests.support.site import lsm


@pytest.fixture
def site(site):
    site.configure(watch={"grace_seconds": 300})
    return site


def ends_well(site, *paths):
    site.until_states(dict.fromkeys(paths, "ok"))
    assert (site.alerts(), sorted(site.jobs())) == ([], [(path, "queued") for path in sorted(paths)])


def waits_for(site, words):
    site.until(
        lambda: any(words in (text or "") for text in site.column("SELECT waiting_for FROM experiments"))
    )
    assert (set(site.states().values()), site.jobs()) == ({"arriving"}, [])


def test_a_real_rsync(site):
    need(shutil.which("rsync"), "rsync is not installed")
    source = site.folder / "pc"
    lsm(source / "a.lsm", (1, 1, 8, 256, 256))
    Run(source / "run", shape=(16, 64, 64)).write()
    visor.write_sample(source / "a.vsr", [noise((2, 2, 16, 64, 64))], levels=2)
    site.daemon()
    subprocess.run(["rsync", "-a", "--bwlimit=600", f"{source}/", site.root], check=True)
    ends_well(site, "a.lsm", "a.vsr", "run")


def test_a_preallocated_copy_that_pauses_and_is_dated_1980(site):
    data = lsm(site.folder / "a.lsm", (1, 1, 8, 256, 256)).read_bytes()
    site.daemon()
    with (site.root / "a.lsm").open("wb", buffering=0) as copy:
        copy.truncate(len(data))
        waits_for(site, "starts with zeros")
        copy.write(data[:300_000])
        os.utime(copy.fileno(), (315_532_800,) * 2)
        waits_for(site, "are zeros, from z=4")
        copy.write(data[300_000:])
        os.utime(copy.fileno(), (315_532_800,) * 2)
    ends_well(site, "a.lsm")


def test_a_run_that_pauses_for_longer_than_the_grace(site):
    site.configure(watch={"grace_seconds": 0.3, "settle_seconds": 0.5, "rescan_seconds": 0.4})
    run = Run(site.folder / "run", interval_s=1800).write(main=False)
    site.daemon()
    for time in range(3):
        for channel in (0, 1):
            os.renames(run.path(time, channel), site.root / run.path(time, channel).relative_to(site.folder))
        site.until(lambda time=time: site.value("SELECT count(*) FROM recordings") == 2 * (time + 1))
        waits_for(site, "no main file")
        site.until_rescans()
    Run(site.root / "run").write_main()
    ends_well(site, "run")


def test_recordings_are_catalogued_while_the_folder_is_never_quiet(site):
    site.configure(watch={"settle_seconds": 1})
    run = Run(site.root / "run").write([0], main=False)
    growing = run.path(1).with_suffix(".h5.part")
    site.daemon()
    with growing.open("wb", buffering=0) as file:
        site.until(lambda: file.write(b"x") and site.value("SELECT count(*) FROM recordings") == 2)
    assert site.states() == {"run": "arriving"}


def test_the_grace_runs_on_across_a_restart(site):
    cut(lsm(site.root / "a.lsm"), 0.5)
    daemon = site.daemon()
    waits_for(site, "bytes are lost")
    daemon.stop()
    site.sql("UPDATE experiments SET changed_at = '2020-01-01 00:00:00.000000'")
    site.daemon()
    site.until_states({"a.lsm": "broken"})


def test_a_file_that_vanishes_before_it_is_judged_leaves_no_trace(site):
    lsm(site.root / "stays.lsm")
    cut(path := lsm(site.root / "a.lsm"), 0.5)
    site.daemon()
    site.until(lambda: site.column("SELECT path FROM experiments WHERE waiting_for IS NOT NULL") == ["a.lsm"])
    path.unlink()
    ends_well(site, "stays.lsm")


def test_a_writer_can_reopen_its_file_while_we_inspect_it(site):
    site.configure(watch={"settle_seconds": 0})
    run = Run(site.root / "run").write([0])
    site.daemon()
    looks = set()

    def reopen():
        for _ in range(20):
            with h5py.File(run.path(0), "r+") as file:
                file.attrs["count"] = len(looks)
        looks.update(site.column("SELECT checked_at FROM experiments"))
        return len(looks) > 15

    site.until(reopen)
    site.until_states({"run": "ok"})
    assert site.alerts() == []


def test_a_folder_that_is_renamed_as_soon_as_it_is_made_keeps_its_watch(site):
    lsm(site.root / "seed.lsm")
    site.daemon()
    site.until_states({"seed.lsm": "ok"})
    for number in range(30):
        (site.root / f"new{number}/sub").mkdir(parents=True)
        (site.root / f"new{number}").rename(site.root / f"run{number}")
    lsm(site.root / "after.lsm")
    site.until(lambda: site.states().get("after.lsm") == "ok")
    for number in range(30):
        lsm(site.root / f"run{number}/sub/a.lsm", (1, 1, 1, 8, 8))
    site.until(lambda: len(site.states()) == 32)
