"""An OME-Zarr store: one image in each numbered group, with OME-XML and provenance beside them."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np

from ingestd.convert import ConvertError, ngff, staging
from ingestd.convert.omexml import ome_xml
from ingestd.convert.plan import Level, Size, plan, sizes, within
from ingestd.convert.provenance import Provenance
from ingestd.convert.pyramid import Effort, Pyramid, checksum
from ingestd.convert.shards import ShardWriter, array_metadata, read_back
from ingestd.formats.image import Image, Region
from ingestd.formats.values import to_json

UNREADABLE = (FileNotFoundError, ValueError, RuntimeError)  # what zarr and its codecs raise for damage


def _write(folder: Path, document: dict[str, Any]) -> None:
    folder.mkdir(exist_ok=True)
    (folder / "zarr.json").write_text(to_json(document), "utf-8")


def _group(folder: Path, attributes: dict[str, Any]) -> None:
    _write(folder, {"zarr_format": 3, "node_type": "group", "attributes": attributes})


def write_outline(store: Path, images: Sequence[Image], provenance: Provenance) -> None:
    _group(store, {"ome": {"version": ngff.VERSION, "bioformats2raw.layout": 3}, "ingestd": provenance.data})
    _group(
        store / "OME",
        {"ome": {"version": ngff.VERSION, "series": [str(index) for index in range(len(images))]}},
    )
    (store / "OME/METADATA.ome.xml").write_bytes(ome_xml(images, source=provenance.in_words()))
    if provenance.manifest:
        (store / "OME/source.sha256").write_bytes(provenance.manifest)
    staging.sync(store)


def open_at_the_top(store: Path) -> None:
    """Let the top folder stand for the only image, for readers that do not know the layout."""
    top, image = (
        json.loads((folder / "zarr.json").read_bytes())["attributes"] for folder in (store, store / "0")
    )
    _group(store, top | {"ome": top["ome"] | ngff.from_above(image, "0")})
    staging.sync(store / "zarr.json")


def write_image(folder: Path, image: Image, effort: Effort) -> Pyramid:
    pyramid = Pyramid(image, effort)
    folder.mkdir()
    for number, level in enumerate(pyramid.levels):
        _write(folder / str(number), array_metadata(level, pyramid.dtype))
    pyramid.write(lambda number, level, index: ShardWriter(folder / str(number), level, index))
    _group(folder, ngff.image_attributes(image, pyramid.levels, pyramid.display_ranges()))
    staging.sync(folder)
    if effort.verify:
        verify(folder, pyramid)
    return pyramid


def verify(folder: Path, pyramid: Pyramid) -> None:
    def one(shard: tuple[int, Size]) -> int:
        number, index = shard
        try:
            found = checksum(_blocks(folder / str(number), pyramid.levels[number], index, pyramid.dtype))
        except UNREADABLE as error:
            raise ConvertError(f"{pyramid.image.name}: shard {shard} does not read back: {error}") from None
        if found != pyramid.checksums[shard]:
            raise ConvertError(
                f"{pyramid.image.name}: shard {shard} reads back with other pixels than the source's"
            )
        return 0 if number else pyramid.bytes_in(index)

    pyramid.effort.each(sorted(pyramid.checksums), one)


def _blocks(array: Path, level: Level, index: Size, dtype: np.dtype[Any]) -> Iterator[Any]:
    box = level.box(index)
    for inner, block in read_back(array, level, index, sizes(box), dtype):
        if tuple(part.stop for part in within(box, inner)) == level.shape:
            # Our own reader would share our misreadings of the format, so zarr reads each level's corner.
            import zarr

            block = np.asarray(zarr.open_array(array, mode="r")[within(box, inner)])
        yield block


def decode_all(store: Path, groups: Sequence[str], tick: Callable[[int], None]) -> None:
    """For a store with no checksums yet. Raises one of `UNREADABLE` unless every chunk decodes."""
    for group in groups:
        (multiscale,) = json.loads((store / group / "zarr.json").read_bytes())["attributes"]["ome"][
            "multiscales"
        ]
        for array in (store / group / dataset["path"] for dataset in multiscale["datasets"]):
            metadata = json.loads((array / "zarr.json").read_bytes())
            chunk, shard = (
                owner["configuration"]["chunk_shape"]
                for owner in (*metadata["codecs"], metadata["chunk_grid"])
            )
            level = Level(tuple(metadata["shape"]), tuple(chunk), tuple(shard), (), ())
            for index in level.shards():
                for _ in read_back(
                    array, level, index, sizes(level.box(index)), np.dtype(metadata["data_type"])
                ):
                    tick(0)


def has_pixels(store: Path, images: Sequence[Image], tick: Callable[[int], None]) -> bool:
    """Whether a finished store holds exactly these images."""
    import zarr

    try:
        arrays = [zarr.open_array(store / f"{index}/0", mode="r") for index in range(len(images))]
    except (OSError, ValueError):
        return False
    shapes = [(image.shape, np.dtype(image.dtype)) for image in images]
    if (store / str(len(images))).exists() or [(array.shape, array.dtype) for array in arrays] != shapes:
        return False
    for index, image in enumerate(images):
        level = plan(image, np.dtype(image.dtype).itemsize)[0]
        for box in map(level.box, level.shards()):
            pixels = image.read(cast("Region", box))
            try:
                stored = np.asarray(arrays[index][box])
            except (OSError, *UNREADABLE):
                return False
            if not np.array_equal(stored, pixels, equal_nan=pixels.dtype.kind == "f"):
                return False
            tick(pixels.nbytes)
    return True
