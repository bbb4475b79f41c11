"""Pixels as detectors give them, and the shapes that leave part of an image black."""

from functools import cache

import numpy as np

from ingestd.samples import pictures


@cache
def _tissue(side, depth, variant):
    return pictures.epithelium(side, depth, seed=variant).astype("float32")


@cache
def _embryo(side, depth):
    return pictures.embryo(side, depth)[0].astype("float32")


def confocal(case, shape, dtype, detector="analogue"):
    """The axes are c, z, y, x, and planes are square."""
    channels, depth, side, _ = shape
    tissue = _tissue(side, depth, case.between(0, 2))[:channels]
    peak = 255 if dtype == "uint8" else 4095
    if detector == "counting":
        dark_counts = 10 ** case.random.uniform(-3.5, -1.5)
        return case.random.poisson(tissue * case.random.uniform(0.2, 3) + dark_counts).astype(dtype)
    # Operators often set the offset so low that half of the background reads zero.
    offset = {"analogue": 0.06, "clipped": 0}[detector]
    grain = case.random.standard_normal(shape, "float32") * (0.01 + 0.06 * np.sqrt(tissue))
    return (peak * (0.7 * tissue + offset + grain).clip(0, 1)).astype(dtype)


def camera(case, shape, offset=100):
    """An sCMOS stack, whose last axes are z, y, x."""
    depth, height, width = shape[-3:]
    light = 600 * _embryo(max(height, width), depth)[:, :height, :width]
    grain = case.random.standard_normal(shape, "float32") * np.sqrt(9 + light)
    return (offset + light + grain).clip(0).astype("uint16")


def rectangle(case, height, width):
    top, left = case.between(0, height // 2), case.between(0, width // 2)
    inside = np.zeros((height, width), bool)
    inside[top : top + case.between(16, height // 2), left : left + case.between(16, width // 2)] = True
    return inside


def band(case, height, width):
    """A rectangle of full width, whose black rows are one run of zeros in the file."""
    inside = np.zeros((height, width), bool)
    inside[case.between(0, height // 3) : case.between(height // 2, height - 16)] = True
    return inside


def _around_a_centre(case, height, width):
    y, x = np.ogrid[0 : 1 : height * 1j, 0 : 1 : width * 1j]
    return y - case.random.uniform(0.35, 0.65), x - case.random.uniform(0.35, 0.65)


def ellipse(case, height, width):
    y, x = _around_a_centre(case, height, width)
    return np.hypot(y / case.random.uniform(0.1, 0.4), x / case.random.uniform(0.1, 0.4)) < 1


def polygon(case, height, width):
    y, x = _around_a_centre(case, height, width)
    sides = case.between(3, 7)
    normals = (np.arange(sides) + case.random.uniform(0, 0.6, sides)) * 2 * np.pi / sides
    return np.all([y * np.sin(a) + x * np.cos(a) < case.random.uniform(0.1, 0.3) for a in normals], axis=0)


def mosaic(case, height, width):
    """Four by four stitched tiles, some of which were not scanned."""
    scanned = case.random.permutation(16).reshape(4, 4) >= case.between(2, 9)
    return scanned.repeat(height // 4, axis=0).repeat(width // 4, axis=1)


def fused(case, shape):
    """A volume that was turned about y into a larger box, so that the box's corners are black."""
    z, y, x = np.ogrid[-1 : 1 : shape[0] * 1j, -1 : 1 : shape[1] * 1j, -1 : 1 : shape[2] * 1j]
    angle, extent = case.random.uniform(0.2, 1.3), case.random.uniform(0.6, 0.9)
    along, across = x * np.cos(angle) + z * np.sin(angle), z * np.cos(angle) - x * np.sin(angle)
    return camera(case, shape) * ((abs(along) < extent) & (abs(across) < extent) & (abs(y) < extent))
