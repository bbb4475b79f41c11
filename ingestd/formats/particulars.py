"""What a microscopist would say of a recording, worked out from the recording alone.

So a catalogue's old rows get it too, with no file opened, also where the data has long gone.
"""

from __future__ import annotations

import re
from array import array
from functools import lru_cache
from hashlib import blake2b
from struct import Struct
from typing import Any, TypeVar

from ingestd.formats.base import Format
from ingestd.formats.lens import Lens
from ingestd.formats.values import from_json
from ingestd.model import Channel, Recording

Part = TypeVar("Part", bound=tuple[Any, ...])

PARTS = ("tracks", "lasers", "illuminations", "channels", "stage_positions", "events")
STAMP_DIGITS = 7  # a controller counts from its start, so a stamp's noise is that of a large number

_OWN = Recording._fields.index("tracks")
_AS_READ = Channel._fields.index("background")  # no other part has as many fields
_SINGLE = Struct("f")
_BAND = re.compile(r"\b(BP|LP|KP|SP) ?(\d{3})(?: ?([-–/]) ?(\d{1,3}))?(?![\d.])", re.IGNORECASE)


def completed(format: Format, recording: Recording) -> Recording:
    stamps, lens = recording.time_stamps, Lens.named(recording.objective)
    recording = recording._replace(
        digest=digest_of(recording),
        duration_s=(round(max(stamps) - min(stamps), STAMP_DIGITS) or None) if stamps else None,
        magnification=lens.magnification,
        numerical_aperture=lens.numerical_aperture,
        immersion=lens.immersion and lens.immersion.lower(),
    )
    return tidied(format.particulars(recording, from_json(recording.metadata)))


def digest_of(recording: Recording) -> int:
    """A recording that is read again keeps its row if this is equal, so no release may change it."""
    if recording.digest is not None:
        return recording.digest
    # Plain tuples print much faster than named ones.
    parts = ([tuple(item)[:_AS_READ] for item in getattr(recording, name)] for name in PARTS)
    whole = blake2b(recording.metadata.encode(), digest_size=8)
    whole.update(ascii([recording[:2], recording[3:_OWN], *parts]).encode())
    whole.update(array("d", recording.time_stamps))
    return int.from_bytes(whole.digest(), signed=True)


def tidied(recording: Recording) -> Recording:
    """Without the instrument's floating-point noise, and with the bands that only a filter's name gives."""
    recording = recording._replace(channels=list(map(_with_band, recording.channels)))
    parts: dict[str, Any] = {name: list(map(_tidy_all, getattr(recording, name))) for name in PARTS}
    return _tidy_all(recording)._replace(**parts)


def _tidy_all(part: Part) -> Part:
    return tuple.__new__(type(part), [tidy(value) if type(value) is float else value for value in part])


@lru_cache(4096)
def tidy(value: float) -> float:
    """488.00000000000006 is 488, and so is the nearest that 32 bits can come to a number of six digits."""
    short = float(f"{value:.6g}")
    if abs(short) < 1e38 and _SINGLE.unpack(_SINGLE.pack(short))[0] == value:
        return short
    return float(f"{value:.12g}")


def _with_band(channel: Channel) -> Channel:
    if channel.emission_min_nm or channel.emission_max_nm or not channel.filter:
        return channel
    low, high = band(channel.filter)
    return channel._replace(emission_min_nm=low, emission_max_nm=high)


def band(name: str) -> tuple[float | None, float | None]:
    """Of a filter such as "BP 505-530 IR", "BP 525/50" or "LP 560". One with several bands has none."""
    matches = _BAND.findall(name)
    if len(matches) != 1 or re.search(r"\d ?\+ ?\d|\d{3}[-–/]\d+[ /]+\d{3}", name):
        return None, None
    kind, first, second = matches[0][0].upper(), float(matches[0][1]), float(matches[0][3] or 0)
    if not second:
        return first if kind == "LP" else None, first if kind in ("KP", "SP") else None
    return (first, second) if second > first else (first - second / 2, first + second / 2)
