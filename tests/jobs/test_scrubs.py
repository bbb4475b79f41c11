"""Full reads as jobs. The daemon has no workers, so only `ingestd work` can have made them."""

import errno
import hashlib
import os
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest

from ingestd import config
from ingestd.catalogue.store import queue, scrub_jobs
from ingestd.catalogue.store.readings import Lane, Schedule, due
from ingestd.decide import readings
from ingestd.fixity.files import Files
from ingestd.fixity.full_read import FullRead
from ingestd.formats.base import Source
from ingestd.jobs import tasks
from ingestd.lifecycle.facts import Context
from ingestd.lifecycle.work.jobs import Ending
from ingestd.samples import visor
from ingestd.samples.luxendo import Run
from ingestd.samples.pictures import noise
from tests.support.copies import files, mirror, rot, shift_times
from tests.support.site import TINY, lsm

SCRUB_JOBS = "SELECT id, state FROM jobs WHERE kind = 'scrub'"


def leave_to_jobs(site, from_gb=0):
    site.configure(scrub={"jobs_from_gb": from_gb, "after_seconds": 0}, convert={"workers": 0})
    daemon = site.daemon()
    site.until(lambda: "queued" in dict(site.sql(SCRUB_JOBS)).values())
    return daemon


def a_month_passes(site):
    site.sql("UPDATE experiments SET scrubbed_at = '2020-01-01 00:00:00'")
    site.sql("UPDATE files SET verified_at = '2020-01-01 00:00:00'")


def test_a_work_host_reads_what_is_large_and_the_daemon_the_rest(any_site):
    site = any_site
    large, small = Run(site.root / "run").write().folder, lsm(site.root / "a.lsm", (1, 1, 1, 8, 8))
    daemon = leave_to_jobs(site, from_gb=2 * small.stat().st_size / 1e9)
    read = "SELECT path FROM experiments WHERE scrubbed_at IS NOT NULL ORDER BY path"
    site.until(lambda: site.column(read) == ["a.lsm"])
    daemon.stop()
    assert "a full read" in site.run("jobs", "list").out
    before = site.sql("SELECT * FROM overview WHERE path = 'a.lsm'")
    site.drain()
    assert (site.column(read), [state for _, state in site.sql(SCRUB_JOBS)]) == (["a.lsm", "run"], ["done"])
    expected = {hashlib.sha256(file.read_bytes()).hexdigest() for file in (small, *files(large))}
    assert set(site.column("SELECT sha256 FROM files")) == expected
    assert site.value("SELECT log FROM jobs WHERE kind = 'scrub'").endswith("7 files: intact.")
    assert site.sql("SELECT * FROM overview WHERE path = 'a.lsm'") == before
    assert site.column("SELECT job_state FROM overview") == ["queued", "queued"]  # of the conversions


def test_the_next_read_takes_the_same_row_and_finds_rot(any_site):
    site = any_site
    path = lsm(site.root / "a.lsm")
    leave_to_jobs(site).stop()
    site.drain()
    ((id, _),) = site.sql(SCRUB_JOBS)
    rot(path)
    site.scan()
    site.sql("UPDATE experiments SET rehash = false")  # as after true rot, which moves no time
    a_month_passes(site)
    leave_to_jobs(site).stop()
    assert site.states() == {"a.lsm": "ok"}
    site.drain()
    assert (site.sql(SCRUB_JOBS), site.alerts()) == ([(id, "done")], ["broken"])
    assert site.problems() == [("scope/a.lsm", "checksum_mismatch")]


def test_a_job_finds_holes(site):
    path = lsm(site.root / "a.lsm", (1, 1, 8, 256, 256))
    with path.open("r+b") as file:
        os.pwrite(file.fileno(), bytes(128 << 10), 128 << 10)
    leave_to_jobs(site).stop()
    assert site.states() == {"a.lsm": "ok"}
    site.drain()
    assert (site.states(), site.alerts()) == ({"a.lsm": "broken"}, ["broken"])


