"""The OME-Zarr 0.5 metadata of one image."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ingestd.convert.channels import channels_of, hidden
from ingestd.convert.plan import Level
from ingestd.formats.image import Image

VERSION = "0.5"


def image_attributes(
    image: Image, levels: Sequence[Level], ranges: Sequence[tuple[float, float]]
) -> dict[str, Any]:
    recording, interval = image.recording, image.interval_s
    voxel = recording.voxel_um
    # An axis whose step is unknown gets no unit, and so no place on the stage either.
    placed = [bool(step) or size == 1 for step, size in zip(voxel, image.shape[2:], strict=True)]
    axes = [
        {"name": "t", "type": "time"} | ({"unit": "second"} if interval else {}),
        {"name": "c", "type": "channel"},
    ]
    axes += [
        {"name": name, "type": "space"} | ({"unit": "micrometer"} if known else {})
        for name, known in zip("zyx", placed, strict=True)
    ]
    steps = [step or 1.0 for step in (interval, None, *voxel)]
    first_voxel = image.place.origin_um if image.place else (0.0, 0.0, 0.0)
    origin = [0.0, 0.0, *(at if known else 0.0 for at, known in zip(first_voxel, placed, strict=True))]

    def transforms(level: Level) -> list[dict[str, Any]]:
        scale = [step * factor for step, factor in zip(steps, level.factors, strict=True)]
        # A coarse voxel's centre lies between those of the fine ones that it stands for.
        shift = [at + (coarse - step) / 2 for at, coarse, step in zip(origin, scale, steps, strict=True)]
        return [{"type": "scale", "scale": scale}, {"type": "translation", "translation": shift}]

    datasets = [
        {"path": str(number), "coordinateTransformations": transforms(level)}
        for number, level in enumerate(levels)
    ]
    shown = channels_of(recording, image.shape[1])
    off = hidden(shown)
    channels = [
        {
            "label": channel.name,
            "color": str(channel.colour)[1:].upper(),
            "active": index not in off,
            "window": {"start": low, "end": high} | _limits(image.dtype, channel.bits, low, high),
        }
        for index, (channel, (low, high)) in enumerate(zip(shown, ranges, strict=True))
    ]
    ome = {
        "version": VERSION,
        "multiscales": [{"name": image.name, "axes": axes, "datasets": datasets, "type": "mean"}],
        "omero": {
            "channels": channels,
            "rdefs": {"defaultT": 0, "defaultZ": image.shape[2] // 2, "model": "color"},
        },
    }
    facts = {
        "translation_along": image.place and image.place.axes.value,
        "acquired_at": recording.acquired_at and recording.acquired_at.isoformat(),
        "times_s": list(image.times_s) or None,
    }
    return {"ome": ome, "ingestd": facts | dict(image.attributes)}


def from_above(attributes: dict[str, Any], group: str) -> dict[str, Any]:
    """An image's `ome` attributes, for the folder above its `group`."""
    (multiscale,) = attributes["ome"]["multiscales"]
    datasets = [dataset | {"path": f"{group}/{dataset['path']}"} for dataset in multiscale["datasets"]]
    return {**attributes["ome"], "multiscales": [multiscale | {"datasets": datasets}]}


def _limits(dtype: str, bits: int | None, low: float, high: float) -> dict[str, float]:
    if dtype.startswith("float"):
        return {"min": min(low, 0), "max": high}
    limits = np.iinfo(dtype)
    return {"min": limits.min, "max": max(high, 2**bits - 1 if bits else limits.max)}
