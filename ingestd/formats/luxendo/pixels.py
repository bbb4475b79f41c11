"""A Luxendo experiment as images: one for each view, over its time points and channels."""

from __future__ import annotations

import json
import threading
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np
from h5py import h5d
from numpy.typing import NDArray

from ingestd.findings import ERROR, Damage
from ingestd.formats.base import Image, Region, Source, recalled_findings
from ingestd.formats.luxendo import hdf5, is_lux, storage
from ingestd.formats.luxendo.files import read_file
from ingestd.formats.luxendo.links import Locator
from ingestd.formats.luxendo.standing import Standing
from ingestd.formats.values import positive
from ingestd.model import Recording, StagePosition
from ingestd.text import natural

_OPEN_FILES = 8


class _Stack(NamedTuple):
    recording: Recording
    group: str
    affine: Any
    dataset: tuple[str, str]  # its file, and its name there

    @property
    def place(self) -> tuple[str, str]:
        return self.recording.time_point or "", self.recording.channels[0].name or ""


class _Open(NamedTuple):
    storage: storage.Storage
    closer: ExitStack
    readers: list[None]


class _Files:
    """The few files that are being read. An experiment has more than a process may hold open."""

    def __init__(self, source: Source) -> None:
        self._source, self._lock = source, threading.Lock()
        self._open: OrderedDict[tuple[str, str], _Open] = OrderedDict()

    def read(self, stack: _Stack, region: tuple[slice, ...]) -> NDArray[Any]:
        stored, _, readers = self._borrow(*stack.dataset)
        try:
            region = region[-len(stored.shape) :]
            return storage.read(stored, region) if stored.plain else stored.decode(region)
        finally:
            readers.pop()

    def _borrow(self, path: str, name: str) -> _Open:
        with self._lock:
            if (path, name) not in self._open:
                for key in [key for key, entry in self._open.items() if not entry.readers][:-_OPEN_FILES]:
                    self._open.pop(key).closer.close()
                with ExitStack() as closer:
                    file = closer.enter_context(hdf5.opened(self._source, path))
                    dataset = h5d.open(file.id, name.encode(errors="surrogateescape"))
                    self._open[path, name] = _Open(storage.Storage(dataset, file.bytes), closer.pop_all(), [])
            self._open.move_to_end((path, name))
            self._open[path, name].readers.append(None)
            return self._open[path, name]

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1].closer.close()


@contextmanager
def images(source: Source) -> Iterator[list[Image]]:
    views: dict[tuple[Any, ...], list[dict[tuple[str, str], _Stack]]] = {}
    for stack in _stacks(source):
        r = stack.recording
        task = r.path.rpartition("/")[0] if r.kind == "processed" else ""
        key = (task, r.view, r.size_z, r.size_y, r.size_x, r.dtype, r.voxel_z_um, r.voxel_y_um, r.voxel_x_um)
        # Two images that claim one place go to two outputs, so that neither is dropped.
        layers = views.setdefault(key, [])
        if all(stack.place in layer for layer in layers):
            layers.append({})
        next(layer for layer in layers if stack.place not in layer)[stack.place] = stack
    if not views:
        raise Damage("no_image", "none of its pixels lie in the experiment itself")
    files = _Files(source)
    try:
        ordered = sorted(
            views.items(), key=lambda item: natural(f"{bool(item[0][0])} {item[0][0]} {item[0][1]}")
        )
        yield [
            _image(" ".join(filter(None, key[:2])), grid, files)
            for key, layers in ordered
            for layer in layers
            for grid in _full_grids(layer)
        ]
    finally:
        files.close()


def _stacks(source: Source) -> Iterator[_Stack]:
    locator, standing = Locator(source), Standing(source.files)
    for path in sorted(filter(is_lux, source.files), key=natural):
        facts, recordings, pixels = read_file(source, locator, path, standing.is_derived(path))
        errors = [finding for finding in recalled_findings(facts) if finding.severity is ERROR]
        if standing.is_spare(path) and (errors or path in source.damaged):
            source.left_out.append(path)
            continue
        if errors:  # or the image would be left out without a word
            raise Damage(errors[0].code, f"{path}: {errors[0].message}")
        for cell, recording, dataset in zip(facts["cells"], recordings, pixels, strict=True):
            affine = json.loads(recording.metadata)["affine"]
            yield _Stack(recording._replace(metadata="{}", time_stamps=()), cell.group, affine, dataset)


def _full_grids(stacks: dict[tuple[str, str], _Stack]) -> Iterator[list[list[_Stack]]]:
    """Channels that share their time points stay together. No hole is filled with invented zeros."""
    times: dict[str, list[str]] = {}
    for time, channel in sorted(stacks, key=lambda place: (natural(place[1]), natural(place[0]))):
        times.setdefault(channel, []).append(time)
    for shared in dict.fromkeys(map(tuple, times.values())):
        yield [
            [stacks[time, channel] for channel in times if tuple(times[channel]) == shared] for time in shared
        ]


def _image(name: str, grid: list[list[_Stack]], files: _Files) -> Image:
    first, last = grid[0][0].recording, grid[-1][0].recording
    assert first.size_y and first.size_x and first.dtype

    def read(region: Region) -> NDArray[Any]:
        counts = [part.stop - part.start for part in region]
        blocks = [files.read(stack, region[2:]) for row in grid[region[0]] for stack in row[region[1]]]
        return (blocks[0] if len(blocks) == 1 else np.stack(blocks)).reshape(counts)

    interval = None
    if len(grid) > 1 and first.acquired_at and last.acquired_at:
        interval = positive((last.acquired_at - first.acquired_at).total_seconds() / (len(grid) - 1))
    place = first.stage_positions[0] if first.stage_positions else StagePosition()
    row = [stack.recording for stack in grid[0]]
    return Image(
        name=name,
        shape=(len(grid), len(row), first.size_z, first.size_y, first.size_x),
        dtype=first.dtype,
        read=read,
        recording=first._replace(
            channels=[recording.channels[0]._replace(track=index) for index, recording in enumerate(row)],
            illuminations=[
                line._replace(track=index) for index, r in enumerate(row) for line in r.illuminations
            ],
        ),
        origin_um=(place.z_um or 0.0, place.y_um or 0.0, place.x_um or 0.0),
        interval_s=interval,
        by_chunk=True,
        attributes={
            "affine_to_sample": grid[0][0].affine,
            "stacks": [
                {
                    "t": t,
                    "c": c,
                    "time_point": s.place[0],
                    "path": s.recording.path + s.group,
                    "affine": s.affine,
                }
                for t, stacks in enumerate(grid)
                for c, s in enumerate(stacks)
            ],
        },
    )