def test_what_a_job_cannot_read_is_no_damage_and_goes_back_to_the_daemon(site):
    lsm(site.root / "stays.lsm", (1, 1, 1, 8, 8))
    made = Run(site.root / "run").write()
    site.configure(convert={"max_attempts": 1})
    leave_to_jobs(site, from_gb=2e-5).stop()
    made.path(1).rename(site.folder / "aside")  # as a host sees it whose mount is out of date
    site.drain()
    assert [state for _, state in site.sql(SCRUB_JOBS)] == ["failed"]
    assert (site.states()["run"], site.alerts()) == ("ok", [])
    assert "Nothing is wrong" in site.run("status", "--check").out
    (site.folder / "aside").rename(made.path(1))
    site.daemon()
    site.until(lambda: site.value("SELECT count(sha256) FROM files") == 8)
    assert site.alerts() == []


def test_a_cancelled_job_goes_back_to_the_daemon(site):
    lsm(site.root / "a.lsm")
    site.configure(scrub={"interval_days": 1})
    daemon = leave_to_jobs(site)
    site.run("jobs", "cancel", site.sql(SCRUB_JOBS)[0][0])
    site.until(lambda: site.value("SELECT count(sha256) FROM files") == 1)
    daemon.stop()


def queue_due(site, root_id=1, days=30):
    now = datetime.now(UTC)
    schedule = Schedule(now, now - timedelta(days), now)
    site.configure(scrub={"jobs_from_gb": 0}, convert={"max_attempts": 1})
    site.catalogue.write(scrub_jobs.keep_queued, root_id, 0, schedule)
    return site.catalogue.read(due, Lane(root_id, jobs_from=0), schedule, ())


def take_one(site):
    assigned = site.catalogue.write(queue.claim, queue.Scope(scrubs=True), 60)
    site.catalogue.write(queue.finish, assigned.id, Ending(), "", config.load(site.config).convert)
    return assigned.experiment.id


@pytest.mark.parametrize("attended", [False, True])
def test_a_job_that_no_host_runs_goes_back_to_the_daemon_after_a_day(any_site, attended):
    site = any_site
    lsm(site.root / "a.lsm")
    lsm(site.root / "b.lsm")
    site.scan()
    assert queue_due(site) == queue_due(site) == []
    site.sql("UPDATE jobs SET created_at = '2020-01-01 00:00:00'")
    if attended:
        take_one(site)
    assert sorted(queue_due(site)) == ([] if attended else [1, 2])
    assert site.run("status", "--check", "--json").json()["jobs"]["failed"] == 0


@pytest.mark.parametrize("is_alive", [False, True])
def test_a_host_that_dies_at_work_holds_up_the_reads_for_only_a_day(any_site, is_alive):
    site = any_site
    lsm(site.root / "a.lsm", TINY)
    lsm(site.root / "b.lsm", TINY)
    site.scan()
    queue_due(site)
    taken = site.catalogue.write(queue.claim, queue.Scope(scrubs=True), 60)
    site.sql("UPDATE jobs SET created_at = '2020-01-01 00:00:00'")
    if not is_alive:
        site.sql("UPDATE jobs SET lease_until = '2020-01-01 00:01:00' WHERE state = 'running'")
    assert sorted(queue_due(site)) == ([] if is_alive else [1, 2])
    assert bool(site.catalogue.read(queue.held, [taken.id])) is is_alive


def test_under_a_backlog_all_take_turns(site, monkeypatch):
    monkeypatch.setattr(scrub_jobs, "_MOST_LIVE", 3)
    for number in range(6):
        lsm(site.root / f"{number}.lsm", (1, 1, 1, 8, 8))
    site.settle()
    a_month_passes(site)
    ran = []
    for day in range(1, 13):
        queue_due(site)
        ran.append(take_one(site))
        site.sql(f"UPDATE experiments SET scrubbed_at = '2021-01-{day:02} 00:00:00' WHERE id = {ran[-1]}")
    assert sorted(ran) == sorted([*range(1, 7)] * 2)


def test_neither_the_hosts_interval_nor_a_wrong_clock_spoils_a_job(site):
    lsm(site.root / "a.lsm")
    site.settle()
    site.sql("UPDATE checksums SET hashed_at = '2096-01-01 00:00:00'")
    queue_due(site, days=0)
    site.drain()
    assert site.value("SELECT log FROM jobs WHERE kind = 'scrub'").endswith("in 1 files: intact.")


