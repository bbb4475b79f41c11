"""Writing VISoR samples. The arrays are zarr's own work, so they test our reading of shards."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import zarr
from zarr.codecs import BloscCodec

from ingestd.samples.pictures import Pixels

WAVELENGTHS = ("488", "561", "640", "405")
_AXES = {"vs": "visor_stack", "ch": "channel", "z": "space", "y": "space", "x": "space"}


def write_json(path: Path, value: Any) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(value, indent=1))


def write_image(
    path: Path,
    pixels: Pixels,
    axes: Sequence[str] = tuple(_AXES),
    visor: Mapping[str, Any] = {},
    levels: int = 1,
    created: str = "2025-06-02T08:00:00Z",
    **options: Any,
) -> Path:
    """`options` go to zarr, for each level."""
    size = dict(zip(axes, pixels.shape, strict=True))
    spatial = [_AXES[axis] == "space" for axis in axes]
    datasets = []
    for level in range(levels):
        steps = [1 << level if axis in "yx" else 1 for axis in axes]
        data = pixels[tuple(slice(None, None, step) for step in steps)]
        chunks = [
            16 if axis == "z" else 32 if space else 1 for axis, space in zip(axes, spatial, strict=True)
        ]
        shards = [
            -(-extent // step) * step if space else 1
            for extent, step, space in zip(data.shape, chunks, spatial, strict=True)
        ]
        usual: dict[str, Any] = {
            "chunks": tuple(chunks),
            "shards": tuple(shards),
            "compressors": BloscCodec(cname="zstd"),
            "dimension_names": axes,
        }
        zarr.create_array(path / str(level), data=data, **usual | options)
        datasets.append(
            {"path": str(level), "coordinateTransformations": [{"type": "scale", "scale": steps}]}
        )
    multiscale = {
        "axes": [
            {"name": axis, "type": _AXES[axis]} | ({"unit": "micrometer"} if axis in "zyx" else {})
            for axis in axes
        ],
        "datasets": datasets,
        "coordinateTransformations": [
            {"type": "scale", "scale": [{"z": 3.5, "y": 1.03, "x": 1.03}.get(axis, 1) for axis in axes]}
        ],
    }
    settings = {
        "hardware_id": "VISoR-1",
        "personnel": "operator-c",
        "power": 40.0,
        "exposure": 4.0,
        "12bit": 1,
    }
    settings |= {"image_size": f"{size['x']}x{size['y']}", "v_schema": "2025.6.1", "created_time": created}
    described = {
        "channels": [
            {"index": index, "wavelength": line, "filter": f"{int(line) + 35}/40"} | settings
            for index, line in enumerate(WAVELENGTHS[: size["ch"]])
        ],
        "visor_stacks": [
            {"index": index, "label": f"stack_{index + 1}", "position": [12.5, 40.0 + 2 * index]}
            for index in range(size.get("vs", 0))
        ],
    }
    attributes = {"ome": {"version": "0.5", "multiscales": [multiscale]}, "visor": {**described, **visor}}
    write_json(path / "zarr.json", {"zarr_format": 3, "node_type": "group", "attributes": attributes})
    return path


def write_sample(folder: Path, slices: Sequence[Pixels], **options: Any) -> Path:
    """Each slice has the axes stack, c, z, y, x."""
    names = [f"slice_{number}_10x" for number in range(1, len(slices) + 1)]
    for name, pixels in zip(names, slices, strict=True):
        write_image(folder / "visor_raw_images" / f"{name}.zarr", pixels, **options)
    selected = [{"name": name, "channels": WAVELENGTHS[: len(slices[0][0])]} for name in names]
    write_json(folder / "visor_raw_images/selected.json", selected)
    write_json(
        folder / "info.json", {"animal_id": folder.stem, "project_name": "synthetic", "species": "Mouse"}
    )
    return folder
