"""Whole experiments of each format, to be damaged or left as they are."""

import json
import re
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import hdf5plugin

from benchmarks.accuracy import extents, specimens
from benchmarks.bench import SAMPLES, with_start
from ingestd.samples import lsm_tiff, luxendo, visor
from ingestd.samples.lsm import Lsm

REAL_LSM = ("lsm710-3ch", "lsm710-16bit", "lsm880-spectral", "line-scan")
# The third sample lacks a transform that it lists, so it is not whole.
REAL_VISOR = ("schema-2024.11.3", "schema-2025.5.1")
LAYOUTS = {
    "64-cubed chunks": {"chunks": (64, 64, 64)},
    "16-plane chunks": {"chunks": (16, 64, 64)},
    "a chunk a plane": {"chunks": (1, 128, 128)},
    "edge chunks": {"chunks": (48, 48, 48)},
    "contiguous": {"chunks": None},
}
FILTERS = {
    "gzip": {"compression": "gzip", "compression_opts": 1},
    "LZ4": dict(hdf5plugin.LZ4()),
    "blosc": dict(hdf5plugin.Blosc()),
    "zstd": dict(hdf5plugin.Zstd()),
}
LARGE_STACK, SMALL_STACK = (64, 128, 128), (12, 64, 128)


class Victim(NamedTuple):
    """The file of an experiment that damage may hit."""

    path: Path
    pixels: list  # (offset, size) of each strip or chunk


def real_lsm(case, name=None):
    name = name or case.in_turn(REAL_LSM)
    path = case.folder / f"{name}.lsm"
    path.write_bytes(with_start(SAMPLES / "lsm" / path.name)(case.shift.total_seconds()))
    return Victim(path, extents.strips(path))


def lsm_of(case, pixels, **options):
    usual = {
        "thumbnails": case.any_of(("before", "after", None)),
        # The name's length moves the strips against the file's 4 KiB blocks.
        "name": "s" * case.between(1, 2000),
        "started": case.started.replace(tzinfo=None),
    }
    path = Lsm(pixels, **usual | options).write(case.folder / "stack.lsm")
    return Victim(path, extents.strips(path))


def lsm(case, dtype=None, detector=None, **options):
    dtype = dtype or case.any_of(("uint8", "uint16"))
    shape = (case.between(2, 3), 10 if dtype == "uint8" else 5, 256, 256)
    pixels = specimens.confocal(case, shape, dtype, detector or case.any_of(("analogue", "clipped")))
    return lsm_of(case, pixels, **options)


def lsm_1994(case, inside=True):
    channels = case.any_of((1, 3))
    pixels = specimens.confocal(case, (channels, 1, 512, 512), "uint8", case.any_of(("analogue", "clipped")))
    info = lsm_tiff.info_block(channels, 512, 512, 790_000_000 + int(case.shift.total_seconds()))
    planar = channels == 1 or case.any_of((True, False))
    path = lsm_tiff.write(case.folder / "image.tif", pixels[:, 0] * inside, info, planar=planar)
    return Victim(path, extents.strips(path))


@dataclass
class Run(luxendo.Run):
    storage: dict | None = None  # h5py's options for `Data`

    def write_place(self, *place):
        pixels, document = self.pixels(*place), self.document(*place)
        luxendo.write_image(self.path(*place), pixels, document, 0, self.sidecars, **self.storage or {})

    def write_time_point(self, time):
        for channel in range(len(self.channels)):
            self.write_place(time, channel)


def planned_run(case, shape=SMALL_STACK, design=Run, **options):
    """A Luxendo run of which nothing is written yet."""
    real = json.loads((SAMPLES / "luxendo/muvi-sidecar.json").read_text())
    for part in (real["processingInformation"], real["processingInformation"]["acquisition"][0]):
        part |= {"objective": "left", "camera": "left"}  # as the writer names the files
    usual = {
        "started": case.started,
        "interval_s": 2,
        "sidecars": case.any_of((True, False)),
        "template": case.any_of((real, None)),
        "picture": lambda *_: specimens.camera(case, shape),
    }
    return design(case.folder / "run", shape=shape, **usual | options)


def raw_luxendo(case, storage=None):
    storage = storage or case.in_turn(list(LAYOUTS.values()))
    run = planned_run(case, LARGE_STACK, channels=("0",), storage=storage).write((0,))
    return Victim(run.path(0), extents.hdf5_chunks(run.path(0)))


def add_processed(run, pixels, name="processed/fusion/uni_tp-0_ch-0_st-0.lux.h5", **storage):
    document = run.document(0)
    info = document["processingInformation"]
    (left,) = info["acquisition"]
    info["acquisition"].append(left | {"objective": "right", "camera": "right"})
    info["image_size_vx"] = dict(zip(("depth", "height", "width"), pixels.shape, strict=True))
    info |= {"objective": "Fused-Left-Right", "camera": "Fused-Left-Right"}
    path = luxendo.write_image(run.folder / name, pixels, document, **storage)
    if name.startswith("processed/"):
        links = {f"timepoint_0/channel_0/proc_0/{item}": (name, item) for item in ("Data", "metadata")}
        luxendo.write_links(run.folder / "main_processed.lux.h5", run.links() | links)
    return path


def processed_luxendo(case, storage=None):
    run = planned_run(case, channels=("0",)).write((0,))
    storage = storage or case.in_turn(list(LAYOUTS.values()))
    path = add_processed(run, specimens.fused(case, LARGE_STACK), **storage)
    return Victim(path, extents.hdf5_chunks(path))


def real_visor(case):
    sample = case.folder / "brain.vsr"
    source = SAMPLES / f"visor/{case.in_turn(REAL_VISOR)}.vsr"
    # File by file, since copytree would keep the samples' read-only folders.
    for file in filter(Path.is_file, source.rglob("*")):
        copy = sample / file.relative_to(source)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, copy)
        if file.name in ("zarr.json", ".zattrs"):
            copy.write_text(re.sub(r'(?<="created_time": ")[^"]+', _created(case), copy.read_text()))
    return sample


def _created(case):
    return f"{case.started:%Y-%m-%dT%H:%M:%SZ}"


def visor_pixels(case, side=64):
    """Two stacks of one channel."""
    return specimens.camera(case, (2, 1, 48, side, side))


def visor_sample(case, slices=None, compressed=None):
    compressed = case.any_of((True, False)) if compressed is None else compressed
    options = {} if compressed else {"compressors": None}
    slices = slices or [visor_pixels(case)]
    return visor.write_sample(case.folder / "brain.vsr", slices, created=_created(case), **options)


def add_visor_image(case, path, pixels, **attributes):
    return visor.write_image(path, pixels, created=_created(case), visor=attributes)


def add_compressed_image(case, sample, pixels):
    source = {"path": "visor_raw_images/slice_1_10x.zarr", "channels": ["488"]}
    path = sample / "visor_compr_images/xxx_slice_1_10x_20250602.zarr"
    return add_visor_image(case, path, pixels, sources=[source])


def raw_shards(sample):
    """Or chunk files, in the schema that has no shards."""
    files = filter(Path.is_file, sample.glob("visor_raw_images/slice_1_10x.zarr/0/**/*"))
    return sorted(file for file in files if file.name.isdigit())


def visor_shard(case, compressed=None):
    sample = visor_sample(case, [visor_pixels(case, side=128)], compressed)
    path = case.any_of(raw_shards(sample))
    return Victim(path, extents.shard_chunks(path, sample / "visor_raw_images/slice_1_10x.zarr/0"))
