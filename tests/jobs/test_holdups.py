"""The queue waits for the world, and spends no attempt on it."""

import shutil
import subprocess
from contextlib import suppress

import numpy as np

from ingestd.samples.lsm import Lsm
from ingestd.samples.pictures import noise
from tests.support.servers import Share
from tests.support.site import lsm


def waits_for_fuse(pid):
    with suppress(OSError), open(f"/proc/{pid}/wchan") as place:
        return place.read().startswith(("request_wait_answer", "fuse"))
    return False


def jobs(site):
    return dict(site.jobs())


def test_a_full_disk_alerts_once_lets_small_jobs_pass_and_resumes(site, disk):
    lsm(site.root / "small.lsm", (1, 1, 1, 32, 32))
    site.scan()
    large = [lsm(site.root / f"{number}.lsm", (1, 1, 2, 512, 512)).name for number in range(3)]
    site.scan()
    site.daemon()
    site.until(lambda: jobs(site)["small.lsm"] == "done" and site.alerts())
    site.until(lambda: "and the store may need 512" in site.run("status").out)
    disk("-o", "remount,size=50m")
    site.until(lambda: jobs(site) == dict.fromkeys(["small.lsm", *large], "done"))
    assert site.alerts() == ["output_full"]
    assert site.sql("SELECT DISTINCT attempts, waiting_for FROM jobs") == [(1, None)]


def test_nothing_is_written_to_a_bare_mount_point_or_missed_there(site, disk):
    lsm(site.root / "first.lsm")
    site.scan()
    site.drain()
    subprocess.run(["umount", site.output], check=True)
    for name in ("a.lsm", "b.lsm"):
        lsm(site.root / name)
    site.scan()
    site.drain()
    assert "is no longer mounted" in site.run("scrub", code=1).out
    assert (list(site.output.iterdir()), site.column("SELECT state FROM outputs")) == ([], ["intact"])
    assert site.sql("SELECT DISTINCT state, attempts FROM jobs WHERE id > 1") == [("queued", 0)]
    site.daemon()
    disk("-t", "tmpfs", "-o", "size=400k", "output")
    site.until(lambda: jobs(site)["a.lsm"] == jobs(site)["b.lsm"] == "done")
    assert site.alerts() == ["output_away"]


def test_confirm_takes_the_outputs_new_place_as_right(site, disk):
    site.scan()
    site.drain()
    subprocess.run(["umount", site.output], check=True)
    lsm(site.root / "a.lsm")
    site.scan()
    site.drain()
    assert f"ingestd confirm {site.output}" in site.run("status").out
    site.run("confirm", site.output)
    site.drain()
    assert site.stores() == ["scope/a.lsm.ome.zarr"]


def test_an_output_folder_that_was_deleted_is_made_again(site):
    site.configure(convert={"output": site.output})
    lsm(site.root / "a.lsm")
    site.scan()
    site.drain()
    shutil.rmtree(site.output)
    site.run("scrub", code=1)
    site.drain()
    assert (site.stores(), site.alerts()) == (["scope/a.lsm.ome.zarr"], [])


def test_a_job_that_fits_passes_one_that_is_only_a_little_larger(site, disk):
    for name, planes in (("fits.lsm", 4), ("large.lsm", 7)):
        Lsm(np.full((planes, 256, 256), planes, "uint8")).write(site.root / name)
        site.scan()
    site.drain()
    assert jobs(site) == {"fits.lsm": "done", "large.lsm": "queued"}


def test_an_output_that_hangs_in_a_conversion_alerts_and_costs_no_attempt(site):
    begun = site.folder / "begun"
    slow = [
        "sh",
        "-c",
        f'[ -e {begun} ] && exec cp "$0" "$1"; touch {begun}; exec sleep 600',
        "{input}",
        "{output}",
    ]
    settings = {"output": site.output, "retry_seconds": 0.1, "max_attempts": 1, "rules": [{"command": slow}]}
    site.configure(convert=settings, watch={"hang_seconds": 2})
    lsm(site.root / "a.lsm")
    site.scan()
    with Share(site.folder / "server", site.output) as share:
        site.start("work")
        site.until(begun.exists)
        with share.hung():
            site.until(site.alerts)
        site.until(lambda: jobs(site) == {"a.lsm": "done"})
    assert (site.alerts(), site.value("SELECT attempts FROM jobs")) == (["output_away"], 1)


def test_a_disk_that_goes_during_the_full_read_gets_no_store_on_its_mount_point(site, disk):
    with Share(site.folder / "server", site.root) as share:
        lsm(share.backing / "a.lsm")
        site.scan()
        with share.hung():
            worker = site.start("work", "--drain")
            site.until(lambda: "job started" in worker.log and any(map(waits_for_fuse, worker.children())))
            subprocess.run(["umount", site.output], check=True)
        assert worker.wait(120) == 0, worker.log
    assert (list(site.output.iterdir()), site.alerts()) == ([], ["output_away"])


def test_a_small_source_that_needs_much_room_holds_up_no_larger_one(site, disk):
    Lsm(noise((2, 256, 256), "uint8")).write(site.root / "fits.lsm")
    site.scan()
    Lsm(np.zeros((8, 256, 256), "uint8"), lzw=True, thumbnails=None).write(site.root / "packed.lsm")
    assert (site.root / "packed.lsm").stat().st_size < (site.root / "fits.lsm").stat().st_size
    site.scan()
    for _ in range(2):
        site.drain()
    assert jobs(site) == {"fits.lsm": "done", "packed.lsm": "queued"}


def test_jobs_that_found_the_disk_full_take_turns(site, disk):
    for name, planes in (("small.lsm", 8), ("huge.lsm", 64)):
        Lsm(np.full((planes, 256, 256), planes, "uint8")).write(site.root / name)
        site.scan()
    site.daemon()
    site.until(lambda: site.value("SELECT count(holdup) FROM jobs") == 2)
    disk("-o", "remount,size=2m")
    site.until(lambda: jobs(site) == {"small.lsm": "done", "huge.lsm": "queued"})
