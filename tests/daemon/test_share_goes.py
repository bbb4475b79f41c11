"""A share that goes in the middle of a full read or a conversion is an absence, and no damage."""

import errno
import os
import sys
from contextlib import contextmanager

import pytest

from ingestd import config
from ingestd.fixity.files import Files
from ingestd.fixity.full_read import FullRead
from ingestd.samples.luxendo import Run
from ingestd.system.workers import Worker
from ingestd.watch import absence
from tests.support.servers import Share
from tests.support.site import lsm

pytestmark = pytest.mark.real_workers

# It reads its source only when it is let go.
CONVERTER = """
import os, shutil, sys, time
source, output, folder = sys.argv[1:]
open(f"{folder}/begun", "w").close()
while os.path.exists(f"{folder}/hold"):
    time.sleep(0.02)
shutil.copy(source, output)
"""


@contextmanager
def unmounted(share):
    share.__exit__()
    try:
        yield
    finally:
        share.__enter__()


@contextmanager
def killed(share):
    share._process.kill()
    share._process.wait()
    try:
        yield
    finally:
        share.__exit__()
        share.__enter__()


def frozen(share):
    return share.hung()


@pytest.fixture
def share(site):
    with Share(site.folder / "server", site.root) as mounted:
        yield mounted


def assert_no_damage(site):
    assert not site.sql("SELECT code FROM findings WHERE severity <> 'note'")
    assert set(site.alerts()) <= {"offline", "online"}
    assert site.sql("SELECT DISTINCT state, scrub_error FROM experiments") == [("ok", None)]


def full_read(site, consumed=lambda size: None):
    worker = Worker()
    try:
        return FullRead(site.catalogue, config.load(site.config), worker, consumed).of(1, before=None)
    finally:
        worker.close()


@pytest.mark.parametrize("mishap", [unmounted, killed, frozen])
def test_in_the_middle_of_a_full_read(site, share, mishap):
    lsm(share.backing / "a.lsm", (1, 1, 24, 1024, 1024))
    site.scan()
    patient = site.settings["watch"]
    site.configure(watch={"reader_timeout_seconds": 2, "hang_seconds": 2} if mishap is frozen else {})
    gone, begun = mishap(share), []
    try:
        read = full_read(site, lambda size: begun or begun.append(gone.__enter__()))
    finally:
        gone.__exit__(None, None, None)
    assert read.changed
    assert read.error
    site.settings["watch"] = patient
    site.configure()
    assert_no_damage(site)
    assert full_read(site).copy.experiment.content_sha256


@pytest.mark.parametrize("mishap", [unmounted, killed, frozen])
def test_the_daemons_scrub_goes_on_when_it_is_back(site, share, mishap):
    Run(share.backing / "run").write(range(10))
    site.configure(watch={"hang_seconds": 2}, scrub={"after_seconds": 0.5, "mb_per_second": 4})
    daemon = site.daemon()
    site.until(lambda: site.column("SELECT path FROM files WHERE sha256 IS NOT NULL"))
    with mishap(share):
        site.until(lambda: site.value("SELECT state FROM roots") == "offline")
    site.until(lambda: site.value("SELECT content_sha256 FROM experiments"))
    site.until_states({"run": "ok"})
    daemon.stop()
    assert not daemon.events("found damage")
    assert_no_damage(site)


@pytest.mark.parametrize("code", [errno.EIO, errno.EACCES])
@pytest.mark.parametrize("fails", ["the share", "a moment", "the file"])
def test_a_soft_mounts_error_is_the_disks_only_if_the_file_alone_keeps_failing(
    site, share, monkeypatch, code, fails
):
    lsm(share.backing / "a.lsm")
    site.scan()

    def refuse(*_, **__):
        raise OSError(code, os.strerror(code))

    with monkeypatch.context() as patch:
        patch.setattr(Worker, "map", lambda _, call, items, *__: (call(one, lambda: None) for one in items))
        patch.setattr(Files, "sweep", refuse)
        if fails != "a moment":
            patch.setattr(absence, "open", refuse, raising=False)
        if fails == "the share":
            patch.setattr(os, "scandir", refuse)
        assert full_read(site).error
    if fails == "the file":
        assert site.alerts() == ["scrub_failed"]
    else:
        assert_no_damage(site)


