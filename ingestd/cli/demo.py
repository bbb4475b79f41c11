"""`ingestd demo`: the real daemon, as a process of its own, on a small made-up facility."""

from __future__ import annotations

import json
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from ingestd.catalogue import CatalogueError
from ingestd.catalogue.db.database import Catalogue
from ingestd.catalogue.read import adhoc
from ingestd.cli import demo_chore, output
from ingestd.errors import Refusal
from ingestd.samples import facility

_PATIENCE_SECONDS = 180
_SETTINGS = """\
catalogue.url = "catalogue.db"
watch = {{ settle_seconds = 0.5, grace_seconds = 2 }}
convert = {{ output = "ome-zarr", workers = 2 }}
scrub.after_seconds = 1
web = {{ listen = "127.0.0.1:{port}", serve_stores = true }}
groups = [
  {{ name = "Epithelia", operators = ["operator-a"], paths = ["lightsheet/*"] }},
  {{ name = "Organoids", operators = ["operator-b"] }},
]
"""
_QUESTIONS = {
    "The verdicts": "SELECT state, root, path, format, job_state AS job FROM overview ORDER BY 1, 2, 3",
    "What is wrong?": "SELECT path, code, message FROM open_problems",
    "Who used which instrument?": (
        "SELECT instrument, operator, sum(experiments) AS experiments FROM instrument_use GROUP BY 1, 2"
    ),
    "Which laser lines were used?": (
        "SELECT wavelength_nm, count(DISTINCT experiment_id) AS experiments FROM laser_history GROUP BY 1"
    ),
    "What can be wiped from the PC?": "SELECT root, path, size_bytes, copy_root FROM safe_to_delete",
}


def _free_port() -> int:
    with socket.socket() as probe:
        try:
            probe.bind(("127.0.0.1", 8642))
        except OSError:
            probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def run_demo(folder: Path | None, serve: bool) -> None:
    folder = (folder or Path(tempfile.mkdtemp(prefix="ingestd-demo-"))).absolute()
    if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
        raise Refusal(f"{folder} is not an empty folder; the demo writes only into one")
    port, config = _free_port(), folder / "config.toml"
    text = _SETTINGS.format(port=port)
    for name in facility.ROOTS:
        (folder / name).mkdir(parents=True)
        text += f'\n[[roots]]\npath = "{name}"\nstorage = {json.dumps(name == facility.STORAGE)}\n'
    config.write_text(text)
    catalogue = Catalogue(f"sqlite:///{folder}/catalogue.db")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    command = [sys.executable, "-m", "ingestd", "run", "--config", str(config)]
    with (folder / "daemon.log").open("w") as log, subprocess.Popen(command, stderr=log) as daemon:
        try:
            _play(folder, catalogue, daemon)
            demo_chore.play(folder / "chore")
            output.line(f"The data, the catalogue and the converted stores are in {folder}.")
            if serve:
                output.line("The daemon runs until Ctrl-C.")
            else:
                output.line(f"To see the page, run: {shlex.join(command)}")
            output.line(f"The page: http://127.0.0.1:{port}")
            with suppress(KeyboardInterrupt):
                if serve:
                    daemon.wait()
        finally:
            daemon.terminate()


def _play(folder: Path, catalogue: Catalogue, daemon: subprocess.Popen[bytes]) -> None:
    def until(condition: str) -> None:
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while daemon.poll() is None and time.monotonic() < deadline:
            with suppress(CatalogueError), adhoc.run(catalogue, f"SELECT {condition}") as (_, rows):
                if next(rows)[0]:
                    return
            time.sleep(0.2)
        raise Refusal(f"the daemon did not finish the demo; {folder}/daemon.log says why")

    output.line("Writing synthetic experiments into folders that the daemon watches…")
    made = facility.write(folder)
    until(f"count(*) = {made.experiments - made.unfinished} FROM experiments WHERE state <> 'arriving'")
    output.line("Converting and checksumming…")
    until("count(*) = 0 FROM jobs WHERE state IN ('queued', 'running')")
    until("count(*) = 0 FROM experiments WHERE state IN ('ok', 'suspect') AND scrubbed_at IS NULL")
    made.expendable.unlink()
    until("count(*) FROM experiments WHERE state = 'missing'")
    for question, query in _QUESTIONS.items():
        output.line()
        output.line(question)
        output.line(f"$ ingestd sql {json.dumps(query)}")
        with adhoc.run(catalogue, query) as answer:
            output.table(*answer)
    output.line()
