"""Through a real Slurm of one node, which has no accounting and so no `sacct`."""

import hashlib
import os
import re
import socket
import subprocess
from pathlib import Path

import numpy as np
import pytest

from ingestd.samples.luxendo import Run
from tests.support import servers
from tests.support.copies import files
from tests.support.reading import pixels
from tests.support.site import lsm
from tests.support.stores import arrays, litter

pytestmark = pytest.mark.xdist_group(__name__)  # they share the cluster


@pytest.fixture(scope="module")
def cluster():
    with servers.slurm() as environment:
        yield environment


@pytest.fixture
def site(site):
    slurm = {"partition": "convert", "memory_gb": 1, "time_minutes": 7, "cpus": 1, "poll_seconds": 0.5}
    site.configure(convert={"output": site.output, "executor": "slurm", "slurm": slurm, "retry_seconds": 0})
    return site


def call(cluster, *command):
    return subprocess.run(
        command, env=os.environ | cluster, capture_output=True, text=True, check=True
    ).stdout.split()


def hold_in_queue(site):
    site.configure(convert={"slurm": site.settings["convert"]["slurm"] | {"options": {"begin": "now+3600"}}})


def test_a_large_experiment_is_split_into_a_task_for_each_image(site, cluster):
    site.configure(convert={"slurm": site.settings["convert"]["slurm"] | {"split_gb": 0.00005}})
    made = Run(site.root / "run", stacks=("0", "1")).write()
    site.scan()
    worker = site.start("work", "--drain", env=cluster)
    assert worker.wait(180) == 0
    assert site.sql("SELECT state, attempts, error FROM jobs") == [("done", 1, None)], worker.log
    assert site.value("SELECT log FROM jobs").count("Slurm job") == 3
    np.testing.assert_array_equal(arrays(site.output / "scope/run.ome.zarr"), pixels(made.folder))
    assert (litter(site.output), list((site.output / ".ingestd").iterdir())) == ([], [])


def test_a_job_is_taken_up_again_after_a_restart(site, cluster):
    hold_in_queue(site)
    lsm(site.root / "a.lsm")
    first = site.daemon(env=cluster)
    site.until(lambda: any(site.column("SELECT handle FROM jobs")))
    first.kill()
    first.wait()
    job, *resources = call(cluster, "squeue", "-h", "-tPD", "-o%i %P %m %l")
    assert resources == ["convert", "1G", "7:00"]
    site.daemon(env=cluster).says("taken up again")
    call(cluster, "scontrol", "update", f"JobId={job}", "StartTime=now")
    site.until(lambda: site.sql("SELECT state, attempts FROM jobs") == [("done", 1)])
    assert f"Slurm job {job}" in site.value("SELECT log FROM jobs")


def test_cancelling_works_in_both_directions(site, cluster):
    hold_in_queue(site)
    lsm(site.root / "a.lsm")
    daemon = site.daemon(env=cluster)

    def pending():
        return call(cluster, "squeue", "-h", "-tPD", "-o%i")

    call(cluster, "scancel", *site.until(pending))
    assert "ended CANCELLED" in daemon.says("will be tried again")["reason"]
    site.until(pending)
    site.run("jobs", "cancel", site.value("SELECT id FROM jobs"))
    site.until(lambda: not pending())


@pytest.mark.parametrize(
    ("listing", "words"), [("77 TIMEOUT", "ended TIMEOUT"), ("", "vanished from the queue")]
)
def test_a_job_that_timed_out_or_vanished(site, listing, words):
    """Slurm's shortest time limit is a minute, so here scripts answer for it."""
    drain_through_scripts(site, listing)
    assert site.sql("SELECT state, error FROM jobs") == [("failed", f"Slurm job 77 {words}")]


def test_a_task_that_has_no_room_for_its_answer_costs_no_attempt(site, disk):
    drain_through_scripts(site, f"77 FAILED; cat /dev/zero > {site.output}/filler; true")
    assert (site.sql("SELECT state, attempts FROM jobs"), site.alerts()) == ([("queued", 0)], ["output_full"])


def drain_through_scripts(site, listing):
    programs = site.folder / "bin"
    programs.mkdir()
    for name, answer in {
        "sbatch": "Submitted batch job 77",
        "squeue": listing,
        "scancel": "",
        "srun": "",
    }.items():
        (programs / name).write_text(f"#!/bin/sh\necho {answer}\n")
        (programs / name).chmod(0o755)
    site.configure(convert={"max_attempts": 1, "slurm": {"poll_seconds": 0.05}})
    lsm(site.root / "a.lsm")
    site.scan()
    assert site.start("work", "--drain", env={"PATH": f"{programs}:{os.environ['PATH']}"}).wait(60) == 0


