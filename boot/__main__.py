"""Makes the guest's disk, boots it with no network device, and passes on what it reports."""

import argparse
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from boot import disk, manual

_PACKAGES = ["user-mode-linux", "systemd", "kmod", "e2fsprogs", "samba", "nfs-kernel-server"]
_SILENCE_SECONDS = 600  # longer than the guest's own time-outs, which say more


def _is_installed(package):
    query = ["dpkg-query", "--show", "--showformat", "${db:Status-Status}", package]
    return subprocess.run(query, capture_output=True, text=True).stdout == "installed"


def _boot(scratch):
    """Returns why it failed, if it did."""
    results = scratch / "results"
    (results / "report.log").touch()
    kernel = [
        *("linux.uml", "mem=2G", f"uml_dir={scratch}", f"ubda={scratch}/disk", "con=null", "con0=null,fd:1"),
        *("rootfstype=hostfs", "ro", f"init={manual.TOP}/boot/init", f"scratch={scratch}"),
    ]
    with (results / "console.log").open("w") as console, (results / "report.log").open() as report:
        # In a session of its own, since the kernel signals its whole process group when it halts.
        guest = subprocess.Popen(
            kernel, stdin=subprocess.DEVNULL, stdout=console, stderr=console, start_new_session=True
        )
        try:
            heard, running = time.monotonic(), True
            while running:
                with suppress(subprocess.TimeoutExpired):
                    guest.wait(0.5)
                running = guest.returncode is None
                if news := report.read():
                    print(news, end="", flush=True)
                    heard = time.monotonic()
                if time.monotonic() > heard + _SILENCE_SECONDS:
                    return f"the guest has said nothing for {_SILENCE_SECONDS} s"
        finally:
            with suppress(ProcessLookupError):
                os.killpg(guest.pid, signal.SIGKILL)
            guest.wait()
    if not (results / "failures").exists():
        return "the guest stopped before the test had ended"
    return (results / "failures").read_text()


def main():
    parser = argparse.ArgumentParser(prog="make boot")
    parser.add_argument("--logs", type=Path, metavar="DIR", help="keep the guest's console and journal here")
    logs = parser.parse_args().logs
    if absent := [name for name in _PACKAGES + manual.packages() if not _is_installed(name)]:
        return f"This needs: apt-get install --no-install-recommends {' '.join(absent)}"
    if os.geteuid():
        return "This needs root, to own the files on the guest's disk."
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("Stopped."))
    os.umask(0o022)
    began = time.monotonic()
    with tempfile.TemporaryDirectory(prefix="ingestd-boot-") as name:
        scratch = Path(name)
        for folder in ("mounted", "results"):
            (scratch / folder).mkdir()
        print("Installing ingestd on the guest's disk", flush=True)
        disk.make(scratch / "disk", scratch / "tree")
        print(f"Booting, after {time.monotonic() - began:.0f} s", flush=True)
        failure = _boot(scratch)
        if logs:
            shutil.copytree(scratch / "results", logs, dirs_exist_ok=True)
        if failure:
            for log in (scratch / "results/console.log", scratch / "results/journal.log"):
                if log.exists():
                    lines = log.read_text(errors="replace").splitlines()
                    print(f"\n--- The end of {log.name}", *lines[-40:], sep="\n", flush=True)
            return f"\nFAILED: {failure}"
    print(f"Passed in {time.monotonic() - began:.0f} s")
    return 0


sys.exit(main())
