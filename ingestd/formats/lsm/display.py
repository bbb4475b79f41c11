"""Blocks about what was shown on the screen: ROIs, overlays and lookup tables."""

from __future__ import annotations

from struct import Struct, unpack_from
from struct import error as StructError
from typing import Any

from ingestd.formats.binary import U32, ByteReader

MAX_KNOTS = 100_000
MAX_LUT_PARTS = 64

_ELEMENT = Struct("<ii")  # kind, bytes
_LUT = Struct("<IIII44x")  # bytes, parts, channels, kind
_LUT_PART = Struct("<II")  # kind, bytes

# The description gives packed fields; real lists have a header of 200 bytes. Both kinds are read.
_LIST_HEADER_SIZES = (200, 194, 196)
_OLD_KINDS = "text line rectangle ellipse circle closed_polyline open_polyline closed_bezier open_bezier"
_OLD_KINDS += " closed_arrow open_arrow scale_bar"
_NEW_KINDS = "text line scale_bar open_arrow closed_arrow rectangle ellipse closed_polyline open_polyline"
_NEW_KINDS += " closed_bezier open_bezier circle palette polyline_arrow bezier_arrow angle circle_3_points"
_KINDS = dict(enumerate(f"{_OLD_KINDS} {_NEW_KINDS}".split(), start=1))
_FIRST_NEW_KIND = 13
_LUT_KINDS = dict(enumerate(("normal", "original", "ramp", "polyline", "spline", "gamma")))
_LUT_PARTS = {1: "gamma", 2: "brightness", 3: "contrast", 4: "ramp", 5: "knots"}


def colour(word: int) -> str:
    return f"#{word & 255:02x}{word >> 8 & 255:02x}{word >> 16 & 255:02x}"


def drawings(block: bytes) -> list[dict[str, Any]]:
    (count,) = U32.unpack_from(block)
    for start in _LIST_HEADER_SIZES:
        try:
            return _elements(block, start, count)
        except (ValueError, StructError):
            continue
    raise ValueError(f"its {count:,} drawing elements do not fit its {len(block):,} bytes")


def _elements(block: bytes, at: int, count: int) -> list[dict[str, Any]]:
    elements = []
    for _ in range(count):
        kind, size = _ELEMENT.unpack_from(block, at)
        if not 0 < kind < 256 or not 196 <= size <= len(block) - at:
            raise ValueError
        elements.append(_element(kind, block[at : at + size]))
        at += size
    return elements


def _element(kind: int, raw: bytes) -> dict[str, Any]:
    """Release 1.3 stores integer coordinates; later ones store doubles, and can disable an element."""
    old = kind < _FIRST_NEW_KIND
    code, width = ("i", 8) if old else ("d", 16)
    element: dict[str, Any] = {
        "kind": _KINDS.get(kind, str(kind)),
        "colour": colour(U32.unpack_from(raw, 24 if old else 32)[0]),
        "enabled": old or raw[164:166] == b"\0\0",
    }
    starts = (196,) if old else (204, 202)
    if element["kind"] == "text":
        # Nothing marks a text's padding. The wrong offset shows in the origin, as a denormal or a giant.
        for start in starts:
            origin = unpack_from(f"<2{code}", raw, start)
            if all(value == 0 or 1e-6 < abs(value) < 1e9 for value in origin):
                text = raw[start + width :].decode("utf-16-le", "replace").partition("\0")[0]
                return element | {"points": [origin], "text": text}
        return element
    for start in starts:
        (knots,) = U32.unpack_from(raw, start)
        if 0 < knots <= MAX_KNOTS and start + 4 + knots * width <= len(raw):
            values = unpack_from(f"<{2 * knots}{code}", raw, start + 4)
            return element | {"points": list(zip(values[::2], values[1::2], strict=True))}
    return element


def lookup_table(file: ByteReader, offset: int, size: int) -> dict[str, Any]:
    """The settings that make the table. The table itself, 8 KiB a channel, is stepped over."""
    _, parts, channels, kind = file.unpack(_LUT, offset, "a lookup table")
    lut: dict[str, Any] = {"kind": _LUT_KINDS.get(kind, str(kind)), "channels": channels}
    at, end = offset + _LUT.size, offset + size
    for _ in range(min(parts, MAX_LUT_PARTS)):
        if at + _LUT_PART.size > end:
            break
        part, length = file.unpack(_LUT_PART, at, "a lookup table")
        if part == 0:
            break
        if not _LUT_PART.size <= length <= end - at:
            raise ValueError(f"a part of {length:,} bytes does not fit it")
        if part in _LUT_PARTS:
            data = file.read(at + 8, min(length - 8, 8 * MAX_KNOTS), "a lookup table")
            lut[_LUT_PARTS[part]] = _lut_values(_LUT_PARTS[part], data, channels)
        at += length
    return lut


def _lut_values(part: str, data: bytes, channels: int) -> tuple[float, ...]:
    """The description says doubles. Real files hold a ramp as integers, and knots as a count and integers."""
    if part == "ramp" and len(data) == 16 * channels:
        return unpack_from(f"<{4 * channels}i", data)
    if part == "knots" and len(data) % 8 == 4:
        whole = len(data) - 4 == 8 * channels * U32.unpack_from(data)[0]
        return unpack_from(f"<{len(data) // 4 - 1}i" if whole else f"<{len(data) // 8}d", data, 4)
    return unpack_from(f"<{len(data) // 8}d", data)
