"""From a VISoR image's attributes to the catalogue's words."""

from __future__ import annotations

import re
from typing import Any

from ingestd.formats.base import Source
from ingestd.formats.values import flag, integer, items, label, moment, number, positive, tables, to_json
from ingestd.formats.visor import Visor
from ingestd.formats.visor.sample import Settings, ZarrImage
from ingestd.model import Channel, Illumination, Laser, Recording, StagePosition, Track

_MAGNIFICATION = re.compile(r"_(\d+x)(?:_|\.zarr)", re.IGNORECASE)


def indexed(value: Any) -> list[Settings]:
    """Stacks or channels in the array's order, which need not be the list's."""
    return sorted(tables(value), key=lambda entry: integer(entry.get("index")) or 0)


def describe(source: Source, image: ZarrImage, facts: Settings) -> Recording:
    channels = indexed(image.visor.get("channels"))
    names = [label(channel.get("wavelength")) for channel in channels]
    times = [utc for c in channels if (local := moment(c.get("created_time"))) and (utc := source.utc(local))]
    dtype, magnification = image.levels[0].dtype, _MAGNIFICATION.search(image.path)

    def first(key: str) -> str | None:
        return next(filter(None, (label(channel.get(key)) for channel in channels)), None)

    metadata = {**facts, "attributes": image.attributes, "levels": [level.shape for level in image.levels]}
    return Recording(
        path=image.path,
        name=image.path.rpartition("/")[2][: -len(".zarr")],
        kind="raw" if image.raw else "processed",
        acquired_at=min(times, default=None),
        instrument=first("hardware_id"),
        operator=first("personnel"),
        objective=magnification[1] if magnification else None,
        size_x=image.size("x"),
        size_y=image.size("y"),
        size_z=image.size("z"),
        size_c=image.size("c"),
        size_t=image.size("t"),
        size_p=image.size("s"),
        dtype=dtype,
        voxel_x_um=image.voxel_um.get("x"),
        voxel_y_um=image.voxel_um.get("y"),
        voxel_z_um=image.voxel_um.get("z"),
        # Each channel is a pass of its own, with one laser.
        tracks=[Track(name) for name in names],
        lasers=[Laser(name, number(c.get("power")), True) for name, c in zip(names, channels, strict=True)],
        illuminations=[
            Illumination(
                track, names[track], positive(names[track]), True, power_mw=number(channel.get("power"))
            )
            for track, channel in enumerate(channels)
        ],
        channels=[_channel(track, channel, dtype) for track, channel in enumerate(channels)],
        stage_positions=[_stage(stack, channels) for stack in indexed(image.visor.get("visor_stacks"))],
        time_stamps=[(time - min(times)).total_seconds() for time in times],
        metadata=to_json(metadata),
        mark=Visor.mark(metadata, None),
    )


def _channel(track: int, channel: Settings, dtype: str) -> Channel:
    band = label(channel.get("filter"))
    centre, _, width = map(positive, (band or "").partition("/"))
    return Channel(
        track=track,
        name=label(channel.get("wavelength")),
        dtype=dtype,
        bits=12 if flag(channel.get("12bit")) else None,
        filter=band,
        emission_min_nm=centre - width / 2 if centre and width else None,
        emission_max_nm=centre + width / 2 if centre and width else None,
        exposure_ms=positive(channel.get("exposure")),
    )


def _stage(stack: Settings, channels: list[Settings]) -> StagePosition:
    x, y, *_ = [*items(stack.get("position")), None, None]
    roi = items(channels[0].get("roi")) if channels else []
    z = roi[2] if len(roi) == 6 and x is not None else None
    return StagePosition(label(stack.get("label")), *(number(millimetres, 1000) for millimetres in (x, y, z)))