def test_a_held_job_shows_slurms_reason_and_one_that_can_never_start_alerts(site, cluster):
    hold_in_queue(site)
    lsm(site.root / "a.lsm")
    site.daemon(env=cluster)
    site.until(lambda: "BeginTime" in site.run("jobs", "list").out)
    assert site.alerts() == []
    (job,) = call(cluster, "squeue", "-h", "-tPD", "-o%i")
    try:
        call(cluster, "scontrol", "update", "PartitionName=convert", "MaxTime=1")
        call(cluster, "scontrol", "update", f"JobId={job}", "StartTime=now")
        site.until(lambda: site.alerts() == ["job_stuck"])
        assert "PartitionTimeLimit" in site.run("status").out
    finally:
        call(cluster, "scontrol", "update", "PartitionName=convert", "MaxTime=UNLIMITED")
    site.until(lambda: site.sql("SELECT state, attempts, waiting_for FROM jobs") == [("done", 1, None)])


def test_a_controller_that_is_down_costs_no_attempt(site, cluster):
    """The real clients read their config at each call. At first it names a port where nobody listens."""
    real, config = Path(cluster["SLURM_CONF"]).read_text(), site.folder / "slurm.conf"
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        port = f"SlurmctldPort={closed.getsockname()[1]}\nMessageTimeout=1"
        config.write_text(re.sub(r"SlurmctldPort=\d+", port, real))
        site.configure(convert={"max_attempts": 1})
        for name in ("a.lsm", "b.lsm"):
            lsm(site.root / name)
        site.daemon(env=cluster | {"SLURM_CONF": str(config)})
        site.until(site.alerts)
    (site.folder / "new.conf").write_text(real)
    (site.folder / "new.conf").rename(config)
    site.until(lambda: site.sql("SELECT state, attempts FROM jobs") == [("done", 1)] * 2)
    assert site.alerts() == ["slurm_down"]


def test_a_full_disk_alerts_once_however_often_the_job_goes_through_slurm(site, cluster, disk):
    lsm(site.root / "a.lsm", (1, 1, 2, 512, 512))
    site.scan()
    for _ in range(2):
        assert site.start("work", "--drain", env=cluster).wait(120) == 0
    assert site.sql("SELECT state, attempts, holdup FROM jobs") == [("queued", 0, "room")]
    assert site.alerts() == ["output_full"]


def test_a_full_read_is_an_array_of_portions_and_outlives_the_daemon(site, cluster):
    hold_in_queue(site)
    made = Run(site.root / "run").write([0])
    slurm = site.settings["convert"]["slurm"] | {"split_gb": 1e-9}
    site.configure(
        convert={"slurm": slurm, "rules": [{"convert": False}]}, scrub={"jobs_from_gb": 0, "after_seconds": 0}
    )
    first = site.daemon(env=cluster)
    site.until(lambda: any(site.column("SELECT handle FROM jobs")))
    first.kill()
    first.wait()
    tasks = call(cluster, "squeue", "-h", "-r", "-tPD", "-o%F")
    assert len(tasks) == len(files(made.folder)) == 3
    call(cluster, "scontrol", "update", f"JobId={tasks[0]}", "StartTime=now")
    site.daemon(env=cluster).says("taken up again")
    site.until(lambda: site.sql("SELECT kind, state, attempts FROM jobs") == [("scrub", "done", 1)])
    expected = {hashlib.sha256(file.read_bytes()).hexdigest() for file in files(made.folder)}
    assert set(site.column("SELECT sha256 FROM files")) == expected
    assert list((site.output / ".ingestd").iterdir()) == []


def test_a_full_read_that_was_made_meanwhile_ends_its_array(site, cluster):
    hold_in_queue(site)
    lsm(site.root / "a.lsm")
    site.configure(convert={"rules": [{"convert": False}]}, scrub={"jobs_from_gb": 0, "after_seconds": 0})
    first = site.daemon(env=cluster)
    site.until(lambda: any(site.column("SELECT handle FROM jobs")))
    first.stop()
    site.run("scrub")
    assert site.start("work", "--drain", env=cluster).wait(60) == 0
    assert site.sql("SELECT kind, state FROM jobs") == [("scrub", "done")]
    assert (call(cluster, "squeue", "-h", "-tPD"), list((site.output / ".ingestd").iterdir())) == ([], [])
