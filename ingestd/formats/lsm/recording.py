"""From an LSM file's blocks to the catalogue's words."""

from __future__ import annotations

import re
from array import array
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from ingestd.formats.base import Source
from ingestd.formats.lsm import LsmFormat
from ingestd.formats.lsm.blocks import MAX_ITEMS, Blocks
from ingestd.formats.lsm.header import SCAN_TYPES, Header
from ingestd.formats.values import integer, label, number, positive, tables, to_json
from ingestd.model import Channel, Event, Illumination, Laser, Recording, StagePosition, Track

_DAY_ZERO = datetime(1899, 12, 30)  # noqa: DTZ001 - the PC's wall clock, which has no zone
_TRACK_SUFFIX = re.compile(r"(.*?)(?:-T(\d{1,4}))?", re.DOTALL)
_SHOWN_AS = {"T PMT": "ChD"}
_WIDTH_ORDER = ("uint8", "uint16", "float32")

Settings = dict[str, Any]


class _Slot(NamedTuple):
    """Where an image channel can have come from."""

    track: int
    name: str | None
    detection: Settings


def describe(
    source: Source,
    header: Header,
    blocks: Blocks,
    types: Sequence[tuple[str, int]],
    palette_colour: str | None,
) -> Recording:
    scan, traits, path = blocks.scan, blocks.characteristics, source.listing.files[0].path
    settings = tables(scan.get("tracks"))
    slots = _join(settings, blocks.names, header.size_c)
    bleached = any(kind == "bleach_start" for _, kind, _ in blocks.events)
    feeding = {slot.track for slot in slots if slot}
    tracks = [_track(track, bleached, position in feeding) for position, track in enumerate(settings)]
    zero = blocks.stamps[0] if blocks.stamps else min((event[0] for event in blocks.events), default=0.0)
    facts = {key: value for key, value in header._asdict().items() if not key.endswith("_at")}
    if header.scan_type < len(SCAN_TYPES):
        facts["scan_type_name"] = SCAN_TYPES[header.scan_type]
    metadata = {"header": facts, "scan_information": scan, "characteristics": traits, **blocks.others}
    return Recording(
        path=path,
        name=label(scan.get("name")) or label(traits.get("Name")) or path.rpartition(".")[0],
        kind="processed" if header.derivation else "raw",
        acquired_at=_date(source, scan.get("sample_0_time") or traits.get("AcquisitionDateAndTime")),
        instrument=label(traits.get("Device")),
        operator=label(scan.get("user")) or label(traits.get("CreatedByUser")),
        objective=label(scan.get("objective")),
        size_x=header.size_x,
        size_y=header.size_y,
        size_z=header.size_z,
        size_c=header.size_c,
        size_t=header.size_t,
        size_p=header.size_p,
        size_m=header.size_m,
        dtype=max((dtype for dtype, _ in types), key=_WIDTH_ORDER.index, default=None),
        voxel_x_um=positive(header.voxel_x_m, 1e6),
        voxel_y_um=positive(header.voxel_y_m, 1e6),
        voxel_z_um=positive(header.voxel_z_m, 1e6),
        tracks=tracks,
        lasers=[
            Laser(label(laser.get("name")), positive(laser.get("power")), _acquired(laser))
            for laser in tables(scan.get("lasers"))
        ],
        illuminations=[
            Illumination(
                position,
                label(line.get("name")),
                positive(line.get("wavelength")),
                tracks[position].in_use and _acquired(line),
                number(line.get("power")),
            )
            for position, track in enumerate(settings)
            for line in tables(track.get("illumination_channels"))
        ],
        channels=[_channel(index, slot, blocks, types, palette_colour) for index, slot in enumerate(slots)],
        stage_positions=_stage_positions(header, blocks),
        time_stamps=array("d", [stamp - zero for stamp in blocks.stamps]),
        events=[Event(number(seconds - zero), kind, label(text)) for seconds, kind, text in blocks.events],
        metadata=to_json(metadata),
        mark=LsmFormat.mark(metadata, None),
    )


def _date(source: Source, days: object) -> datetime | None:
    value = positive(days)
    if value is None or value > 1e6:
        return None
    return source.utc(_DAY_ZERO + timedelta(milliseconds=round(value * 86_400_000)))


def _acquired(block: Settings) -> bool:
    return bool(block.get("acquire", True))


def _track(track: Settings, bleached: bool, feeds_a_channel: bool) -> Track:
    # Old writers list a bleach and a ratio track, with Acquire set, whether or not they did anything.
    if track.get("is_bleach_track"):
        kind, worked = "bleach", bleached
    elif track.get("is_ratio_track"):
        kind, worked = "ratio", feeds_a_channel
    else:
        kind, worked = "imaging", True
    splitters = [
        f"{splitter.get('name')}: {splitter['filter']}"
        for splitter in tables(track.get("beam_splitters"))
        if splitter.get("filter")
    ]
    return Track(
        name=label(track.get("name")),
        in_use=_acquired(track) and worked,
        kind=kind,
        pixel_time_us=positive(track.get("pixel_time")),
        beam_splitters="; ".join(splitters) or None,
    )


