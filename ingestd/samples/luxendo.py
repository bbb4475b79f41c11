"""Writing Luxendo experiments."""

from __future__ import annotations

import copy
import json
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import h5py

from ingestd.samples.pictures import Pixels, noise

Document = dict[str, Any]
_RAW = re.compile(r"raw/stack_(.+)_channel_(.+)_obj_(.+)/Cam_.+_(\d+)\.lux\.h5")


def write_image(
    path: Path,
    pixels: Pixels,
    document: Document | None,
    levels: int = 0,
    sidecar: bool = False,
    **options: Any,
) -> Path:
    """`options` go to h5py, for the dataset `Data`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w") as file:
        if document is not None:
            file["metadata"] = json.dumps(document)
        file.create_dataset(
            "Data", data=pixels, **{"chunks": tuple(min(64, size) for size in pixels.shape)} | options
        )
        for step in (2 << level for level in range(levels)):
            file.create_dataset(
                f"Data_{step}_{step}_{step}", data=pixels[::step, ::step, ::step], chunks=True
            )
    if sidecar:
        path.with_name(path.name.replace(".lux.h5", ".json")).write_text(json.dumps(document))
    return path


def write_links(path: Path, links: Mapping[str, tuple[str, str]]) -> Path:
    with h5py.File(path, "w") as file:
        for name, target in links.items():
            file[name] = h5py.ExternalLink(*target)
    return path


@dataclass
class Run:
    folder: Path
    channels: Sequence[str] = ("0", "1")
    stacks: Sequence[str] = ("0",)
    shape: tuple[int, int, int] = (4, 32, 48)
    interval_s: float = 0.01
    planned: int | None = None
    started: datetime = datetime(2024, 5, 17, 9, 30, tzinfo=UTC)
    levels: int = 0
    sidecars: bool = False
    template: Document | None = None  # a real instrument's metadata, to be used around the run's own
    picture: Callable[[int, int, int], Pixels] | None = None  # by time point, channel and stack

    def path(self, time: int, channel: int = 0, stack: int = 0) -> Path:
        name = f"stack_{self.stacks[stack]}_channel_{self.channels[channel]}_obj_left"
        return self.folder / "raw" / name / f"Cam_left_{time:05}.lux.h5"

    def pixels(self, time: int, channel: int = 0, stack: int = 0) -> Pixels:
        return (
            self.picture(time, channel, stack)
            if self.picture
            else noise(self.shape, seed=time * 997 + channel * 31 + stack)
        )

    def document(self, time: int, channel: int = 0, stack: int = 0) -> Document:
        place = {"time_point": str(time), "channel": self.channels[channel], "stack": self.stacks[stack]}
        document = copy.deepcopy(self.template) or self._instrument(channel, stack)
        info = document["processingInformation"]
        info |= place | {"image_size_vx": dict(zip(("depth", "height", "width"), self.shape, strict=True))}
        start = self.started + timedelta(seconds=self.interval_s * (time + 0.01 * (time % 3)))
        stamps = [(start + timedelta(milliseconds=20 * plane)).isoformat() for plane in range(self.shape[0])]
        info["acquisition"][0] |= place | {"number_planes": self.shape[0], "time_stamps": stamps}
        document["metaData"]["triggers"] = [{"interval_s": self.interval_s, "repeats": self.planned}]
        return document

    def _instrument(self, channel: int, stack: int) -> Document:
        x, y = 1000.0 + 400 * stack, -250.0 + 150 * (stack % 2)
        axes = [
            {"name": name, "type": "linear", "start_um": at, "end_um": to}
            for name, at, to in (("x", x, x), ("y", y, y), ("z", 50, 90))
        ]
        optics = {"objective": "left", "camera": "left"}
        acquisition = {
            "microscope_type": "MuVi-SPIM",
            "stage_positions": [*axes, {"name": "r", "type": "rotation", "start_deg": 45, "end_deg": 45}],
            "detection": {"wavelength_nm": 0, "numerical_aperture": 0.8, "magnification": 16},
        }
        transforms = [
            {"matrix": [[1, 0, 0], [0, 1, 0], [0, 0, 1]], "translation": [-10, -20, 0]},
            {"matrix": [[0.4, 0, 0], [0, 0.4, 0], [0, 0, 2]], "translation": [x, y, 50]},
        ]
        lasers = [
            {
                "name": f"{line} nm",
                "wavelength_nm": line,
                "on": index == channel % 3,
                "intensity": 5 + index,
                "maxPower_mW": 50,
            }
            for index, line in enumerate((488, 561, 642))
        ]
        info = {
            "version": "1.0.0",
            "voxel_size_um": {"width": 0.4, "height": 0.4, "depth": 2},
            "affine_to_sample": transforms,
        }
        wheels = [{"name": "fw_left", "selection": ("BP 500-550", "BP 605/70", "LP 656")[channel % 3]}]
        return {
            "processingInformation": info | optics | {"acquisition": [acquisition | optics]},
            "metaData": {"lasers": lasers, "filterwheels": wheels, "timings": {"exposure_ms": 20}},
        }

    def write_time_point(self, time: int) -> None:
        for stack in range(len(self.stacks)):
            for channel in range(len(self.channels)):
                place = (time, channel, stack)
                write_image(
                    self.path(*place), self.pixels(*place), self.document(*place), self.levels, self.sidecars
                )

    def links(self) -> dict[str, tuple[str, str]]:
        """Those of a main file that lists the raw images that are there now."""
        links: dict[str, tuple[str, str]] = {}
        names = [
            "Data",
            "metadata",
            *(f"Data_{step}_{step}_{step}" for step in (2 << n for n in range(self.levels))),
        ]
        for file in sorted(self.folder.glob("raw/*/*.lux.h5")):
            relative = os.path.relpath(file, self.folder)
            if match := _RAW.fullmatch(relative):
                group = f"timepoint_{int(match[4])}/channel_{match[2]}/raw_{match[1]}"
                links |= {f"{group}/{name}": (relative, name) for name in names}
        return links

    def write_main(self) -> Path:
        return write_links(self.folder / "main_raw.lux.h5", self.links())

    def write(self, times: Iterable[int] = (0, 1, 2), main: bool = True) -> Run:
        for time in times:
            self.write_time_point(time)
        if main:
            self.write_main()
        return self
