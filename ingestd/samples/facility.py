"""A month in a small made-up facility: three instruments, one storage, and a few mishaps."""

from __future__ import annotations

import os
import shutil
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ingestd.samples import lsm_blocks, lsm_tiff, pictures, visor
from ingestd.samples.lsm import Lsm
from ingestd.samples.luxendo import Run
from ingestd.samples.pictures import Pixels, exposed

STORAGE = "storage"
ROOTS = ("confocal-pc", "lightsheet", "visor", STORAGE)


class Made(NamedTuple):
    experiments: int
    unfinished: int  # those that stay `arriving`
    expendable: Path  # one to delete, so that something goes missing


def _ago(days: float) -> datetime:
    return datetime.now(UTC).replace(microsecond=0) - timedelta(days=days)


def write(folder: Path) -> Made:
    """Fill the roots, which must exist. Each experiment is moved in when it is ready, damage and all."""
    pc, lightsheet, slices, storage = (folder / "workshop" / name for name in ROOTS)
    storage.mkdir(parents=True)
    confocal = _confocal(pc)
    _lightsheet(lightsheet)
    _visor(slices)
    for source in confocal[:3]:
        shutil.copy2(source, storage / source.name)
    lsm_tiff.write(
        storage / "archive-1995.lsm", exposed(pictures.epithelium(192, seed=9)[::-1, 0], "uint8", 255)
    )
    made = list(folder.glob("workshop/*/*"))
    for path in made:
        path.rename(folder / path.parent.name / path.name)
    shutil.rmtree(folder / "workshop")
    return Made(len(made), 1, folder / pc.name / confocal[-1].name)


def fill_pc(folder: Path) -> None:
    """With a whole experiment of each format, and the other files that people leave beside those."""
    Lsm(exposed(pictures.epithelium(128)[None], "uint8", 255), name="embryo").write(
        folder / "anna/embryo.lsm"
    )
    Run(folder / "anna/time lapse").write(range(3))
    visor.write_sample(folder / "ben/mouse.vsr", [pictures.noise((1, 2, 4, 64, 64), "uint16", seed=1)])
    (folder / "anna/notes.txt").write_text("Fixed on Monday.\n")
    (folder / "ben/overview.czi").write_bytes(bytes(range(256)) * 4000)


def _confocal(folder: Path) -> list[Path]:
    def scan(name: str, days: float, pixels: Pixels, **more: Any) -> Path:
        started = _ago(days).astimezone().replace(tzinfo=None)
        return Lsm(exposed(pixels, "uint8", 255), name=name, started=started, **more).write(
            folder / f"{name}.lsm"
        )

    cells = pictures.epithelium
    wells = [(900.0 * (well % 3), 900.0 * (well // 3), 12.0) for well in range(6)]
    bleach = {"events": lsm_blocks.events([(1006.0, 2, "bleach"), (1006.4, 3, "")])}
    other = {"operator": "operator-b", "objective": "C-Apochromat 40x/1.2 W", "power_percent": 4.5}
    files = [
        scan(
            "wing disc z-stack",
            26,
            cells(320, depth=9, seed=1)[None],
            dyes=("DAPI", "Alexa Fluor 488", "mCherry"),
            notes="Third instar, fixed",
        ),
        scan(
            "six wells",
            19,
            np.stack([cells(256, seed=well)[None] for well in range(6)]),
            positions_um=wells,
            **other,
        ),
        scan(
            "frap time series",
            12,
            np.stack([cells(256, seed=3, moment=t)[:2] for t in range(12)]),
            blocks=bleach,
            dyes=("Hoechst 33342", "EGFP"),
        ),
        scan("organoid overview", 5, cells(384, seed=4)[None], lzw=True, **other),
        scan("cut copy", 3, cells(256, depth=8, seed=5)[None]),
        scan("zero-filled copy", 2, cells(256, depth=6, seed=6)[None], thumbnails=None, **other),
        scan("deleted by mistake", 8, cells(256, seed=7)[None]),
    ]
    for damaged in files[4:6]:
        size = damaged.stat().st_size
        os.truncate(damaged, size * 6 // 10)
    os.truncate(files[5], size)
    return files


def _lightsheet(folder: Path) -> None:
    def embryo(time: int, channel: int, stack: int) -> Pixels:
        return exposed(pictures.embryo(192, 8, time, stack)[channel], "uint16", 3000, seed=time)

    def run(name: str, days: float, **more: Any) -> Run:
        path = folder / f"{_ago(days):%Y-%m-%d}_{name}"
        return Run(
            path, ("H2B-GFP", "eve-mCherry"), shape=(8, 192, 192), started=_ago(days), picture=embryo, **more
        )

    runs = [
        run("two embryos", 15, stacks=("0", "1"), interval_s=60, levels=1).write(range(5)),
        run("one file lost", 1, stacks=("0", "1")).write(range(6)),
        run("still running", 0.11, interval_s=1800, planned=48).write(range(6), main=False),
    ]
    runs[1].path(3, channel=1).unlink()


def _visor(folder: Path) -> None:
    def sample(name: str, days: float) -> Path:
        stacks = np.stack(
            [exposed(pictures.brain(256, 12, seed=stack), "uint16", 4000) for stack in range(2)]
        )
        return visor.write_sample(folder / name, [stacks], levels=2, created=_ago(days).isoformat())

    samples = [sample("mouse-01.vsr", 22), sample("mouse-02.vsr", 9)]
    (samples[1] / "visor_raw_images/slice_1_10x.zarr/0/c/1/0/0/0/0").unlink()
