"""The full read of uncompressed data, against the checksum alone."""

import shutil
import tempfile
from datetime import timedelta
from pathlib import Path

import numpy as np

from benchmarks.bench import INGESTD, PEERS, Row, process, scan, side_by_side
from ingestd.samples.lsm import Lsm
from ingestd.samples.luxendo import Run

FILES, PLANE = 4, (1024, 1024)


def _camera_noise(depth, seed):
    plane = np.random.default_rng(seed).normal(110, 12, PLANE).clip(1).astype("uint16")
    return np.stack([np.roll(plane, z) for z in range(depth)])


def write_large_files(folder, depth, count=FILES):
    for number in range(count):
        pixels = _camera_noise(depth, number).reshape(2, depth // 2, *PLANE)
        Lsm(pixels, started=Lsm.started + timedelta(hours=number)).write(folder / f"{number}.lsm")


def _write_luxendo(folder, depth):
    run = Run(folder / "run", ("0",), shape=(depth, *PLANE), picture=lambda t, *_: _camera_noise(depth, t))
    run.write(range(FILES))


def _scrub_seconds(bench, root, readers):
    """In a new catalogue each time, because only the first scrub is the full read."""
    with bench.site(root) as site:
        site.configure(scrub={"readers": readers})
        scan(site)
        scrub = (*INGESTD, "scrub", "--config", site.config)
        took = process(*scrub).seconds
        assert set(site.states().values()) == {"ok"}
        assert not site.column("SELECT path FROM files WHERE sha256 IS NULL")
        return took - process(*scrub, "--older-than", 1).seconds


def _sha256_seconds(bench, root):
    with tempfile.TemporaryDirectory(dir=bench.scratch) as empty:
        return process(*PEERS, "sha256_loop", root).seconds - process(*PEERS, "sha256_loop", empty).seconds


def _compare(bench, work, root, readers=1, target=0.8):
    mib = sum(path.stat().st_size for path in root.rglob("*") if path.is_file()) / 2**20
    ours, theirs = side_by_side(
        lambda: _scrub_seconds(bench, root, readers), lambda: _sha256_seconds(bench, root)
    )
    measured = f"{mib / ours:,.0f} MiB/s against {mib / theirs:,.0f}: {theirs / ours:.0%}"
    work = f"Full read of {mib / 1024:.2g} GiB of {work}"
    return Row(work, f"{target:.0%} of one core's SHA-256", measured, theirs / ours >= target)


def full_read(bench, depth=256):
    """256 planes make a file of 512 MiB."""
    for key, name, write in (("lsm", "LSM", write_large_files), ("luxendo", "raw Luxendo", _write_luxendo)):
        root = bench.input(f"full-read-{key}-{depth}", write, depth)
        yield _compare(bench, f"{name}, from disk", root)
        # A slow disk would hide the cost of the checks.
        with tempfile.TemporaryDirectory(dir="/dev/shm", prefix="ingestd-bench-") as memory:
            yield _compare(bench, f"{name}, from memory", shutil.copytree(root, Path(memory, "scope")))


def all_readers(bench):
    root = bench.input("eight-large", write_large_files, 256, 8)
    yield _compare(bench, "8 LSM files by all readers, from disk", root, readers=0, target=1.7)
    with tempfile.TemporaryDirectory(dir="/dev/shm", prefix="ingestd-bench-") as memory:
        root = shutil.copytree(root, Path(memory, "scope"))
        yield _compare(bench, "8 LSM files by all readers, from memory", root, readers=0, target=1.7)


BENCHMARKS = [full_read, all_readers]
