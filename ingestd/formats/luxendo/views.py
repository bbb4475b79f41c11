"""Sorting a Luxendo experiment's stacks into images: one for each view, over its time points and channels."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime, tzinfo
from typing import Any, NamedTuple

import numpy as np

from ingestd.formats.image import Image
from ingestd.text import natural


class Stack(NamedTuple):
    outline: Image
    time_point: str
    channel: str  # the instrument's name for it
    group: str
    dataset: tuple[str, str]  # its file, and its name there

    @property
    def affine(self) -> Any:
        return self.outline.attributes["affine_to_sample"]

    @property
    def taken_at(self) -> datetime | None:
        return self.outline.recording.acquired_at


Grid = list[list[Stack]]  # by time point, then by channel


class _View(NamedTuple):
    task: str  # the folder of a processed one
    stack: str
    cameras: list[str]
    stacks: dict[tuple[str, str], Stack]  # by time point and channel

    @property
    def name(self) -> str:
        return " ".join(filter(None, [self.task, self.stack, " + ".join(filter(None, self.cameras))]))

    def is_completed_by(self, other: _View) -> bool:
        """Whether another camera has seen other channels of the very same place."""
        ours, theirs = (next(iter(view.stacks.values())).affine for view in (self, other))
        return (
            other.cameras[0] not in self.cameras
            and {channel for _, channel in self.stacks}.isdisjoint(channel for _, channel in other.stacks)
            and None not in (ours, theirs)
            and np.allclose(np.array(ours, float), np.array(theirs, float), rtol=0, atol=1e-4)
        )


def grids(stacks: Iterable[Stack], zone: tzinfo | None) -> Iterator[tuple[str, Grid]]:
    alike: dict[tuple[Any, ...], dict[str, list[_View]]] = {}
    for stack in stacks:
        r, camera = stack.outline.recording, stack.outline.attributes["optics"]
        task = r.path.rpartition("/")[0] if r.kind == "processed" else ""
        name, cell = (r.view or "").removesuffix(camera).strip(), (stack.time_point, stack.channel)
        key = task, name, stack.outline.shape, r.dtype, r.voxel_z_um, r.voxel_y_um, r.voxel_x_um
        # Two images that claim one cell go to two outputs, so that neither is dropped.
        layers = alike.setdefault(key, {}).setdefault(camera, [])
        if all(cell in layer.stacks for layer in layers):
            layers.append(_View(task, name, [camera], {}))
        next(layer for layer in layers if cell not in layer.stacks).stacks[cell] = stack
    views = [view for by_camera in alike.values() for view in _joined(by_camera.values())]
    for view in sorted(views, key=lambda view: natural(f"{bool(view.task)} {view.name}")):
        for grid in _full_grids(view.stacks):
            given = grid[0][0].outline.recording.position_name
            yield f"{given} ({view.name})" if given else view.name, _in_time(grid, zone)


def _joined(by_camera: Iterable[Sequence[_View]]) -> list[_View]:
    joined: list[_View] = []
    for view in (view for layers in by_camera for view in layers):
        if host := next((other for other in joined if other.is_completed_by(view)), None):
            host.cameras.extend(view.cameras)
            host.stacks.update(view.stacks)
        else:
            joined.append(view)
    return joined


def _full_grids(stacks: dict[tuple[str, str], Stack]) -> Iterator[Grid]:
    """Channels that share their time points stay together. No hole is filled with invented zeros."""
    times: dict[str, list[str]] = {}
    for time, channel in sorted(stacks, key=lambda cell: (natural(cell[1]), natural(cell[0]))):
        times.setdefault(channel, []).append(time)
    for shared in dict.fromkeys(map(tuple, times.values())):
        yield [
            [stacks[time, channel] for channel in times if tuple(times[channel]) == shared] for time in shared
        ]


def _in_time(grid: Grid, zone: tzinfo | None) -> Grid:
    """By the stamps. Names decide where one is absent, and numbers if the clocks went back meanwhile."""
    stamps = [at.timestamp() for row in grid if (at := row[0].taken_at)]
    numbered = all(row[0].time_point.isdecimal() for row in grid)
    if len(stamps) < len(grid) or (numbered and any(_comes_twice(stamp, zone) for stamp in stamps)):
        return grid
    return [grid[index] for index in sorted(range(len(grid)), key=stamps.__getitem__)]


def _comes_twice(stamp: float, zone: tzinfo | None) -> bool:
    try:
        wall = datetime.fromtimestamp(stamp, zone)
        return wall.replace(fold=0).timestamp() != wall.replace(fold=1).timestamp()
    except (OverflowError, ValueError):
        return False
