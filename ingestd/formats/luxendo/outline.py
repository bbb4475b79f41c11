"""Where and when a Luxendo image was taken. Stage axes are not image axes, so only its affine tells where."""

from __future__ import annotations

from typing import Any

import numpy as np

from ingestd.formats.image import Axes, Image, Place
from ingestd.formats.lens import Lens
from ingestd.formats.luxendo import Luxendo
from ingestd.formats.luxendo.recording import optics_of
from ingestd.formats.values import from_json, table
from ingestd.model import Recording


def outlines(recording: Recording) -> list[Image]:
    metadata = from_json(recording.metadata)
    info, affine = table(metadata, "processingInformation"), metadata.get("affine")
    recording = Luxendo.particulars(recording, metadata)
    channels = [channel._replace(name=channel.label or channel.name) for channel in recording.channels]
    recording, place = _placed(recording._replace(channels=channels, metadata="{}"), affine)
    stamps, named = recording.time_stamps, Lens.named(recording.objective)
    outline = Image.outline(recording)
    return [
        outline._replace(
            place=place,
            stage=next(iter(outline.recording.stage_positions), None),
            lens=Lens(
                recording.magnification or named.magnification,
                recording.numerical_aperture or named.numerical_aperture,
                named.immersion,
            ),
            times_s=[0.0] if recording.acquired_at else (),
            # A fused image lists the stamps of all that it was made from.
            plane_times_s={(0, 0): stamps} if len(stamps) == recording.size_z else {},
            attributes={"affine_to_sample": affine, "optics": optics_of(info)},
        )
    ]


def _placed(recording: Recording, affine: Any) -> tuple[Recording, Place | None]:
    """The affine is a turn or flip of the image's own axes. Along those, a translation is enough."""
    if affine is None:
        return recording, None
    linear, shift = np.hsplit(np.array(affine, float), [3])
    with np.errstate(all="ignore"):
        if not linear[:, 2].any():  # a single plane need have no depth
            linear[:, 2] = np.cross(linear[:, 0], linear[:, 1])
        steps = np.linalg.norm(linear, axis=0)
        if not (np.isfinite(shift).all() and abs(np.linalg.det(turn := linear / steps)) > 1e-3):
            return recording, None
    stated = recording.voxel_x_um, recording.voxel_y_um, recording.voxel_z_um
    voxel = [size or float(step) for size, step in zip(stated, steps, strict=True)]
    is_upright = np.allclose(turn.T @ turn, np.eye(3), atol=1e-3)
    # Sheared planes lie further apart in the sample than the image's own step says.
    x, y, z = (np.linalg.solve(turn, shift)[:, 0] * (1 if is_upright else voxel / steps)).tolist()
    return (
        recording._replace(
            voxel_x_um=voxel[0],
            voxel_y_um=voxel[1],
            voxel_z_um=voxel[2] if recording.size_z > 1 else stated[2],
        ),
        Place(z, y, x, Axes.SAMPLE if np.allclose(turn, np.eye(3), atol=1e-6) else Axes.OWN),
    )
