"""The pixels of an HDF5 file: zeros where there should be none, and chunks that do not decode."""

from __future__ import annotations

import heapq
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from math import prod
from typing import TYPE_CHECKING

import numpy as np

from ingestd.findings import ERROR, Damage, Finding
from ingestd.formats import holes
from ingestd.formats.binary import BLOCK
from ingestd.formats.camera import Floor, Frames
from ingestd.formats.holes import ZeroRun
from ingestd.formats.luxendo.storage import Place, Storage, check_filters

if TYPE_CHECKING:
    from ingestd.formats.sweep import Sweep

_SAMPLES = 8
_QUICK_CHUNK_BYTES = 128 << 20


def check_ends(storage: Storage, path: str, name: str, camera: bool) -> Iterator[Finding]:
    if not storage.stored:
        return
    if storage.plain and camera and _ends_in_zeros(storage) and _has_a_floor(storage, path):
        yield Finding.of(
            "zero_filled", path, f"{name}: its last pixels are zeros, which no camera gives", ERROR
        )
        return
    if storage.filters and storage.decodable and storage.chunk_bytes <= _QUICK_CHUNK_BYTES:
        try:
            storage.decode_chunk(storage.in_file_order[-1])
        except Damage as damage:
            yield Finding.of(damage.code, path, f"{name}: {damage}")
            return
    if run := holes.tail(storage.file):
        if storage.plain and _cuts_one_chunk_short(storage, run):
            yield Finding.of("zero_filled", path, f"{name}: its pixels are zeros from byte {run.start:,} on")
        else:
            yield from _check_runs(storage, [run], path, name)


def _cuts_one_chunk_short(storage: Storage, run: ZeroRun) -> bool:
    """Whether a chunk goes from lit to black between two layers, while the one before it stays lit."""
    places, layer = storage.in_file_order, prod(storage.chunk[1:]) * storage.dtype.itemsize
    index = bisect_right(places, run.start, key=lambda place: storage.stored[place][0]) - 1
    if len(storage.shape) < 3 or not 0 < index < len(places) - 1 or places[index - 1][0] != places[index][0]:
        return False
    z = places[index][0] + (run.start - storage.stored[places[index]][0]) // layer

    def is_lit(place: Place, z: int) -> bool:
        slab = next((slab for slab in storage.slabs(place, min(layer, 1 << 20)) if slab.z == z), None)
        return slab is not None and bool(slab.of(storage.file.pread(slab.offset, slab.length)).all())

    return is_lit(places[index], z - 1) and is_lit(places[index - 1], z + 1)


def _ends_in_zeros(storage: Storage) -> bool:
    run = 0
    for place in reversed(storage.in_file_order):
        for slab in storage.slabs(place, BLOCK, backwards=True):
            data = slab.of(storage.file.pread(slab.offset, slab.length)).tobytes()
            run += len(data) - len(lit := data.rstrip(b"\0"))
            if lit or run >= BLOCK:
                return run >= BLOCK
    return False


def _has_a_floor(storage: Storage, path: str) -> bool:
    """An image with nothing in it has none to show, and is no camera's either."""
    floor, places, pixel = Floor(), storage.in_file_order, storage.dtype.itemsize
    for step in range(_SAMPLES):
        index, share = divmod(step * len(places), _SAMPLES)
        offset, size = storage.stored[places[index]]
        skip = size // pixel * share // _SAMPLES * pixel
        floor.add(np.frombuffer(storage.file.pread(offset + skip, min(BLOCK, size - skip)), storage.dtype))
    if floor.lit:
        return floor.is_clear
    # The samples can miss all of a mask, which the microscope's own folder would not hold.
    start, end = storage.stored[places[0]][0], sum(storage.stored[places[-1]])
    return path.lower().startswith("raw/") or storage.file.zeros_before(end) >= end - start


def _check_runs(storage: Storage, runs: Sequence[ZeroRun], path: str, name: str) -> Iterator[Finding]:
    if runs and not (storage.is_checksummed and storage.decodable):
        yield from holes.check(storage.file, runs, storage.spans(), path, not storage.decodable, name)


class Dataset:
    """The deep check of one dataset."""

    def __init__(self, storage: Storage, path: str, name: str, camera: bool) -> None:
        self.storage, self._path, self._name = storage, path, name
        depth, height, width = (1, *storage.shape)[-3:]
        self._frames = Frames(depth, height * width) if camera and storage.decodable else None
        self._undecodable: list[Damage] = []

    @property
    def places(self) -> Sequence[Place]:
        """Of the chunks that must be looked into. For the others, the file's runs of zeros are enough."""
        storage = self.storage
        return storage.in_file_order if self._frames or (storage.filters and storage.decodable) else ()

    def take(self, file: Sweep, place: Place) -> None:
        storage, frames = self.storage, self._frames
        if frames and storage.plain:
            for slab in storage.slabs(place):
                frames.add(slab.z, slab.of(file.take(slab.offset, slab.length)))
            return
        file.take(*storage.stored[place])
        try:
            block = storage.decode_chunk(place)
        except Damage as damage:
            self._undecodable.append(damage)
        else:
            if frames:
                frames.add((0, *place)[-3], block.reshape(-1, *block.shape[-2:]))

    def findings(self, runs: Sequence[ZeroRun]) -> Iterator[Finding]:
        path, name = self._path, self._name
        yield from check_filters(self.storage, path, name)  # the quick check may have run on another host
        if damages := self._undecodable:
            more = f", nor do {len(damages) - 1:,} more" * (len(damages) > 1)
            yield Finding.of(damages[0].code, path, f"{name}: {damages[0]}{more}")
        elif self._frames and (loss := self._frames.loss()):
            yield Finding.of("zero_filled", path, f"{name}: {loss}, which no camera gives", ERROR)
        else:
            yield from _check_runs(self.storage, runs, path, name)


def take_all(file: Sweep, datasets: Sequence[Dataset]) -> None:
    """The chunks of an image and of its levels can lie mixed."""

    def chunks(index: int) -> Iterator[tuple[int, int, Place]]:
        stored = datasets[index].storage.stored
        return ((stored[place][0], index, place) for place in datasets[index].places)

    for _, index, place in heapq.merge(*map(chunks, range(len(datasets)))):
        datasets[index].take(file, place)
