"""Where a VISoR image's stacks lie."""

from __future__ import annotations

from typing import Any

from ingestd.formats.image import MOST_IMAGES, Axes, Image, Place
from ingestd.formats.values import from_json, items, number, table, tables
from ingestd.formats.visor.sample import MICROMETRES, multiscale_of
from ingestd.model import Recording, StagePosition


def outlines(recording: Recording) -> list[Image]:
    """One for each stack, since ordinary viewers do not know that axis."""
    multiscale = multiscale_of(table(from_json(recording.metadata), "attributes"))
    common = Image.outline(recording)._replace(place=_stated(multiscale))
    stages = common.recording.stage_positions
    if recording.size_p == 1 and not stages:
        return [common]
    images = []
    for index in range(min(recording.size_p, MOST_IMAGES)):
        stage = stages[index] if index < len(stages) else StagePosition()
        name = f"{recording.name} {stage.name or index}"
        images.append(common._replace(name=name, stage=stage, place=_on_the_stage(stage) or common.place))
    return images


def _on_the_stage(stage: StagePosition) -> Place | None:
    """Frames follow each other along the stage's x, and a frame's rows lie along the stage's y.

    Its columns dip into the slice at an angle. All stacks of a slice start at one depth, which is taken as 0.
    """
    if stage.x_um is None or stage.y_um is None:
        return None
    return Place(stage.x_um, 0, stage.y_um, Axes.OWN)


def _stated(multiscale: dict[str, Any]) -> Place | None:
    """A reconstruction's own translation. Values are matched from the end, where space is."""
    origin = [0.0] * 3
    for owner in (*tables(multiscale.get("datasets"))[:1], multiscale):
        for transform in tables(owner.get("coordinateTransformations")):
            scale = [1, 1, 1, *items(transform.get("scale"))][-3:]
            shift = [0, 0, 0, *items(transform.get("translation"))][-3:]
            steps = zip(origin, scale, shift, strict=True)
            origin = [at * (number(factor) or 1) + (number(move) or 0) for at, factor, move in steps]
    units = [None] * 3 + [axis.get("unit") for axis in tables(multiscale.get("axes"))]
    z, y, x = (at * MICROMETRES.get(str(unit), 1) for at, unit in zip(origin, units[-3:], strict=True))
    return Place(z, y, x) if any(origin) else None
