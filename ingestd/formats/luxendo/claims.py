"""What an image's metadata says of it, held against its array, its stamps, its name and its sidecar."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from statistics import median

from ingestd.findings import ERROR, NOTE, Finding
from ingestd.formats.luxendo import keyed, readings
from ingestd.formats.luxendo.grid import Cell
from ingestd.formats.luxendo.recording import Settings
from ingestd.formats.values import integer, items, label, positive, table, tables
from ingestd.model import Recording

_PLACE = ("time_point", "channel", "stack")
_NAMES = {
    "time_point": [
        *keyed("timepoint_", "tp-", r"\d+"),
        re.compile(r"\bCam_[^/]*_(\d+)\.lux\.h5", re.IGNORECASE),
    ],
    "channel": keyed("channel_", "ch-", r"\d+(?:-[^/]*)?"),
    "stack": keyed("stack_", "st-", r"\d+(?:-[^/]*)?"),
}
_SERIES = re.compile(r"(.*/Cam_[^/]*_)\d+\.lux\.h5", re.IGNORECASE | re.DOTALL)
_GAP = 10  # usual steps between two planes

Numbers = dict[str, int]


def numbers(document: Settings) -> Numbers:
    """Its place in the run. What the user has named is free text, which a file's name need not repeat."""
    info = table(document, "processingInformation")
    said = {key: label(info.get(key)) or "" for key in _PLACE}
    return {
        key: int(text) for key, text in said.items() if text.isascii() and text.isdecimal() and len(text) < 10
    }


def contradiction(own: Numbers, name: str) -> str | None:
    """`name` is a file's or a link's, such as `stack_0-pos 1_channel_2-488/Cam_left_00003.lux.h5`."""
    for key, number in own.items():
        said = None
        for value in readings(_NAMES[key], name):
            index, _, title = value[:200].partition("-")
            if number == int(index) or re.match(rf"0*{number}(?!\d)", title):
                break
            said = said or index
        else:
            if said:
                return f"{key.replace('_', ' ')} {number}, not {int(said)}"
    return None


def check_name(path: str, group: str, document: Settings) -> Iterator[Finding]:
    if words := contradiction(numbers(document), group or path):
        yield Finding.of(
            "metadata_contradicts", path, f"its metadata says {words} as {group[1:] or 'its name'} does"
        )


def check_series(raw: Mapping[str, Sequence[Cell]]) -> Iterator[Finding]:
    """Files whose names differ only in the time point have one view and channel, by whatever name."""
    series: dict[str, dict[str, str]] = {}
    for path, (cell, *others) in raw.items():
        if not others and (match := _SERIES.fullmatch(path)):
            series.setdefault(match[1], {})[path] = f"{cell.view}, channel {cell.channel}"
    for places in series.values():
        ((usual, _),) = Counter(places.values()).most_common(1)
        for path, place in places.items():
            if place != usual:
                message = f"its metadata says {place}, not {usual} as the files beside it do"
                yield Finding.of("metadata_contradicts", path, message)


def check_sidecar(path: str, document: Settings, sidecar: str, beside: Settings) -> Iterator[Finding]:
    def identity(settings: Settings) -> dict[str, object]:
        info = table(settings, "processingInformation")
        first = next(iter(tables(info.get("acquisition"))), {})
        texts = {key: label(info.get(key)) for key in (*_PLACE, "objective", "camera", "image_id")}
        sizes = {key: integer(value) for key, value in table(info, "image_size_vx").items()}
        voxel = {f"voxel {key}": positive(value) for key, value in table(info, "voxel_size_um").items()}
        stamp = next(iter(items(first.get("time_stamps"))), None)
        return (
            {key: text and (text.lstrip("0") or "0") for key, text in texts.items()}
            | sizes
            | {key: size and f"{size:.3g}" for key, size in voxel.items()}
            | {"start": stamp}
        )

    own, other = identity(document), identity(beside)
    for key, value in own.items():
        if value and other.get(key) and other[key] != value:
            message = f"its {key} is {value!s:.60}, but {other[key]!s:.60} in {sidecar.rpartition('/')[2]}"
            yield Finding.of("metadata_contradicts", path, message)
            return


def check_shape(path: str, name: str, recording: Recording, document: Settings) -> Iterator[Finding]:
    raw = recording.kind == "raw"
    if document and not table(document, "processingInformation"):
        yield Finding.of("metadata_missing", path, f"the metadata of {name} has no processingInformation")
    size = table(document, "processingInformation", "image_size_vx")
    found = (recording.size_z, recording.size_y, recording.size_x)
    stated = tuple(
        integer(size.get(key)) or actual
        for key, actual in zip(("depth", "height", "width"), found, strict=True)
    )
    if stated != found:
        lost = raw and stated[1:] == found[1:] and found[0] < (stated[0] or 0)
        message = f"{name} has z, y, x = {found}, but its metadata says {stated}"
        yield Finding.of("shape_mismatch", path, message, ERROR if lost else None)
    elif raw:
        yield from _check_planes(path, name, recording, document)
    if recording.dtype != "uint16":
        yield Finding.of(
            "shape_mismatch", path, f"{name} is {recording.dtype}, not uint16", None if raw else NOTE
        )


def _check_planes(path: str, name: str, recording: Recording, document: Settings) -> Iterator[Finding]:
    acquisition = next(iter(tables(table(document, "processingInformation").get("acquisition"))), {})
    depth, stamps = recording.size_z, recording.time_stamps
    if (taken := integer(acquisition.get("number_planes")) or depth) != depth:
        message = f"{name} has {depth:,} planes, but its number_planes is {taken:,}"
        # A count of 1 is what a template holds, and says nothing of this stack.
        surplus = "shape_mismatch" if taken > 1 else "metadata_off_spec"
        yield Finding.of("frames_dropped" if taken > depth else surplus, path, message)
    # Two stamps are a stack's start and end.
    if 2 < (count := len(items(acquisition.get("time_stamps")))) < depth:
        yield Finding.of("frames_dropped", path, f"{name} has {count:,} time stamps for {depth:,} planes")
    elif len(stamps) > 3:
        steps = [later - earlier for earlier, later in pairwise(stamps)]
        if 0 < _GAP * (usual := median(steps)) < (longest := max(steps)):
            message = f"{name} pauses for {longest:.3g} s after z = {steps.index(longest)}"
            message += f", where a step takes {usual:.3g} s"
            yield Finding.of("frames_dropped", path, message, NOTE)
