import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from ingestd.config import Config
from ingestd.daemon import ServicePlan, Supervisor
from ingestd.system.service import Service
from tests.support.reading import cut
from tests.support.servers import Postgres, need
from tests.support.site import Site, lsm

DEPLOY = Path(__file__).parents[2] / "deploy"


@pytest.mark.parametrize("name", ["ingestd.service", "ingestd-worker.service", "ingestd-copier.service"])
def test_the_units_are_valid_and_hardened(name, tmp_path):
    need(shutil.which("systemd-analyze"), "systemd-analyze is not installed")
    unit = tmp_path / name
    unit.write_text(
        (DEPLOY / name).read_text().replace("/opt/ingestd/bin/ingestd", f"{sys.executable} -m ingestd")
    )
    verified = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert (verified.returncode, name in verified.stderr) == (0, False), verified.stderr
    subprocess.run(["systemd-analyze", "security", "--offline=true", "--threshold=25", unit], check=True)


@contextmanager
def listening():
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind("")  # an abstract name of the kernel's choosing
        manager.settimeout(60)

        def hears(words):
            while not manager.recv(999).decode().startswith(words):
                pass
            return True

        yield {"NOTIFY_SOCKET": f"@{manager.getsockname()[1:].decode()}", "WATCHDOG_USEC": "4000000"}, hears


def test_ready_watchdog_reload_and_stop(site):
    with listening() as (env, hears):
        daemon = site.start("run", env=env, afresh=True)
        assert hears("READY=1")
        assert hears("WATCHDOG=1")
        lsm(site.add_root("new") / "a.lsm")
        daemon.send_signal(signal.SIGHUP)
        assert hears("RELOADING=1")
        assert hears("READY=1")
        site.until_states({"a.lsm": "ok"})
        site.config.write_text("[watch")
        daemon.send_signal(signal.SIGHUP)
        assert "not valid TOML" in daemon.says("not reloaded")["reason"]
        assert hears("READY=1\nSTATUS=not reloaded")
        lsm(site.root / "b.lsm")
        site.until_states({"a.lsm": "ok", "b.lsm": "ok"})
        daemon.terminate()
        assert hears("STOPPING=1")
        assert daemon.wait(30) == 0


def test_a_database_that_is_down_holds_up_neither_the_boot_nor_the_watchdog(tmp_path, webhook):
    with Postgres() as server, Site(tmp_path, server.new_database()) as site, listening() as (env, hears):
        site.configure(alerts={"urls": [webhook.url], "catalogue_seconds": 1})
        server.stop()
        daemon = site.start("run", env=env, afresh=True)
        assert hears("READY=1\nSTATUS=waiting for the catalogue")
        site.until(lambda: "catalogue unavailable" in webhook.text)
        server.start()
        daemon.says("ready")
        server.stop()
        assert hears("READY=1\nSTATUS=waiting for the catalogue")
        daemon.send_signal(signal.SIGHUP)
        assert hears("RELOADING=1") and all(hears("WATCHDOG=1") for _ in range(3))
        assert hears("READY=1\nSTATUS=waiting for the catalogue")
        server.start()
        daemon.says("reloaded")
        site.until(lambda: "catalogue back" in webhook.text)


def test_levels_reach_the_journal_as_priorities(site):
    cut(lsm(site.root / "a.lsm"), 0.5)
    with (site.folder / "journal").open("w+") as journal:
        stream = os.fstat(journal.fileno())
        env = os.environ | {"JOURNAL_STREAM": f"{stream.st_dev}:{stream.st_ino}"}
        command = [sys.executable, "-m", "ingestd", "scan", "--config", site.config]
        subprocess.run(command, stderr=journal, env=env, check=True)
        journal.seek(0)
        assert [line[:4] for line in journal if "experiment broken" in line] == ["<4>{"]


def test_a_dead_or_stuck_loop_starves_the_watchdog(site):
    class Loop(Service):
        def step(self):
            self.stopping.wait()
            return 0

    supervisor, loop = Supervisor(site.catalogue, Config, dict), Loop("loop")
    site.catalogue.waited_at = -1e9
    supervisor.services["loop"] = loop
    loop.start()
    assert supervisor.stalled() == []
    loop.beat = time.monotonic() - 1000
    assert supervisor.stalled() == ["loop"]
    loop.stop()
    loop.join()
    assert supervisor.stalled() == ["loop"]


def test_the_read_only_role_reads_and_cannot_write(postgres_site, postgres):
    need(shutil.which("psql"), "psql is not installed")
    lsm(postgres_site.root / "a.lsm")
    postgres_site.scan()
    database = postgres_site.catalogue.url.database

    def psql(user, *arguments):
        return subprocess.run(
            ["psql", "-XAt", "-vON_ERROR_STOP=1", postgres.url(database, user), *arguments],
            capture_output=True,
            text=True,
        )

    assert (
        psql(
            "postgres",
            "-f",
            DEPLOY / "read-only-role.sql",
            "-c",
            "CREATE ROLE visitor LOGIN IN ROLE ingestd_reader",
        ).returncode
        == 0
    )
    assert psql("visitor", "-c", "SELECT path FROM overview").stdout == "a.lsm\n"
    assert "permission denied" in psql("visitor", "-c", "DELETE FROM experiments").stderr


def test_a_part_that_has_failed_is_started_again(site, monkeypatch):
    def make():
        made.append(service := Service("part"))
        service.step = lambda: 60 if made[1:] else 1 / 0
        return service

    made, rounds = [], iter([False, False, True])
    monkeypatch.setattr("ingestd.daemon._RESTART_SECONDS", -1)
    monkeypatch.setattr("ingestd.daemon.time.sleep", lambda seconds: None)
    supervisor = Supervisor(site.catalogue, Config, lambda _: {"part": ServicePlan(None, make)})
    supervisor._follow(Config())
    made[0].join()
    supervisor._supervise(lambda: next(rounds))
    assert [service.is_alive() for service in made] == [False, True]
    supervisor._stop(["part"])
