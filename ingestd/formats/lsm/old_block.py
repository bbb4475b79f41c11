"""The private block of a 1994 file. It can end anywhere, and then the later fields are absent."""

from __future__ import annotations

from struct import Struct
from typing import Any

from ingestd.formats.binary import c_string

Fields = dict[str, tuple[int, Struct]]


def _fields(**fields: tuple[int, str]) -> Fields:
    return {name: (offset, Struct(f"<{code}")) for name, (offset, code) in fields.items()}


BLOCK = _fields(
    version=(0x02, "H"),
    image_type=(0x04, "H"),
    size_x=(0x08, "H"),
    size_y=(0x0A, "H"),
    roi=(0x0C, "2H"),
    display_mask=(0x10, "2H"),
    sequence_position=(0x18, "H"),
    channel_count=(0x1B, "B"),
    laser_count=(0x1C, "B"),
    pixel_x=(0x20, "f"),  # µm, or seconds where that axis is time
    pixel_y=(0x24, "f"),
    z_distance=(0x28, "f"),
    sequence_value=(0x2C, "f"),
    laser_lines_nm=(0x30, "8H"),
    user_text_1=(0x100, "16s"),
    user_text_2=(0x110, "16s"),
    date_text=(0x120, "16s"),
    beam_splitter=(0x130, "16s"),
    unix_time=(0x140, "i"),
    milliseconds=(0x144, "H"),
    zone_minutes_west=(0x146, "h"),
    daylight_saving=(0x148, "h"),
    scan_time_s=(0x14A, "f"),
    emission_filter_1=(0x150, "16s"),
    emission_filter_2=(0x160, "16s"),
    emission_filter_3=(0x170, "16s"),
    lens=(0x180, "32s"),
)
CHANNEL = _fields(
    source=(0x00, "B"),
    pinhole=(0x01, "B"),
    emission_filter=(0x02, "B"),
    flags=(0x03, "B"),
    attenuation_filters=(0x04, "3B"),
    laser_mask=(0x07, "B"),
    scanning_time=(0x08, "B"),
    bandwidth=(0x09, "B"),
    beam_splitter=(0x0A, "B"),
    lens=(0x0B, "B"),
    scan_function=(0x0C, "B"),
    averaging_mode=(0x0D, "B"),
    averages=(0x0E, "H"),
    contrast=(0x10, "H"),
    brightness=(0x12, "H"),
    motor_steps=(0x14, "3i"),
    zoom_thousandths=(0x20, "H"),
    rotation_tenths_deg=(0x22, "h"),
    obic_addresses=(0x24, "2H"),
    scan_offset=(0x28, "2h"),
    attenuation_filter_4=(0x2C, "B"),
    magnification=(0x30, "f"),
    aperture=(0x34, "f"),
)
CHANNELS_AT, CHANNEL_SIZE = 0x40, 0x40
CALCULATED, TIME_SERIES, Y_IS_TIME, X_IS_TIME = 1 << 4, 1 << 5, 1 << 8, 1 << 9
SOURCES = dict(
    enumerate(
        [
            *(f"Conv {kind}" for kind in ("Refl", "Trans", "Overl", "Fluor")),
            *(f"LSM {kind}" for kind in ("Refl1", "Refl2", "Refl3", "Trans")),
            "OBIC",
            "Extern",
        ],
        start=1,
    )
)


def parse_block(raw: bytes, samples: int) -> dict[str, Any]:
    block = _parse(BLOCK, raw)
    count = min(block.get("channel_count") or samples, 3)  # the first version leaves the count blank
    starts = range(CHANNELS_AT, CHANNELS_AT + count * CHANNEL_SIZE, CHANNEL_SIZE)
    block["channels"] = [_parse(CHANNEL, raw[at : at + CHANNEL_SIZE]) for at in starts if at < len(raw)]
    return block


def _parse(fields: Fields, raw: bytes) -> dict[str, Any]:
    parsed: dict[str, Any] = {}
    for name, (offset, layout) in fields.items():
        if offset + layout.size <= len(raw):
            first, *rest = layout.unpack_from(raw, offset)
            parsed[name] = [first, *rest] if rest else c_string(first) if isinstance(first, bytes) else first
    return parsed
