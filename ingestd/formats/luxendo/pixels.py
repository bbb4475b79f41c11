"""A Luxendo experiment's pixels."""

from __future__ import annotations

import threading
from array import array
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from h5py import h5d
from numpy.typing import NDArray

from ingestd.findings import ERROR, Damage
from ingestd.formats.base import Source, recalled_findings
from ingestd.formats.image import Grain, Image, Region
from ingestd.formats.luxendo import hdf5, is_lux, storage
from ingestd.formats.luxendo.files import read_file
from ingestd.formats.luxendo.links import Locator
from ingestd.formats.luxendo.outline import outlines
from ingestd.formats.luxendo.standing import RunStanding
from ingestd.formats.luxendo.views import Grid, Stack, grids
from ingestd.text import natural

_OPEN_FILES = 8


class _Open(NamedTuple):
    storage: storage.Storage
    closer: ExitStack
    readers: list[None]


class _Files:
    """The few files that are being read. An experiment has more than a process may hold open."""

    def __init__(self, source: Source) -> None:
        self._source, self._lock = source, threading.Lock()
        self._open: OrderedDict[tuple[str, str], _Open] = OrderedDict()

    def read(self, stack: Stack, region: tuple[slice, ...]) -> NDArray[Any]:
        stored, _, readers = self._borrow(*stack.dataset)
        try:
            region = region[-len(stored.shape) :]
            return storage.read(stored, region) if stored.plain else stored.decode(region)
        finally:
            readers.pop()

    def grain(self, stack: Stack) -> Grain:
        stored, _, readers = self._borrow(*stack.dataset)
        readers.pop()
        depth, height, width = (1, *stored.chunk)[-3:]
        if 64 % height == 64 % width == 0 and (stored.plain or depth <= 64):
            return Grain.CUBES
        return Grain.PLANES if width >= stored.shape[-1] and (stored.plain or depth == 1) else Grain.BLOCKS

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
    if not (found := list(grids(_stacks(source), source.zone))):
        raise Damage("no_image", "none of its pixels lie in the experiment itself")
    files = _Files(source)
    try:
        yield [_image(name, grid, files) for name, grid in found]
    finally:
        files.close()


def _stacks(source: Source) -> Iterator[Stack]:
    locator, standing = Locator(source), RunStanding(source.files)
    for path in sorted(filter(is_lux, source.files), key=natural):
        facts, recordings, pixels = read_file(source, locator, path, standing.is_derived(path))
        errors = [finding for finding in recalled_findings(facts) if finding.severity is ERROR]
        if standing.is_spare(path) and (errors or path in source.damaged):
            source.left_out.append(path)
            continue
        if errors:  # or the image would be left out without a word
            raise Damage(errors[0].code, f"{path}: {errors[0].message}")
        for cell, recording, dataset in zip(facts["cells"], recordings, pixels, strict=True):
            (outline,) = outlines(recording)
            yield Stack(
                outline, recording.time_point or "", recording.channels[0].name or "", cell.group, dataset
            )


def _image(name: str, grid: Grid, files: _Files) -> Image:
    def read(region: Region) -> NDArray[Any]:
        counts = [part.stop - part.start for part in region]
        blocks = [files.read(stack, region[2:]) for row in grid[region[0]] for stack in row[region[1]]]
        return (blocks[0] if len(blocks) == 1 else np.stack(blocks)).reshape(counts)

    first, channels = grid[0][0].outline, [stack.outline.recording for stack in grid[0]]
    cells = {(t, c): stack for t, row in enumerate(grid) for c, stack in enumerate(row)}
    began = min(filter(None, (stack.taken_at for stack in grid[0])), default=None)
    starts = {at: (s.taken_at - began).total_seconds() for at, s in cells.items() if began and s.taken_at}
    if len({start for (_, c), start in starts.items() if c == 0}) < len(grid):
        starts = {}  # with no stamps of their own, all stacks have the run's
    return first._replace(
        name=name,
        shape=(len(grid), len(channels), *first.shape[2:]),
        read=read,
        recording=first.recording._replace(
            acquired_at=began,
            channels=[r.channels[0]._replace(track=index) for index, r in enumerate(channels)],
            illuminations=[
                line._replace(track=index) for index, r in enumerate(channels) for line in r.illuminations
            ],
        ),
        times_s=[start for (_, c), start in starts.items() if c == 0],
        plane_times_s={
            at: array("d", [start + time for time in cells[at].outline.plane_times_s.get((0, 0), [0])])
            for at, start in starts.items()
        },
        places={at: stack.outline.place for at, stack in cells.items()},
        grain=partial(files.grain, grid[0][0]),
        attributes={
            "affine_to_sample": grid[0][0].affine,
            "stacks": [
                {
                    "t": t,
                    "c": c,
                    "time_point": stack.time_point,
                    "acquired_at": stack.taken_at and stack.taken_at.isoformat(),
                    "path": stack.outline.recording.path + stack.group,
                    "affine": stack.affine,
                }
                for (t, c), stack in cells.items()
            ],
        },
    )
