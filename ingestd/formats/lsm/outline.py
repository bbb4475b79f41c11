"""Where and when an LSM recording's images were taken, and what to call their channels."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from ingestd.formats.image import MOST_IMAGES, Axes, Image, Place
from ingestd.formats.lsm.recording import image_name
from ingestd.formats.values import from_json, number, positive, table
from ingestd.model import Channel, Recording, StagePosition

_INSTRUMENTS_NAME = re.compile(r"(?:Ch(?:[A-Z]?\d*)|NDD ?\w*|BiG ?\w*|Airyscan ?\w*)(?:[-_]T\d+)?")


def outlines(recording: Recording, count: int | None = None) -> list[Image]:
    """One for each position and tile, unless the file is known to hold another `count`."""
    metadata, stamps = from_json(recording.metadata), recording.time_stamps[: recording.size_t]
    is_timed = len(stamps) == recording.size_t and all(number(stamp) is not None for stamp in stamps)
    common = Image.outline(recording._replace(channels=_shown(recording.channels)))._replace(
        times_s=stamps if is_timed else (),
        planned_interval_s=positive(table(metadata, "header").get("interval_s")),
    )
    recording = common.recording
    positions, tiles, stages = recording.size_p, recording.size_m, recording.stage_positions
    images = []
    for index in range(min(positions * tiles, MOST_IMAGES) if count is None else count):
        stage = stages[index % len(stages)] if stages else None
        name = " ".join(filter(None, [recording.name, image_name(positions, tiles, index)]))
        # With no positions stored, several images would all claim the one place.
        place = _place(recording, metadata, stage) if stage or positions * tiles == 1 else None
        images.append(common._replace(name=name, place=place, stage=stage))
    return images


def _shown(channels: Sequence[Channel]) -> list[Channel]:
    """A dye says more than "Ch1-T2" does, unless it is the same for several channels."""
    dyes = Counter(channel.dye for channel in channels)
    return [
        channel._replace(name=channel.dye if dyes[channel.dye] == 1 else f"{channel.dye} ({channel.name})")
        if channel.dye and _INSTRUMENTS_NAME.fullmatch(channel.name or "Ch")
        else channel
        for channel in channels
    ]


def _place(recording: Recording, metadata: Any, stage: StagePosition | None) -> Place | None:
    """The stage and the scanner's offset together give the image's centre."""
    header, stage = table(metadata, "header"), stage or StagePosition()
    x = (stage.x_um or 0) + (number(header.get("origin_x_m"), 1e6) or 0)
    y = (stage.y_um or 0) + (number(header.get("origin_y_m"), 1e6) or 0)
    if stage.x_um is None and not (x or y):
        return None
    degrees = (number(table(metadata, "scan_information").get("rotation")) or 0) % 360
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    return Place(
        stage.z_um or 0,
        cos * y - sin * x - ((recording.size_y or 1) - 1) / 2 * (recording.voxel_y_um or 0),
        cos * x + sin * y - ((recording.size_x or 1) - 1) / 2 * (recording.voxel_x_um or 0),
        Axes.OWN if degrees else Axes.SAMPLE,
    )
