"""How a viewer first shows an image's channels."""

from __future__ import annotations

import re
from colorsys import hsv_to_rgb

import numpy as np

from ingestd.model import SPECTRUM_BANDS, Channel, Illumination, Recording

_WHITE = "#ffffff"
_BY_ORDER = ("#00ff00", "#ff00ff", "#00ffff", "#ffff00", "#ff0000", "#0060ff")
_BY_EXCITATION = ((450, "#0060ff"), (530, "#00ff00"), (600, "#ff3000"), (10_000, "#ff00ff"))
_HUES = {400: 0.76, 450: 0.66, 490: 0.5, 520: 0.33, 575: 0.16, 630: 0.0}  # by nanometres
_TRANSMITTED = re.compile(
    r"(?<![a-z0-9])(?:t[ -]?pmt|chd|esid|bf|dic|bright[ _-]?field|transmi(?:tted|ssion))(?![a-z])",
    re.IGNORECASE,
)
_BANDS_SHOWN = 3


def channels_of(recording: Recording, count: int) -> list[Channel]:
    """Exactly `count` channels, each with a name and with a colour that shows."""
    channels = [*recording.channels, *[Channel(None, None)] * count][:count]
    bands = set(_bands(channels))
    return [
        channel._replace(
            name=channel.name or f"channel {index}",
            colour=_of_light(middle(channel) or 0)
            if index in bands
            else _colour(recording, channel, index, count),
        )
        for index, channel in enumerate(channels)
    ]


def hidden(channels: list[Channel]) -> set[int]:
    """All of a spectrum at once is white, so it opens with a few bands."""
    bands = _bands(channels)
    shown = (bands[len(bands) * (2 * part + 1) // (2 * _BANDS_SHOWN)] for part in range(_BANDS_SHOWN))
    return set(bands).difference(shown) if bands else set()


def is_transmitted(recording: Recording, channel: Channel) -> bool:
    lit = lines_of(recording, channel)
    by_lamp = bool(lit) and all((line.name or "").upper() == "LED" for line in lit)
    return by_lamp or any(_TRANSMITTED.search(word or "") for word in (channel.name, channel.detector))


def lines_of(recording: Recording, channel: Channel) -> list[Illumination]:
    return [line for line in recording.illuminations if line.in_use and line.track == channel.track]


def exciting(recording: Recording, channel: Channel) -> Illumination | None:
    """The only line of its track, or the one just below the band that it detects."""
    lit = lines_of(recording, channel)
    if len({line.wavelength_nm for line in lit}) == 1:
        return lit[0]
    below = (line for line in lit if 0 < (line.wavelength_nm or 0) < (channel.emission_min_nm or 0))
    return max(below, key=lambda line: line.wavelength_nm or 0, default=None)


def middle(channel: Channel) -> float | None:
    low, high = channel.emission_min_nm, channel.emission_max_nm
    return (low + high) / 2 if low and high else None


def _bands(channels: list[Channel]) -> list[int]:
    """Those that are slices of one spectrum."""
    narrow = [
        index
        for index, channel in enumerate(channels)
        if middle(channel) and (channel.emission_max_nm or 0) - (channel.emission_min_nm or 0) < 45
    ]
    return narrow if len({middle(channels[index]) for index in narrow}) >= SPECTRUM_BANDS else []


def _of_light(nanometres: float) -> str:
    hue = float(np.interp(nanometres, list(_HUES), list(_HUES.values())))
    return "#" + bytes(round(255 * part) for part in hsv_to_rgb(hue, 1, 1)).hex()


def _colour(recording: Recording, channel: Channel, index: int, count: int) -> str:
    if is_transmitted(recording, channel) or channel.colour == "#000000":
        return _WHITE
    if channel.colour or count == 1:
        return channel.colour or _WHITE
    if (line := exciting(recording, channel)) and line.wavelength_nm:
        return next((colour for below, colour in _BY_EXCITATION if line.wavelength_nm < below), _WHITE)
    return _BY_ORDER[index % len(_BY_ORDER)]
