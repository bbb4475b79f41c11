"""Conversion of a Luxendo stack of camera-like noise, with 64³ chunks and blosc-zstd at level 1."""

import json
import os
import shutil
import sys
import tempfile
from functools import partial

import google_crc32c
import h5py
import imagecodecs
import numpy as np

from benchmarks.bench import INGESTD, PEERS, Row, process, side_by_side
from ingestd.samples import visor
from ingestd.samples.lsm import Lsm
from ingestd.samples.luxendo import Run
from ingestd.samples.pictures import noise
from tests.support.servers import Share
from tests.support.site import lsm
from tests.support.waiting import until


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
    yield Row("Converting 1 GiB with a pyramid", "1.5× acquire-zarr", measured, ratio >= 1.5)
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


def write_large_plane(folder):
    pixels = np.tile(noise((1000, 20_000)), (20, 1))
    Lsm(pixels, lzw=True, thumbnails=None).write(folder / "a.lsm")


def write_blank_plane(folder):
    Lsm(np.full((20_000, 20_000), 7, "uint16"), lzw=True, thumbnails=None).write(folder / "a.lsm")


def write_visor_stack(folder):
    """The usual 1,474 frames of 788 × 2048 in one shard, which repeats one chunk."""
    visor.write_sample(folder / "a.vsr", [noise((1, 1, 16, 32, 32))])
    array = folder / "a.vsr/visor_raw_images/slice_1_10x.zarr/0"
    metadata = json.loads((array / "zarr.json").read_text()) | {"shape": [1, 1, 1474, 788, 2048]}
    metadata["chunk_grid"]["configuration"]["chunk_shape"] = [1, 1, 1536, 832, 2048]
    metadata["codecs"][0]["configuration"]["chunk_shape"] = [1, 1, 64, 64, 64]
    visor.write_json(array / "zarr.json", metadata)
    chunk, count = imagecodecs.blosc_encode(noise((64, 64, 64)) // 32 + 100, compressor="zstd"), 24 * 13 * 32
    index = np.array([(number * len(chunk), len(chunk)) for number in range(count)], "<u8").tobytes()
    with (array / "c/0/0/0/0/0").open("wb") as file:
        file.writelines([chunk] * count)
        file.write(index + google_crc32c.value(index).to_bytes(4, "little"))


def memory(bench):
    four_threads = (
        "import os; os.sched_getaffinity = lambda pid: range(4); import ingestd.cli; ingestd.cli.main()"
    )
    sources = {
        "a 20,000 × 20,000 LZW plane": bench.input("large-plane", write_large_plane) / "a.lsm",
        "a blank plane of that size": bench.input("blank-plane", write_blank_plane) / "a.lsm",
        "a VISoR stack of 4.4 GiB": bench.input("visor-stack", write_visor_stack) / "a.vsr",
    }
    for name, source in sources.items():
        with tempfile.TemporaryDirectory(dir=bench.scratch) as folder:
            store, tiff = (
                process(sys.executable, "-c", four_threads, "convert", source, f"{folder}/a.ome.{suffix}")
                for suffix in ("zarr", "tif")
            )
        measured = f"{store.peak_mib:.0f} MiB in {store.seconds:.0f} s; "
        measured += f"to OME-TIFF {tiff.peak_mib:.0f} MiB in {tiff.seconds:.0f} s"
        peak = max(store.peak_mib, tiff.peak_mib)
        yield Row(f"Peak memory with four threads, for {name}", "under 512 MiB", measured, peak < 512)


def reads(bench):
    """Both roots are FUSE shares whose cache ends with each open, and their servers count the bytes."""
    writers = {
        "LSM": lambda folder: lsm(folder / "a.lsm", (1, 2, 64, 1024, 1024)),
        "Luxendo": lambda folder: Run(folder, shape=(64, 512, 512)).write([0, 1]),
    }
    times = {}
    for format, write in writers.items():
        with bench.site() as site:
            storage = site.add_root("nas", storage=True)
            site.configure(
                convert={"output": site.output}, scrub={"after_seconds": 1}, watch={"settle_seconds": 1}
            )
            with (
                Share(site.folder / "pc-disk", site.root) as pc,
                Share(site.folder / "nas-disk", storage) as nas,
            ):
                daemon = site.daemon()
                write(made := site.folder / "made")
                size = sum(file.stat().st_size for file in made.rglob("*") if file.is_file())
                for share, state in ((pc, "done"), (nas, "done done")):
                    shutil.copytree(made, share.backing / "data")
                    until(lambda state=state: site.column("SELECT state FROM jobs") == state.split(), 300)
                until(site.safe, 300)
                times[format] = (pc.bytes_read + nas.bytes_read) / size
                daemon.stop()
    measured = ", ".join(f"{format} {count:.2f}×" for format, count in times.items())
    work = "Bytes read of a PC's data and its twin, up to a verified store and “safe to delete”"
    yield Row(work, "3.2× its size", measured, max(times.values()) <= 3.2)


BENCHMARKS = [convert, memory, reads]
