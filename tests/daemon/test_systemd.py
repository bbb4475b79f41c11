import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

from ingestd.daemon import Supervisor
from ingestd.system.service import Service
from tests.support.servers import need
from tests.support.site import lsm

DEPLOY = Path(__file__).parents[2] / "deploy"


@pytest.mark.parametrize("name", ["ingestd.service", "ingestd-worker.service"])
def test_the_units_are_valid_and_hardened(name, tmp_path):
    need(shutil.which("systemd-analyze"), "systemd-analyze is not installed")
    unit = tmp_path / name
    unit.write_text(
        (DEPLOY / name).read_text().replace("/opt/ingestd/bin/ingestd", f"{sys.executable} -m ingestd")
    )
    verified = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert (verified.returncode, name in verified.stderr) == (0, False), verified.stderr
    subprocess.run(["systemd-analyze", "security", "--offline=true", "--threshold=25", unit], check=True)


def test_ready_watchdog_reload_and_stop(site):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind("")  # an abstract name of the kernel's choosing
        manager.settimeout(60)

        def hears(word):
            while not manager.recv(200).decode().startswith(word):
                pass
            return True

        daemon = site.start(
            "run", env={"NOTIFY_SOCKET": f"@{manager.getsockname()[1:].decode()}", "WATCHDOG_USEC": "4000000"}
        )
        assert manager.recv(200) == b"READY=1"
        assert hears("WATCHDOG=1")
        lsm(site.add_root("new") / "a.lsm")
        daemon.send_signal(signal.SIGHUP)
        assert hears("RELOADING=1")
        assert hears("READY=1")
        site.until_states({"a.lsm": "ok"})
        site.config.write_text("[watch")
        daemon.send_signal(signal.SIGHUP)
        assert "not valid TOML" in daemon.says("not reloaded")["reason"]
        lsm(site.root / "b.lsm")
        site.until_states({"a.lsm": "ok", "b.lsm": "ok"})
        daemon.terminate()
        assert hears("STOPPING=1")
        assert daemon.wait(30) == 0


def test_a_dead_or_stuck_loop_starves_the_watchdog(site):
    class Loop(Service):
        def step(self):
            self.stopping.wait()
            return 0

    supervisor, loop = Supervisor(site.catalogue, dict), Loop("loop")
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