def hold_a_conversion(site, share, *command):
    words = [sys.executable, "-S", "-c", CONVERTER, "{input}", "{output}", site.folder]
    settings = {"output": site.output, "max_attempts": 1, "retry_seconds": 0.05}
    site.configure(convert=settings | {"rules": [{"command": words}]}, watch={"hang_seconds": 2})
    lsm(share.backing / "a.lsm")
    site.scan()
    (site.folder / "hold").touch()
    process = site.start(*command)
    site.until((site.folder / "begun").exists)
    return process


def assert_converted_at_the_first_attempt(site):
    site.until(lambda: site.value("SELECT state FROM jobs") in ("done", "failed"))
    assert site.sql("SELECT state, attempts FROM jobs") == [("done", 1)]
    site.until(lambda: set(site.states().values()) == {"ok"})
    assert_no_damage(site)


@pytest.mark.parametrize("mishap", [unmounted, killed, frozen])
def test_in_the_middle_of_a_conversion(site, share, mishap):
    daemon = hold_a_conversion(site, share, "run")
    with mishap(share):
        (site.folder / "hold").unlink()
        site.until(lambda: site.value("SELECT state FROM roots") == "offline")
        site.until(lambda: site.value("SELECT state FROM jobs") != "running")
    assert_converted_at_the_first_attempt(site)
    daemon.stop()


@pytest.mark.parametrize("mishap", [unmounted, killed])
def test_in_the_middle_of_our_own_conversion(site, share, mishap):
    site.configure(convert={"output": site.output, "max_attempts": 1})
    Run(share.backing / "run", ("0",), tuple("0123456789"), shape=(32, 200, 200)).write([0])
    site.scan()
    worker = site.start("work", "--drain")
    site.until(lambda: list(site.output.glob("scope/.ingestd-*/*/1")) or worker.poll() is not None)
    with mishap(share):
        assert worker.wait(120) == 0, worker.log
    site.drain()
    assert_converted_at_the_first_attempt(site)


def test_a_drain_leaves_the_jobs_of_a_root_that_nobody_has_seen_go(site, share):
    worker = hold_a_conversion(site, share, "work", "--drain")
    with unmounted(share):
        (site.folder / "hold").unlink()
        assert worker.wait(120) == 0, worker.log
        site.drain()
        assert site.sql("SELECT state, attempts FROM jobs") == [("queued", 0)]
    site.drain()
    assert_converted_at_the_first_attempt(site)


def test_another_roots_jobs_go_on_while_one_hangs_in_a_conversion(site, share):
    other = site.add_root("nas")
    hold_a_conversion(site, share, "run")
    with share.hung():
        (site.folder / "hold").unlink()
        lsm(other / "b.lsm")
        site.until(lambda: site.jobs() == [("a.lsm", "queued"), ("b.lsm", "done")])
    site.until(lambda: site.sql("SELECT state, attempts FROM jobs") == [("done", 1)] * 2)


def test_with_no_daemon_a_silent_job_finds_out_that_its_root_hangs(site, share):
    lsm(site.add_root("nas") / "b.lsm")
    site.scan()
    worker = hold_a_conversion(site, share, "work", "--drain")
    with share.hung():
        (site.folder / "hold").unlink()
        assert worker.wait(120) == 0, worker.log
    assert site.sql("SELECT state, attempts, waiting_for FROM jobs ORDER BY id") == [
        ("done", 1, None),
        ("queued", 0, f"{site.root} does not answer"),
    ]
