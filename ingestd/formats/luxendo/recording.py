"""From a Luxendo image's JSON to the catalogue's words."""

from __future__ import annotations

import re
from array import array
from collections.abc import Sequence
from datetime import datetime
from typing import Any

from ingestd.formats.base import Source
from ingestd.formats.luxendo import Luxendo, keyed, readings
from ingestd.formats.particulars import band
from ingestd.formats.values import flag, items, label, moment, number, positive, table, tables, to_json
from ingestd.model import Channel, Illumination, Laser, Recording, StagePosition, Track

Settings = dict[str, Any]

_SHORTEST_NM = 200  # an LED claims 100 nm
_IDENTITY = ((1, 0, 0), (0, 1, 0), (0, 0, 1))
_TIME_POINT = [*keyed("timepoint_", "tp-", "[^_/]+"), re.compile(r"_(\d+)\.lux\.h5", re.IGNORECASE)]
_CHANNEL, _STACK = keyed("channel_", "ch-", "[^_/]+"), keyed("stack_", "st-", "[^_/]+")


def is_fused(document: Settings) -> bool:
    return len(tables(table(document, "processingInformation").get("acquisition"))) > 1


def optics_of(info: Settings) -> str:
    return " ".join(dict.fromkeys(filter(None, (label(info.get("objective")), label(info.get("camera"))))))


def describe(
    source: Source, path: str, group: str, document: Settings, shape: Sequence[int], dtype: str, raw: bool
) -> Recording:
    info, extra = table(document, "processingInformation"), table(document, "metaData")
    acquisitions = tables(info.get("acquisition"))
    first = acquisitions[0] if acquisitions else {}
    time_point, channel, view = _place(info, f"{path}{group}", group)
    stamps = [at for item in acquisitions for at in _moments(source, items(item.get("time_stamps")))]
    start = min(stamps or _moments(source, [table(extra, "microscopeInfo").get("timeStamp")]), default=None)
    voxel, lasers = table(info, "voxel_size_um"), tables(extra.get("lasers"))
    return Recording(
        path=path,
        name=path[: -len(".lux.h5")] + group,
        kind="raw" if raw else "processed",
        acquired_at=start,
        instrument=label(first.get("microscope_type"))
        or label(table(extra, "microscopeInfo").get("scopeType")),
        objective=_objective(first, extra),
        size_x=shape[-1],
        size_y=shape[-2],
        size_z=shape[0] if len(shape) == 3 else 1,
        dtype=dtype,
        voxel_x_um=positive(voxel.get("width")),
        voxel_y_um=positive(voxel.get("height")),
        voxel_z_um=positive(voxel.get("depth")),
        time_point=time_point,
        view=view,
        tracks=[Track(channel)],
        lasers=[
            Laser(label(item.get("name")), positive(item.get("maxPower_mW")), flag(item.get("on")))
            for item in lasers
        ],
        illuminations=[_illumination(laser) for laser in lasers],
        channels=[_channel(channel, document, dtype)],
        stage_positions=[_stage(item) for item in acquisitions if item.get("stage_positions")],
        time_stamps=array("d", [(stamp - start).total_seconds() for stamp in stamps] if start else []),
        metadata=to_json(_without_stamps(document, info, acquisitions) | {"affine": composed_affine(info)}),
        mark=Luxendo.mark(document, _as_written(first, start) if stamps else None),
    )


def _as_written(acquisition: Settings, start: datetime | None) -> datetime | None:
    """A stamp with no zone stays on its wall clock, since the roots of two copies may name other zones."""
    first = next(filter(None, map(moment, items(acquisition.get("time_stamps")))), None)
    return first if first and not first.tzinfo else start


def _moments(source: Source, texts: list[Any]) -> list[datetime]:
    return [utc for text in texts if (local := moment(text)) and (utc := source.utc(local))]


def _without_stamps(document: Settings, info: Settings, acquisitions: list[Settings]) -> Settings:
    """The stamps have a table of their own, and would be most of the JSON."""
    if not acquisitions:
        return document
    bare = [{key: value for key, value in item.items() if key != "time_stamps"} for item in acquisitions]
    return document | {"processingInformation": info | {"acquisition": bare}}