def _slots(tracks: list[Settings], channels: int) -> list[_Slot]:
    slots: list[_Slot] = []
    in_scan_order = sorted(enumerate(tracks), key=lambda item: integer(item[1].get("multiplex_order")) or 0)
    for position, track in sorted(in_scan_order, key=lambda item: bool(item[1].get("is_ratio_track"))):
        if not _acquired(track) or track.get("is_bleach_track"):
            continue
        detections = {label(block.get("name")): block for block in tables(track.get("detection_channels"))}
        for data in tables(track.get("data_channels")) or detections.values():
            name = label(data.get("name"))
            detection = detections.get(name, {})
            if _acquired(data) and _acquired(detection) and len(slots) <= 2 * channels:
                # The spectral detector is one data channel, and as many image channels as it has bands.
                bands = integer(detection.get("spectral_scan_channels")) if name == "ChS" else 1
                slots += [_Slot(position, name, detection)] * min(max(bands or 1, 1), channels)
    return slots


def _join(tracks: list[Settings], names: list[str], channels: int) -> list[_Slot | None]:
    """Each image channel's origin: by its name where that is clear, and otherwise by its order."""
    free = _slots(tracks, channels)
    numbered = list(dict.fromkeys(slot.track for slot in free))
    joined: list[_Slot | None] = [None] * channels
    for index, name in enumerate(names[: min(channels, 256)]):
        base, ordinal = _TRACK_SUFFIX.fullmatch(name).groups()  # type: ignore[union-attr]
        base = _SHOWN_AS.get(base, base)
        matches = [slot for slot in free if slot.name == base]
        if len(matches) > 1 and ordinal:
            matches = [slot for slot in matches if numbered.index(slot.track) + 1 == int(ordinal)]
        if len(matches) == 1:
            joined[index] = free.pop(free.index(matches[0]))
    unjoined = [index for index, slot in enumerate(joined) if slot is None]
    if free and free[0].name == "ChS" and free.count(free[0]) == len(free):
        free = free[:1] * len(unjoined)
    if len(free) == len(unjoined):
        for index, slot in zip(unjoined, free, strict=True):
            joined[index] = slot
    return joined


def _channel(
    index: int,
    slot: _Slot | None,
    blocks: Blocks,
    types: Sequence[tuple[str, int]],
    palette_colour: str | None,
) -> Channel:
    detection = slot.detection if slot else {}
    band: Sequence[float | None] = (None, None)
    if index < len(blocks.wavelengths_m):
        band = [positive(metres, 1e9) for metres in blocks.wavelengths_m[index]]
    if band[0] is None and slot and re.fullmatch(r"ChS\d", slot.name or ""):
        band = [positive(detection.get(f"spi_wavelength_{end}")) for end in ("start", "end")]
    return Channel(
        track=slot.track if slot else None,
        name=label(blocks.names[index]) if index < len(blocks.names) else slot.name if slot else None,
        dtype=types[index][0] if types else None,
        bits=types[index][1] if types else None,
        detector=label(detection.get("detector_name")),
        gain=number(detection.get("detector_gain")),
        pinhole_um=positive(detection.get("pinhole_diameter")),
        filter=label(detection.get("filter_name")),
        dye=label(detection.get("dye_name")),
        emission_min_nm=band[0],
        emission_max_nm=band[1],
        colour=blocks.colours[index] if index < len(blocks.colours) else palette_colour,
    )


def _stage_positions(header: Header, blocks: Blocks) -> list[StagePosition]:
    """One for each image, in directory order: positions change fastest, then tiles."""
    tiles, positions, images = blocks.tiles_m, blocks.positions_m, header.size_p * header.size_m
    if not (tiles or positions) or images > MAX_ITEMS:
        return []
    if (tiles and len(tiles) < header.size_m) or (positions and len(positions) < header.size_p):
        return []
    places = []
    for image in range(images):
        m, p = divmod(image, header.size_p)
        tile = tiles[image if len(tiles) == images else m] if tiles else (0.0, 0.0, 0.0)
        position = positions[p] if positions else (0.0, 0.0, 0.0)
        metres = (tile[0] + position[0], tile[1] + position[1], position[2])
        places.append(
            StagePosition(image_name(header.size_p, header.size_m, image), *(number(v, 1e6) for v in metres))
        )
    return places


def image_name(positions: int, tiles: int, image: int) -> str | None:
    parts = (
        ("position", image % positions, positions > 1),
        ("tile", image // positions % tiles, tiles > 1),
        ("view", image // (positions * tiles), image >= positions * tiles),
    )
    return " ".join(f"{word} {index}" for word, index, shown in parts if shown) or None
