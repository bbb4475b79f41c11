"""One plane of an experiment as a small JPEG. This runs in a worker process."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from ingestd.findings import Damage
from ingestd.formats import FORMATS
from ingestd.formats.base import Source
from ingestd.model import Listing
from ingestd.system.workers import Tick

SIDE = 384
_WIDEST = 2048  # a larger plane is shown by its centre
_MOST_CHANNELS = 32


def upright_axis(sizes: Mapping[str, int]) -> str:
    """A line scan has no height, so depth or time takes its place."""
    return next((name for name in "yzt" if sizes[name] > 1), "y")


def _centre(size: int) -> slice:
    return slice(max(0, (size - _WIDEST) // 2), min(size, (size + _WIDEST) // 2))


def render(task: tuple[Path, Listing], tick: Tick) -> bytes | None:
    """None if the pixels are damaged."""
    try:
        return _jpeg(Source(*task, tick=tick))
    except Damage as damage:
        if damage.code != "pixels_undecodable":
            raise  # what is no more than a few of an experiment's files can fail in other ways
        return None


def _jpeg(source: Source) -> bytes:
    import numpy as np
    from imagecodecs import jpeg8_encode

    from ingestd.convert.channels import channels_of

    with FORMATS[source.listing.format].reader.images(source) as images:
        image = images[0]
        t, c, z, y, x = image.shape
        rows = upright_axis({"y": y, "z": z, "t": t})
        times, depths = (
            _centre(t) if rows == "t" else slice(0, 1),
            _centre(z) if rows == "z" else slice(z // 2, z // 2 + 1),
        )
        layers = []
        for index, channel in enumerate(channels_of(image.recording, c)[:_MOST_CHANNELS]):
            source.tick()
            block = image.read((times, slice(index, index + 1), depths, _centre(y), _centre(x)))
            plane = block.reshape(-1, block.shape[-1])
            step = -(-max(plane.shape) // SIDE)
            plane = np.nan_to_num(plane[::step, ::step].astype("float32"), posinf=0, neginf=0)
            low, high = np.percentile(plane, (5, 99.8))
            colour = np.frombuffer(bytes.fromhex(str(channel.colour)[1:]), "uint8")
            layers.append(((plane - low) / max(high - low, 1e-9)).clip(0, 1)[..., None] * colour)
    mixed = np.sum(layers, axis=0)
    mixed *= min(1, 255 / max(np.percentile(mixed, 99.5), 1))
    return bytes(jpeg8_encode(mixed.clip(0, 255).astype("uint8"), level=80))
