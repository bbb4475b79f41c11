import os
import signal

import numpy as np
import pytest

from ingestd.samples.lsm import Lsm
from ingestd.samples.luxendo import Run
from tests.support.copies import files
from tests.support.reading import flip_bit, pixels, zero_from
from tests.support.site import lsm
from tests.support.stores import arrays, converted, litter

# A converter that notes its call, waits while told to, and then fails or copies.
CONVERTER = """
source=$1 output=$2 folder=$3
echo "$$ $source" >>"$folder/calls"
mkdir "$output"
while [ -e "$folder/hold" ]; do sleep 0.02; done
if [ -e "$folder/fail" ]; then echo "out of licences" >&2; exit 1; fi
exec cp "$source" "$output"
"""


@pytest.fixture
def site(any_site):
    any_site.configure(convert={"output": any_site.output, "retry_seconds": 0.05})
    return any_site


def use_converter(site):
    command = ["sh", "-c", CONVERTER, "converter", "{input}", "{output}", site.folder]
    site.configure(convert={"rules": [{"command": command}]})
    (site.folder / "calls").touch()
    return lambda: [line.split(" ", 1) for line in (site.folder / "calls").read_text().splitlines()]


@pytest.mark.parametrize("victim", ["worker", "all"])
def test_a_kill_in_mid_job_ends_in_one_correct_output(site, victim):
    made = Run(site.root / "run", ("0",), tuple("0123456789"), shape=(32, 200, 200)).write([0])
    site.scan()
    worker = site.start("work", "--drain")
    site.until(lambda: list(site.output.glob("scope/.ingestd-*/*/1")))
    for pid in worker.children() if victim == "worker" else [worker.pid]:
        os.kill(pid, signal.SIGKILL)
    worker.wait(120)
    site.drain()
    store = site.output / "scope/run.ome.zarr"
    assert site.sql("SELECT state, attempts, output_path FROM jobs") == [("done", 2, str(store))]
    assert list(store.parent.iterdir()) == [store]
    np.testing.assert_array_equal(arrays(store), pixels(made.folder))


def test_four_workers_run_two_hundred_jobs_once_each(postgres_site):
    site = postgres_site
    site.configure(convert={"output": site.output})
    calls = use_converter(site)
    sources = [str(lsm(site.root / f"{number}.lsm", (1, 1, 1, 8, 8))) for number in range(200)]
    site.scan()
    (site.folder / "hold").touch()
    workers = [site.start("work", "--drain") for _ in range(4)]
    site.until(lambda: len(calls()) == 4)
    (site.folder / "hold").unlink()
    assert [worker.wait(180) for worker in workers] == [0] * 4
    assert sorted(source for _, source in calls()) == sorted(sources)
    assert site.sql("SELECT state, attempts, count(*) FROM jobs GROUP BY 1, 2") == [("done", 1, 200)]


def test_a_job_fails_for_good_with_its_log_and_can_be_retried(site):
    calls = use_converter(site)
    site.configure(convert={"max_attempts": 3})
    source = lsm(site.root / "$(touch x); {output} 'a'.lsm")
    site.scan()
    (site.folder / "fail").touch()
    site.drain()
    (job,) = site.run("jobs", "--json").json()
    assert (job["state"], job["attempts"], site.alerts(), litter(site.output)) == (
        "failed",
        3,
        ["job_failed"],
        [],
    )
    assert "exited with 1: out of licences" in site.run("jobs", "log", job["id"]).out
    (site.folder / "fail").unlink()
    site.run("jobs", "retry", "--failed")
    site.drain()
    assert {path for _, path in calls()} == {str(source)}
    assert (site.output / f"scope/{source.name}.ome.zarr" / source.name).exists()