def _place(info: Settings, location: str, group: str) -> tuple[str, str, str]:
    """Time point, channel and view: from the metadata, or else from the names."""

    def given(key: str, patterns: Sequence[re.Pattern[str]]) -> str | None:
        return label(info.get(key)) or next(readings(patterns, location), None)

    stack = given("stack", _STACK)
    view = " ".join(filter(None, [stack and f"stack {stack}", optics_of(info)])) or group.rpartition("/")[2]
    return given("time_point", _TIME_POINT) or "0", given("channel", _CHANNEL) or "0", view or "view"


def _objective(acquisition: Settings, extra: Settings) -> str | None:
    for objective in tables(extra.get("objectives")):
        model = label(table(objective, "properties").get("model"))
        if model and objective.get("name") == acquisition.get("objective"):
            return model
    detection = table(acquisition, "detection")
    magnification, aperture = (
        positive(detection.get(key)) for key in ("magnification", "numerical_aperture")
    )
    return (
        f"{magnification:g}x/{aperture:.3g}"
        if magnification and aperture
        else label(acquisition.get("objective"))
    )


def _wavelength(value: Any) -> float | None:
    nanometres = positive(value)
    return nanometres if nanometres and nanometres >= _SHORTEST_NM else None


def _illumination(laser: Settings) -> Illumination:
    name, wavelength = label(laser.get("name")), _wavelength(laser.get("wavelength_nm"))
    return Illumination(0, name, wavelength, flag(laser.get("on")), number(laser.get("intensity")))


def _channel(name: str, document: Settings, dtype: str) -> Channel:
    chosen = table(document, "imagingBranch", "detection").get("filterwheels")
    wheels = tables(table(document, "metaData").get("filterwheels"))
    if isinstance(chosen, list) and "*" not in chosen:
        wheels = [wheel for wheel in wheels if wheel.get("name") in chosen]
    elif len(wheels) > 1:
        wheels = []  # with no branch, nothing says which wheel served this camera
    filters = "; ".join(filter(None, (label(wheel.get("selection")) for wheel in wheels)))
    low, high = band(filters)
    return Channel(
        track=0,
        name=name,
        dtype=dtype,
        detector=label(table(document, "processingInformation").get("camera")),
        filter=filters or None,
        emission_min_nm=low,
        emission_max_nm=high,
        exposure_ms=positive(table(document, "metaData", "timings").get("exposure_ms")),
    )


def _stage(acquisition: Settings) -> StagePosition:
    axes: dict[str, Settings] = {}
    for axis in tables(acquisition.get("stage_positions")):
        turns = axis.get("type") == "rotation" or "start_deg" in axis
        axes.setdefault("r" if turns else (label(axis.get("name")) or "?")[0].lower(), axis)
    values = [
        number(axes.get(name, {}).get(f"{end}_{'deg' if name == 'r' else 'um'}"))
        for end in ("start", "end")
        for name in "xyzr"
    ]
    return StagePosition(label(acquisition.get("stack")), *values)


def composed_affine(info: Settings) -> list[list[float]] | None:
    """The 3 × 4 matrix from voxel (x, y, z) to sample space in µm. The first transform applies first."""
    transforms = tables(info.get("affine_to_sample"))
    total = [[1.0, 0.0, 0.0, 0.0], [0.0, 1.0, 0.0, 0.0], [0.0, 0.0, 1.0, 0.0]]
    try:
        for transform in transforms:
            rows = [[float(value) for value in row] for row in transform.get("matrix", _IDENTITY)]
            shift = [float(value) for value in transform.get("translation", (0, 0, 0))]
            total = [
                [a * p + b * q + c * r + offset * w for p, q, r, w in zip(*total, (0, 0, 0, 1), strict=True)]
                for (a, b, c), offset in zip(rows, shift, strict=True)
            ]
    except (TypeError, ValueError, OverflowError):
        return None
    return total if transforms and len(total) == 3 else None
