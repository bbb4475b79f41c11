"""The OME-Zarr 0.5 metadata of one image."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ingestd.convert.plan import Level
from ingestd.formats.base import Image
from ingestd.model import Channel, Recording

VERSION = "0.5"

_BY_ORDER = ("#00ff00", "#ff00ff", "#00ffff", "#ffff00", "#ff0000", "#0060ff")
_BY_EXCITATION = ((450, "#0060ff"), (530, "#00ff00"), (600, "#ff3000"), (10_000, "#ff00ff"))


def channels_of(recording: Recording, count: int) -> list[Channel]:
    """Exactly `count` channels, each with a name and with a colour that shows."""
    channels = [*recording.channels, *[Channel(None, None)] * count][:count]
    return [
        channel._replace(
            name=channel.name or f"channel {index}", colour=_colour(recording, channel, index, count)
        )
        for index, channel in enumerate(channels)
    ]


def _colour(recording: Recording, channel: Channel, index: int, count: int) -> str:
    if channel.colour:
        return "#ffffff" if channel.colour == "#000000" else channel.colour
    if count == 1:
        return "#ffffff"
    lit = {
        line.wavelength_nm for line in recording.illuminations if line.in_use and line.track == channel.track
    }
    if len(lit) == 1 and (nanometres := lit.pop()):
        return next((colour for below, colour in _BY_EXCITATION if nanometres < below), "#ffffff")
    return _BY_ORDER[index % len(_BY_ORDER)]


def image_attributes(
    image: Image, levels: Sequence[Level], ranges: Sequence[tuple[float, float]]
) -> dict[str, Any]:
    recording = image.recording
    voxel = (recording.voxel_z_um, recording.voxel_y_um, recording.voxel_x_um)
    # An axis whose step is unknown gets no unit, and so no place on the stage either.
    placed = [bool(step) or size == 1 for step, size in zip(voxel, image.shape[2:], strict=True)]
    axes = [
        {"name": "t", "type": "time"} | ({"unit": "second"} if image.interval_s else {}),
        {"name": "c", "type": "channel"},
    ]
    axes += [
        {"name": name, "type": "space"} | ({"unit": "micrometer"} if known else {})
        for name, known in zip("zyx", placed, strict=True)
    ]
    steps = [step or 1.0 for step in (image.interval_s, None, *voxel)]
    origin = [0.0, 0.0, *(at if known else 0.0 for at, known in zip(image.origin_um, placed, strict=True))]

    def transforms(level: Level) -> list[dict[str, Any]]:
        scale = [step * factor for step, factor in zip(steps, level.factors, strict=True)]
        # A coarse voxel's centre lies between those of the fine ones that it stands for.
        shift = [at + (coarse - step) / 2 for at, coarse, step in zip(origin, scale, steps, strict=True)]
        return [{"type": "scale", "scale": scale}, {"type": "translation", "translation": shift}]

    datasets = [
        {"path": str(number), "coordinateTransformations": transforms(level)}
        for number, level in enumerate(levels)
    ]
    channels = [
        {
            "label": channel.name,
            "color": str(channel.colour)[1:].upper(),
            "active": True,
            "window": {"start": low, "end": high} | _limits(image.dtype, channel.bits, low, high),
        }
        for channel, (low, high) in zip(channels_of(recording, image.shape[1]), ranges, strict=True)
    ]
    ome = {
        "version": VERSION,
        "multiscales": [{"name": image.name, "axes": axes, "datasets": datasets, "type": "mean"}],
        "omero": {
            "channels": channels,
            "rdefs": {"defaultT": 0, "defaultZ": image.shape[2] // 2, "model": "color"},
        },
    }
    return {"ome": ome, "ingestd": dict(image.attributes)}


def _limits(dtype: str, bits: int | None, low: float, high: float) -> dict[str, float]:
    if dtype.startswith("float"):
        return {"min": min(low, 0), "max": high}
    limits = np.iinfo(dtype)
    return {"min": limits.min, "max": max(high, 2**bits - 1 if bits else limits.max)}
