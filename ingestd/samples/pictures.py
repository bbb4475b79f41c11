"""Made-up specimens. A specimen has values from 0 to 1, on the axes c, z, y, x."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Pixels = NDArray[Any]


def noise(shape: tuple[int, ...], dtype: str = "uint16", seed: int = 0) -> Pixels:
    """What a camera gives in the dark: never zero, and barely compressible."""
    return np.random.default_rng(seed).integers(90, 160, shape, "uint8").astype(dtype)


def exposed(specimen: Pixels, dtype: str, peak: float, seed: int = 0) -> Pixels:
    """The specimen as a detector sees it, with an offset and shot noise."""
    photons = np.random.default_rng(seed).poisson(specimen.clip(0, 1) * 120 + 1)
    return np.asarray(peak * (0.02 + photons / 170).clip(0, 1)).astype(dtype)


def _nearest(points: Pixels, side: int) -> tuple[Pixels, Pixels, Pixels]:
    """For each pixel: the nearest point, its distance, and the next one's."""
    y, x = np.mgrid[0 : 1 : side * 1j, 0 : 1 : side * 1j].astype("float32")
    y, x = y + 0.008 * np.sin(31 * x), x + 0.008 * np.sin(27 * y)
    distances = np.hypot(y - points[:, 0, None, None], x - points[:, 1, None, None])
    first, second = np.partition(distances, 1, axis=0)[:2]
    return distances.argmin(axis=0), first, second


def epithelium(side: int, depth: int = 1, seed: int = 0, moment: int = 0) -> Pixels:
    """Nuclei, membranes, and a reporter that some cells express."""
    random = np.random.default_rng(seed)
    lattice = np.mgrid[0:1:8j, 0:1:8j].reshape(2, -1).T
    points = (lattice + random.normal(0, 0.03, (64, 2)) + moment * random.normal(0, 0.004, (64, 2))).astype(
        "float32"
    )
    cell, first, second = _nearest(points, side)
    nuclei = np.exp(-((first / random.uniform(0.026, 0.038, 64)[cell]) ** 6))
    membranes = np.exp(-(((second - first) / 0.009) ** 2))
    reporter = (random.random(64) ** 4)[cell] * (1 - nuclei) * (1 - membranes) * 0.8
    focus = np.exp(-(((np.arange(depth) - depth // 2) / (depth / 2)) ** 2))
    return np.stack([layer * focus[:, None, None] for layer in (nuclei, membranes, reporter)])


def embryo(side: int, depth: int, moment: int = 0, seed: int = 0) -> Pixels:
    """A shell of nuclei that multiply with time, and stripes of expression across it."""
    z, y, x = np.ogrid[-0.6 : 0.6 : depth * 1j, -1 : 1 : side * 1j, -1 : 1 : side * 1j]
    radius, angle = np.sqrt((x / 0.92) ** 2 + (y / 0.55) ** 2 + z**2), np.arctan2(y / 0.55, x / 0.92)
    shell = np.exp(-(((radius - 0.88) / 0.06) ** 2))
    nuclei = shell * np.cos((14 + 2 * moment) * angle + seed + 9 * z) ** 2 + 0.12 * (radius < 0.8)
    stripes = np.exp(-(((radius - 0.7) / 0.25) ** 4)) * np.cos(13 * x) ** 6 * (abs(x) < 0.65)
    return np.stack([nuclei, stripes])


def brain(side: int, depth: int, seed: int = 0) -> Pixels:
    """A coronal slice: layers of cortex, and scattered bright cells."""
    y, x = np.ogrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    radius = np.hypot((abs(x) - 0.4) / 0.55, y / 0.72) + 0.02 * np.sin(14 * np.arctan2(y, abs(x) - 0.4))
    layers = (radius < 1) * (0.2 + 0.5 * np.sin(11 * radius**2) ** 4 * (radius > 0.45))
    cells = np.random.default_rng(seed).random((depth, side // 2, side // 2)) < 0.03
    somata = cells.repeat(2, axis=1).repeat(2, axis=2) * (abs(radius - 0.65) < 0.25)
    return np.stack([np.broadcast_to(layers, somata.shape), somata])
