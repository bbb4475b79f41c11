"""Luxendo experiment folders, and lone `.lux.h5` files."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any

from ingestd.formats.base import Format, Source
from ingestd.formats.values import integer, label, positive, table, tables
from ingestd.model import CopyTurn, ImageFacts, Part, Recording, Role, digest
from ingestd.text import folders_above

SUFFIX = ".lux.h5"
_STAGES = ("raw", "processed")
_MAINS = ("main.lux.h5", "main_raw.lux.h5", "main_processed.lux.h5")
_CAMERAS_SIDECAR = re.compile(
    r"(?:.*/)?raw/.*?(?<=/)Cam_[^/]*_\d+(?:\.lux)?(?:\.h5)?\.json", re.IGNORECASE | re.DOTALL
)
_TILE = re.compile(r"x(\d{1,6})[-_]y(\d{1,6})", re.IGNORECASE)  # in a stack's name
_SIGNS = frozenset(_STAGES + _MAINS)


def keyed(long: str, short: str, value: str) -> list[re.Pattern[str]]:
    """How a name gives a part of an image's place, the surer way first. `Notch-1` holds no `ch-1`."""
    return [re.compile(rf"(?<![^_/]){key}(?=({value})(?![^_/.]))", re.IGNORECASE) for key in (long, short)]


def readings(patterns: Iterable[re.Pattern[str]], name: str) -> Iterator[str]:
    """There are several where a user's title holds a key."""
    return (match[1] for pattern in patterns for match in pattern.finditer(name))


def is_lux(path: str) -> bool:
    return path.lower().endswith(SUFFIX)


def is_main(path: str) -> bool:
    return path.rpartition("/")[2].lower() in _MAINS


def is_cameras_sidecar(path: str) -> bool:
    """By its name alone, so that a run is known even when all its images are gone."""
    return path[-5:].lower() == ".json" and _CAMERAS_SIDECAR.fullmatch(path) is not None


def sidecars(path: str) -> tuple[str, ...]:
    stem = path[: -len(SUFFIX)]
    return (f"{stem}.json", f"{stem}.lux.json", f"{path}.json", f"{stem}.JSON")