def test_a_job_reads_the_file_that_has_failed_before_it_calls_a_copy_safe(site, monkeypatch):
    mirror(lsm(site.root / "a.lsm"), site.add_root("nas", storage=True))
    site.scan()
    queue_due(site, root_id=2)
    site.run("scrub")
    id, now = site.value("SELECT id FROM experiments WHERE root_id = 2"), datetime.now(UTC)
    monkeypatch.setattr(Files, "read", lambda *_: OSError(errno.EIO, "Input/output error", "a.lsm"))
    here = SimpleNamespace(close=lambda: None)
    here.map = lambda function, items, *_: [function(item, None) for item in items]
    assert FullRead(site.catalogue, config.load(site.config), here).of(id, now).error
    monkeypatch.undo()
    assert site.safe() == []
    site.drain()
    assert site.value("SELECT log FROM jobs WHERE kind = 'scrub'").endswith("in 1 files: intact.")
    assert site.safe() == ["a.lsm"]


def test_shards_whose_description_cannot_be_read_do_not_pass_as_whole(site, monkeypatch):
    visor.write_sample(site.root / "a.vsr", [noise((1, 1, 4, 64, 64))])
    site.scan()
    copy, opens = site.catalogue.read(readings.load, 1, datetime.now(UTC)), Source.open

    def denied(source, path):
        if path.endswith(".zarr/zarr.json"):
            raise PermissionError(errno.EACCES, "Permission denied", path)
        return opens(source, path)

    monkeypatch.setattr(Source, "open", denied)
    shards = [file for file in copy.listing.files if "/c/" in file.path]
    result = tasks.read(tasks.Portion(site.root, copy.listing, shards, 1000))
    assert (result.readings, result.error.endswith("zarr.json cannot be read: Permission denied")) == (
        [],
        True,
    )


def test_waiting_jobs_are_withdrawn_when_the_setting_goes(site):
    lsm(site.root / "a.lsm")
    leave_to_jobs(site).stop()
    del site.settings["scrub"]["jobs_from_gb"]
    site.configure()
    site.daemon()
    site.until(lambda: site.value("SELECT count(sha256) FROM files") == 1)
    assert [state for _, state in site.sql(SCRUB_JOBS)] == ["cancelled"]


def test_a_daemon_with_workers_runs_them_itself(site):
    lsm(site.root / "a.lsm")
    site.configure(scrub={"jobs_from_gb": 0, "after_seconds": 0})
    site.daemon()
    site.until(lambda: [state for _, state in site.sql(SCRUB_JOBS)] == ["done"])
    assert site.value("SELECT count(sha256) FROM files") == 1


@pytest.mark.parametrize("since", ["read", "touched", "replaced"])
def test_a_reading_that_was_overtaken_is_dropped(site, since):
    path = lsm(site.root / "a.lsm")
    site.settle()
    began = datetime.now(UTC)
    copy = site.catalogue.read(readings.load, 1, began)
    (late,) = tasks.read(tasks.Portion(site.root, copy.listing, copy.listing.files, 1000)).readings
    if since == "read":
        a_month_passes(site)
        site.run("scrub")
    else:
        (lsm if since == "replaced" else shift_times)(path)
        site.scan()
    context = Context(datetime.now(UTC), config.load(site.config))
    site.catalogue.write(readings.record, 1, [late._replace(sha256="0" * 64)], False, context, began)
    assert "0" * 64 not in site.column("SELECT sha256 FROM checksums")


def test_a_first_read_goes_before_one_that_has_waited_longer(site):
    lsm(site.root / "a.lsm", TINY)
    lsm(site.root / "b.lsm", TINY)
    site.settle()
    site.sql("UPDATE experiments SET scrubbed_at = '2020-01-01 00:00:00' WHERE id = 1")
    queue_due(site)
    site.sql("UPDATE experiments SET scrubbed_at = NULL WHERE id = 2")
    queue_due(site)
    assert [take_one(site), take_one(site)] == [2, 1]
