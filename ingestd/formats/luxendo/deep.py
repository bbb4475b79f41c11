"""The deep check of an experiment's HDF5 files, one at a time."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

from ingestd.findings import WARNING, Damage, Finding
from ingestd.formats.base import Source
from ingestd.formats.luxendo import hdf5, holds_images, is_lux, storage, zeros
from ingestd.formats.luxendo.files import OpenFile, weighed
from ingestd.formats.luxendo.links import Locator
from ingestd.formats.luxendo.recording import is_fused
from ingestd.formats.luxendo.standing import RunStanding

if TYPE_CHECKING:
    from ingestd.formats.sweep import Sweep

_ONLY_METADATA = 256 << 10  # bytes of a file with no pixels of its own


class DatasetUse(NamedTuple):
    """What a dataset is to the image that owns it."""

    owner: str  # the image's file
    is_level: bool
    camera: bool


def _uses(own: OpenFile, derived: bool) -> Iterator[tuple[tuple[str, str], DatasetUse]]:
    """Each with the file and the name of its dataset."""
    for group, names in own.images().items():
        raw = not (derived or is_fused(own.metadata(group)[0]))
        for index, name in enumerate(names):
            with suppress(Damage):  # the quick check tells
                if item := own.item(name):
                    yield (item.path, item.name), DatasetUse(own.path, index > 0, raw and index == 0)
        own.let_go()


class DeepCheck:
    """A dataset is judged as the image that it serves, whatever its own name and place."""

    def __init__(self, source: Source) -> None:
        self._source, self._locator, self._standing = source, Locator(source), RunStanding(source.files)
        self._asked: set[str] = set()
        self._linked: dict[tuple[str, str], DatasetUse] = {}

    def __call__(self, path: str, sweep: Sweep) -> Iterator[Finding]:
        if holds_images(path) or is_lux(path) or hdf5.has_signature(sweep):
            try:
                yield from self._examine(path, sweep)
            except Damage as damage:
                if holds_images(path) or is_lux(path):
                    yield self._standing.weighed(damage.at(path, None if is_lux(path) else WARNING))

    def _examine(self, path: str, sweep: Sweep) -> Iterator[Finding]:
        with hdf5.swept(sweep) as file, OpenFile(self._source, self._locator, path, file, []) as own:
            if is_lux(path):
                uses = dict(_uses(own, self._standing.is_derived(path)))
            else:
                uses = self._uses_of_others(sweep.size) if own.contents.datasets else {}
            datasets = {}
            for name, dataset in own.contents.datasets.items():
                # An image may yet come that links to it. Till then it weighs no more than a level.
                unclaimed = DatasetUse(path, True, False) if holds_images(path) and not is_lux(path) else None
                with suppress(Damage):  # the quick check tells, if it matters
                    use = uses.get((path, name), unclaimed)
                    if use and (stored := storage.Storage(dataset, sweep)).is_readable:
                        datasets[zeros.Dataset(stored, path, name[1:], use.camera)] = use
            zeros.take_all(sweep, list(datasets))
            for dataset, use in datasets.items():
                for finding in dataset.findings(sweep.runs()):
                    yield self._standing.weighed(weighed(finding, use.is_level), use.owner)

    def _uses_of_others(self, size: int) -> dict[tuple[str, str], DatasetUse]:
        """An image is smaller than the file that has its pixels, so a viewer's index opens next to none."""
        for path, stat in self._source.files.items():
            if is_lux(path) and stat.size < max(size, _ONLY_METADATA) and path not in self._asked:
                self._asked.add(path)
                with (
                    suppress(Damage, FileNotFoundError),
                    hdf5.opened(self._source, path) as file,
                    OpenFile(self._source, self._locator, path, file, []) as own,
                ):
                    for place, use in _uses(own, self._standing.is_derived(path)):
                        if not is_lux(place[0]) and (use.camera or place not in self._linked):
                            self._linked[place] = use
        return self._linked
