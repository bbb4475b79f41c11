"""Conversion of a Luxendo stack of camera-like noise, with 64³ chunks and blosc-zstd at level 1."""

import json
import os
import shutil
from functools import partial

import h5py
import numpy as np

from benchmarks.bench import INGESTD, PEERS, Row, process, side_by_side
from ingestd.samples.luxendo import Run


def write_stack(folder, depth):
    """2048 × 2048 pixels a plane, so 128 planes are 1 GiB."""
    shape = (depth, 2048, 2048)
    slab = np.random.default_rng(0).normal(110, 12, (64, 64, 2048)).clip(1).astype("uint16")
    with h5py.File(folder / "a.lux.h5", "w") as file:
        file["metadata"] = json.dumps(Run(folder, shape=shape).document(0))
        data = file.create_dataset("Data", shape, "uint16", chunks=(64, 64, 64))
        for z, y in np.ndindex(depth // 64, 32):
            data[64 * z : 64 * z + 64, 64 * y : 64 * y + 64] = np.roll(slab, z * 32 + y, axis=2)


def convert(bench):
    source, store = bench.input("1-gib", write_stack, 128) / "a.lux.h5", bench.scratch / "out.ome.zarr"
    commands = {
        "ours": (*INGESTD, "convert", "--no-verify"),
        "verified": (*INGESTD, "convert"),
        **{name: (*PEERS, name) for name in ("acquire_zarr", "tensorstore", "zarr_python")},
    }
    peaks = {}

    def run(name, source):
        os.sync()
        cost = process(*commands[name], source, store)
        shutil.rmtree(store)
        peaks[name] = cost.peak_mib
        return source.stat().st_size / 2**20 / cost.seconds

    rates = dict(zip(commands, side_by_side(*(partial(run, name, source) for name in commands)), strict=True))
    ratio = rates["ours"] / rates["acquire_zarr"]
    measured = f"{rates['ours']:.0f} MiB/s against {rates['acquire_zarr']:.0f}: {ratio:.2f}×"
    yield Row("Converting 1 GiB with a pyramid", "1.25× acquire-zarr", measured, ratio >= 1.25)
    yield Row("The same, read back and compared", "", f"{rates['verified']:.0f} MiB/s")
    yield Row(
        "Others, with no pyramid",
        "",
        f"tensorstore {rates['tensorstore']:.0f} MiB/s, zarr-python {rates['zarr_python']:.0f}",
    )
    small = peaks["verified"]
    rate = run("verified", bench.input("10-gib", write_stack, 1280) / "a.lux.h5")
    measured = f"{small:.0f} MiB at 1 GiB (acquire-zarr: {peaks['acquire_zarr']:.0f}); "
    measured += f"{peaks['verified']:.0f} MiB at 10 GiB, at {rate:.0f} MiB/s"
    yield Row(
        "Peak memory of a verified conversion", "under 512 MiB", measured, max(small, peaks["verified"]) < 512
    )


BENCHMARKS = [convert]
