"""The second half of `ingestd demo`: a made-up PC goes from full to empty, and its data on to an archive."""

from __future__ import annotations

import shlex
import subprocess
import sys
from pathlib import Path

from ingestd.cli import output
from ingestd.errors import Refusal
from ingestd.samples import facility

_SETTINGS = """\
catalogue.url = "catalogue.db"
watch.settle_seconds = 0
roots = [{ path = "pc", copy_to = "nas" }, { path = "nas", storage = true }]
"""
_STEPS = {
    "A PC is full of experiments and other files.": ["ingestd scan", "ingestd status"],
    "Copy it to storage, and verify each copy.": ["ingestd copy", "ingestd scan", "ingestd status"],
    "Delete what is proven to be safe.": [
        "ingestd safe-to-delete --print0 pc | xargs -0 rm -r",
        "ingestd scan",
    ],
    "Later the data goes to tape, for which a folder stands here.": [
        "cp -a nas/pc tape",
        "(cd tape && find . -type f -exec sha256sum {} +) > tape.sha256",
        "ingestd archived nas/pc --at 'tape T-17' --manifest tape.sha256",
        "ingestd safe-to-delete --print0 nas/pc | xargs -0 rm -r",
        "ingestd scan",
    ],
    "Nobody was alerted, and everybody can find their data.": [
        "ingestd status --check",
        "ingestd find embryo",
    ],
}


def play(folder: Path) -> None:
    """In a new folder, with a config and a catalogue of its own, so that `rm` can get no other paths."""
    (folder / "nas").mkdir(parents=True)
    facility.fill_pc(folder / "pc")
    (folder / "config.toml").write_text(_SETTINGS)
    alias = f'ingestd() {{ {shlex.quote(sys.executable)} -P -m ingestd "$@" --config config.toml; }}'
    for heading, commands in _STEPS.items():
        output.line(heading)
        for command in commands:
            output.line(f"$ {command}")
            done = subprocess.run(f"{alias}; {command}", shell=True, cwd=folder, capture_output=True)
            if done.returncode:
                raise Refusal(f"the demo's `{command}` has failed: {done.stderr.decode(errors='replace')}")
            for line in done.stdout.decode(errors="replace").splitlines():
                output.line(line)
        output.line()
