"""What it costs to refuse an input that is over a limit."""

import json
import subprocess

import h5py

from benchmarks.bench import INGESTD, Row, process
from ingestd.samples import visor
from ingestd.samples.pictures import noise
from tests.support.lsm_kinds import with_directories


def _directories(folder):
    with_directories(folder / "a.lsm", 4_100_000)


def _links(folder):
    with h5py.File(folder / "a.lux.h5", "w", libver="latest") as file:
        top = h5py.h5g.open(file.id, b"/")
        for number in range(2_100_000):
            top.links.create_soft(b"%07d" % number, b"/")


def _groups(folder):
    with h5py.File(folder / "a.lux.h5", "w") as file:
        for outer in range(50_000):
            group = h5py.h5g.create(file.id, b"%d" % outer)
            for inner in range(4):
                h5py.h5g.create(group, b"%d" % inner)


def _chunk(folder):
    sample = visor.write_sample(folder / "a.vsr", [noise((1, 1, 4, 8, 8))], shards=None)
    document = json.loads((path := sample / "visor_raw_images/slice_1_10x.zarr/0/zarr.json").read_text())
    document["chunk_grid"]["configuration"]["chunk_shape"] = [1, 1, 1024, 1024, 1024]
    visor.write_json(path, document)


def limits(bench):
    for work, write in (
        ("4,100,000 LSM directories", _directories),
        ("2,100,000 HDF5 links", _links),
        ("250,000 HDF5 groups, four to a parent", _groups),
        ("a Zarr chunk of 2 GiB", _chunk),
    ):
        check = (*INGESTD, "check", bench.input(f"limit{write.__name__}", write))
        assert "limit_exceeded" in subprocess.run(check, capture_output=True, text=True).stdout
        seconds, mib = process("sh", "-c", '! "$@"', "sh", *check)
        yield Row(
            f"Refusing {work}",
            "2 s and 300 MB",
            f"{seconds:.1f} s, {mib:.0f} MB",
            seconds <= 2 and mib <= 300,
        )


BENCHMARKS = [limits]