class Luxendo(Format):
    name = "luxendo"
    places_images = True
    spreads_axes = True
    suffixes = (SUFFIX,)

    def copy_turn(self, path: str) -> CopyTurn:
        if is_main(path):
            return CopyTurn.LAST
        is_raw, is_a_lone_sidecar = path.lower().startswith("raw/"), "/" not in path and not is_lux(path)
        return CopyTurn.FIRST if is_raw or is_a_lone_sidecar else CopyTurn.SECOND

    def is_tiled(self, recording: Recording) -> bool:
        tile = _TILE.search(recording.view or "")
        return bool(tile and any(map(int, tile.groups())))

    def companions(self, name: str) -> Sequence[str]:
        return sidecars(name)

    def may_own(self, name: str, children: Collection[str]) -> bool:
        return not _SIGNS.isdisjoint(map(str.lower, children))

    def folders(self, top: str, files: Iterable[str], folders: Iterable[str]) -> set[str]:
        images = [file for file in files if is_lux(file) or is_cameras_sidecar(file)]
        with_main = {file.rpartition("/")[0] for file in images if is_main(file)}
        found = set()
        for folder in {file.rpartition("/")[0] for file in images}:
            for parent, name in _upwards(folder, top):
                if name.lower() in _STAGES:
                    found.add(parent)
                elif f"{parent}/{name}" not in with_main:
                    continue
                break
        # A main file makes its folder an experiment, unless that is a task under another's `processed`.
        for folder in sorted(with_main - found):
            owners = (parent for parent, name in _upwards(folder, top) if name.lower() == "processed")
            if not any(owner in found for owner in owners):
                found.add(folder)
        return found

    def keeps(self, files: Collection[str], child: str) -> bool:
        # Or one stray `processed` folder would swallow all that lies beside it.
        return child.lower() in _STAGES or any(map(is_main, files))

    def scope(self, parts: Sequence[str]) -> int | None:
        stages = [index for index, part in enumerate(parts) if part.lower() in _STAGES]
        if stages:
            return stages[-1]
        return len(parts) - 1 if parts and parts[-1].lower().endswith((SUFFIX, ".json")) else None

    def roles(self, paths: Collection[str]) -> dict[str, Role]:
        images = {path for path in paths if holds_images(path)}
        described = {sidecar for path in images if is_lux(path) for sidecar in sidecars(path)}
        return {
            path: Role.METADATA if path in described or is_main(path) else Role.OTHER
            for path in paths
            if path not in images
        }

    def pieces(self, paths: Iterable[str]) -> list[str]:
        return hdf5_files(paths)

    def read_ahead(self, source: Source, pieces: Sequence[str]) -> list[Recording]:
        from ingestd.formats.luxendo.reader import read_new

        return read_new(source, pieces).recordings

    def parts(self, roles: Mapping[str, Role], images: Sequence[ImageFacts]) -> dict[str, Part]:
        from ingestd.formats.luxendo.parts import parts

        return parts(roles, images)

    @staticmethod
    def particulars(recording: Recording, metadata: Mapping[str, Any]) -> Recording:
        info, extra = table(metadata, "processingInformation"), table(metadata, "metaData")
        first = next(iter(tables(info.get("acquisition"))), {})
        lenses = (
            lens for lens in tables(extra.get("objectives")) if lens.get("name") == first.get("objective")
        )
        lens, detection = table(next(lenses, {}), "properties"), table(first, "detection")

        def either(key: str) -> str | None:
            return label(info.get(key)) or label(first.get(key))

        manipulation = either("pm")
        return recording._replace(
            serial_number=label(first.get("serial_number"))
            or label(table(extra, "microscopeInfo").get("serialNumber")),
            numerical_aperture=positive(lens.get("na")) or positive(detection.get("numerical_aperture")),
            # The detection's includes that of a changer.
            magnification=positive(lens.get("magnification")) or positive(detection.get("magnification")),
            immersion=(label(lens.get("immersion")) or "").lower() or recording.immersion,
            position_name=either("stack_description"),
            image_id=either("image_id"),
            repetition=integer(either("repetition")),
            photo_manipulation=None if manipulation == "none" else manipulation,
            stack_scan_id=either("stack_scan_id"),
            channels=[
                channel._replace(label=either("channel_description")) for channel in recording.channels
            ],
        )

    @staticmethod
    def mark(metadata: Mapping[str, Any], began: datetime | None) -> int | None:
        """`began` is the first plane's stamp: in UTC, or on the wall clock if it was written with no zone."""
        info, microscope = (
            table(metadata, "processingInformation"),
            table(metadata, "metaData", "microscopeInfo"),
        )
        when = began and began.replace(tzinfo=None).isoformat(), label(microscope.get("timeStamp"))
        ids = label(info.get("image_id")), *when
        if not any(ids):
            return None
        place = [label(info.get(key)) for key in ("time_point", "channel", "stack", "objective", "camera")]
        serials = [label(item.get("serial_number")) for item in tables(info.get("acquisition"))[:1]]
        return digest(("luxendo", ids, place, serials, label(microscope.get("serialNumber"))))


def hdf5_files(paths: Iterable[str]) -> list[str]:
    return [path for path in paths if path.lower().endswith((".h5", ".ims"))]


def holds_images(path: str) -> bool:
    """Under `raw`, any HDF5 file may be what an image links to. Elsewhere those are a viewer's."""
    if is_lux(path):
        return not is_main(path)
    return path.lower().startswith("raw/") and path.lower().endswith(".h5")


def _upwards(folder: str, top: str) -> list[tuple[str, str]]:
    """(parent, name) of `folder` and of each folder above it, short of `top`."""
    below = (path for path in (folder, *folders_above(folder)) if len(path) > len(top) and path != ".")
    return [path.rpartition("/")[::2] for path in below]
