"""Inputs, and ways to time a process."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from struct import pack
from typing import NamedTuple

from ingestd.samples.lsm import Lsm
from ingestd.samples.luxendo import Run
from ingestd.samples.pictures import noise
from tests.support.reading import inspect
from tests.support.servers import Postgres
from tests.support.site import Site

SAMPLES = Path(os.environ.get("INGESTD_SAMPLES", Path(__file__).parents[2] / "shared/samples"))
INGESTD = (sys.executable, "-m", "ingestd")
PEERS = (sys.executable, str(Path(__file__).with_name("peers.py")))

# A child's peak memory starts at its parent's, so a small go-between starts it.
_MEASURE = """
import resource, subprocess, sys, time
began = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)
"""


class Row(NamedTuple):
    work: str
    target: str
    measured: str
    met: bool | None = None


class Cost(NamedTuple):
    seconds: float
    peak_mib: float


def process(*command, env=None):
    measure = [sys.executable, "-S", "-c", _MEASURE, *map(str, command)]
    return Cost(*map(float, subprocess.check_output(measure, env=os.environ | (env or {})).split()))


def seconds(function):
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


def side_by_side(*functions, runs=3):
    """The median of what each returns. They take turns, so that a busy moment hits all alike."""
    return [
        median(column)
        for column in zip(*([function() for function in functions] for _ in range(runs)), strict=True)
    ]


def with_start(path):
    """Gives the file with its start time moved by some seconds, which makes it another acquisition."""
    data, metadata = path.read_bytes(), json.loads(inspect(path).recordings[0].metadata)
    days = metadata["scan_information"]["sample_0_time"]
    return lambda seconds: data.replace(pack("<d", days), pack("<d", days + seconds / 86_400))


def write_small_files(folder, count, start=0, twins=False):
    """Whole LSM files of 3 KB, a hundred to a folder, each with an mtime of its own."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        started = with_start(
            Lsm(noise((1, 2, 1, 8, 8), "uint8"), thumbnails=None).write(Path(scratch, "a.lsm"))
        )
    for number in range(start, start + count):
        path = folder / f"{number // 10_000}/{number // 100}/{number}.lsm"
        if number % 100 == 0:
            path.parent.mkdir(parents=True)
        path.write_bytes(started(0 if twins else number))
        os.utime(path, (number, number))


def write_real_copies(folder, count, line_scans=True):
    real = sorted(SAMPLES.glob("lsm/*.lsm"))
    originals = [with_start(path) for path in real if line_scans or "line" not in path.name]
    assert originals, f"the real samples are not at {SAMPLES}; set INGESTD_SAMPLES"
    for number in range(count):
        path = folder / f"{number // 20}/{number}.lsm"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(originals[number % len(originals)](number))


def long_run(folder):
    """Four images a time point, with a real instrument's metadata."""
    template = json.loads((SAMPLES / "luxendo/muvi-sidecar.json").read_text())
    return Run(folder, stacks=("0", "1"), shape=(16, 64, 64), interval_s=60, template=template)


class Bench(NamedTuple):
    data: Path
    scratch: Path

    def input(self, name, write, *arguments):
        folder = self.data / name
        if not folder.exists():
            shutil.rmtree(partial := self.data / "partial", ignore_errors=True)
            partial.mkdir(parents=True)
            write(partial, *arguments)
            partial.rename(folder)
            os.sync()
        return folder

    @contextmanager
    def site(self, root=None, server=None):
        """A new catalogue, with the settings' defaults."""
        with (
            tempfile.TemporaryDirectory(dir=self.scratch) as folder,
            Site(Path(folder), server and server.new_database()) as site,
        ):
            site.settings["watch"] = {}
            site.configure(roots=[{"name": "scope", "path": root or site.root}])
            yield site

    def first_scan(self, root, server=None, env=None):
        with self.site(root, server) as site:
            took = scan(site, env)
            assert set(site.column("SELECT DISTINCT state FROM experiments")) <= {"ok"}
            return took


def scan(site, env=None):
    return process(*INGESTD, "scan", "--config", site.config, env=env).seconds


def databases():
    yield "SQLite", None
    with Postgres(durable=True) as server:
        yield "PostgreSQL", server
