"""What a store holds: one image in each numbered group, with OME-XML and provenance beside them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np

from ingestd.convert import ngff, staging
from ingestd.convert.omexml import Described, ome_xml
from ingestd.convert.plan import plan
from ingestd.convert.pyramid import Pyramid
from ingestd.convert.shards import array_metadata
from ingestd.formats.base import Image, Region
from ingestd.formats.values import to_json
from ingestd.model import StagePosition


def _write(folder: Path, document: dict[str, Any]) -> None:
    folder.mkdir(exist_ok=True)
    (folder / "zarr.json").write_text(to_json(document), "utf-8")


def _group(folder: Path, attributes: dict[str, Any]) -> None:
    _write(folder, {"zarr_format": 3, "node_type": "group", "attributes": attributes})


def write_outline(store: Path, images: Sequence[Image], provenance: dict[str, Any]) -> None:
    _group(store, {"ome": {"version": ngff.VERSION, "bioformats2raw.layout": 3}, "ingestd": provenance})
    _group(
        store / "OME",
        {"ome": {"version": ngff.VERSION, "series": [str(index) for index in range(len(images))]}},
    )
    described = [
        Described(
            image.name,
            image.shape,
            image.recording,
            StagePosition(None, *reversed(image.origin_um)) if any(image.origin_um) else StagePosition(),
            image.interval_s,
        )
        for image in images
    ]
    (store / "OME" / "METADATA.ome.xml").write_bytes(ome_xml(described))
    staging.sync(store)


def write_image(folder: Path, image: Image, verify: bool, threads: int, tick: Callable[[int], None]) -> None:
    pyramid = Pyramid(image, folder, threads, tick)
    folder.mkdir()
    for number, level in enumerate(pyramid.levels):
        _write(folder / str(number), array_metadata(level, pyramid.dtype))
    pyramid.write()
    _group(folder, ngff.image_attributes(image, pyramid.levels, pyramid.display_ranges()))
    staging.sync(folder)
    if verify:
        pyramid.verify()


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
            except (OSError, ValueError, RuntimeError):  # what zarr and its codecs raise for damage
                return False
            if not np.array_equal(stored, pixels, equal_nan=pixels.dtype.kind == "f"):
                return False
            tick(pixels.nbytes)
    return True