def test_cancelling_ends_the_converter_and_stopping_puts_the_job_back(site):
    calls = use_converter(site)
    site.configure(convert={"lease_seconds": 2})
    for name in ("low", "high"):
        lsm(site.root / f"{name}.lsm")
    site.scan()
    ids = {job["path"]: job["id"] for job in site.run("jobs", "list", "--json").json()}
    site.run("jobs", "retry", ids["high.lsm"], "--priority", 5)
    (site.folder / "hold").touch()
    worker = site.start("work")
    ((pid, path),) = site.until(calls)
    assert path.endswith("high.lsm")
    lease = site.value("SELECT max(lease_until) FROM jobs")
    site.until(lambda: site.value("SELECT max(lease_until) FROM jobs") > lease)
    site.run("jobs", "cancel", ids["high.lsm"])
    site.until(lambda: len(calls()) == 2 and not os.path.exists(f"/proc/{pid}/fd/1"))
    worker.stop()
    assert sorted(site.sql("SELECT state, attempts FROM jobs")) == [("cancelled", 1), ("queued", 0)]
    assert list((site.output / "scope").iterdir()) == []


def test_a_job_whose_lease_ran_out_on_another_host_is_taken_over(site):
    lsm(site.root / "a.lsm")
    site.scan()
    site.sql(
        "UPDATE jobs SET state = 'running', attempts = 1, owner = 'far/1:1:1', "
        "started_at = created_at, lease_until = created_at"
    )
    site.drain()
    assert site.sql("SELECT state, attempts FROM jobs") == [("done", 2)]


def test_a_new_version_gets_a_store_of_its_own(site):
    for frames in (1, 2):
        lsm(site.root / "a.lsm", (frames, 1, 1, 8, 8), started=Lsm.started)
        site.scan()
        site.drain()
    assert sorted(path.name for path in (site.output / "scope").iterdir()) == [
        "a.lsm.ome.zarr",
        "a.lsm.v2.ome.zarr",
    ]


def test_a_file_damaged_under_its_old_mtime_is_not_left_out_in_silence(site):
    path = Run(site.root / "run").write().path(1)
    site.scan()
    flip_bit(path, 0)
    site.drain()
    assert (site.problems(), site.alerts()) == ([("scope/run", "file_not_recognised")], ["broken"])
    assert (site.jobs(), site.stores()) == ([("run", "cancelled")], [])


def test_an_output_that_holds_a_root_is_refused(site):
    lsm(site.root / "a.lsm")
    site.scan()
    worker = site.start("work", "--drain", "--output", site.folder)
    assert (worker.wait(60), "holds the root" in worker.log) == (2, True)


def test_new_rules_reach_what_is_catalogued_already(site):
    def queued(**rule):
        site.configure(convert={"rules": [rule] if rule else []})
        site.scan()
        return site.column("SELECT kind FROM jobs WHERE state = 'queued' ORDER BY kind")

    lsm(site.root / "a.lsm")
    assert queued() == queued(format="visor", convert=False) == ["convert"]
    assert queued(convert=False) == []
    assert queued(outputs=["ome-tiff"]) == ["convert-tiff"]
    assert queued(outputs=["ome-zarr", "ome-tiff"]) == ["convert", "convert-tiff"]
    assert queued() == ["convert"]


def test_jobs_wait_until_the_output_is_set(site):
    lsm(site.root / "a.lsm")
    site.scan()
    assert site.sql("SELECT state, attempts FROM jobs") == [("queued", 0)]
    assert converted(site).exists()


def test_a_strangers_folder_in_the_way_fails_the_job_and_stays(site):
    lsm(site.root / "a.lsm")
    (work := site.output / "scope/a.lsm.ome.zarr/thesis.docx").parent.mkdir(parents=True)
    work.write_text("mine")
    site.configure(convert={"max_attempts": 1})
    assert files(converted(site)) == [work]
    assert (site.jobs(), site.alerts(), work.read_text()) == ([("a.lsm", "failed")], ["job_failed"], "mine")


def test_a_suspect_experiment_is_converted_too(site):
    zero_from(lsm(site.root / "a.lsm", (1, 1, 4, 256, 256), thumbnails=None), 0.5)
    assert (converted(site).exists(), site.states()) == (True, {"a.lsm": "suspect"})


def test_a_source_that_another_converter_changes_gets_no_output(site):
    lsm(site.root / "a.lsm")
    site.configure(convert={"max_attempts": 1})
    store = converted(site, command=["sh", "-c", 'cp "$0" "$1" && echo >>"$0"', "{input}", "{output}"])
    assert (store.exists(), site.jobs() == [("a.lsm", "done")]) == (False, False)
