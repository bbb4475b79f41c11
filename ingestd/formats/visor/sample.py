"""A sample's JSON documents, and the images that they describe."""

from __future__ import annotations

import re
from functools import cached_property
from typing import Any, NamedTuple

from ingestd.findings import NOTE, WARNING, Damage, Finding, Severity
from ingestd.formats.base import Source, recalled_findings, unreadable
from ingestd.formats.values import items, label, parse_json, positive, table, tables
from ingestd.formats.visor.arrays import Array, parse_array
from ingestd.text import folders_holding, natural

RAW = "visor_raw_images"
SELECTED = f"{RAW}/selected.json"
_IMAGE = re.compile(r"visor_[^/]+_images/[^/]+\.zarr(?=/)", re.IGNORECASE)
_AXES = {"vs": "s", "s": "s", "ch": "c", "c": "c", "t": "t", "z": "z", "y": "y", "x": "x"}
_AXIS_TYPES = {"visor_stack": "s", "channel": "c", "time": "t"}
MICROMETRES = {"nanometer": 1e-3, "millimeter": 1e3, "meter": 1e6}

Settings = dict[str, Any]


def image_of(path: str) -> str | None:
    match = _IMAGE.match(f"{path}/")
    return match[0] if match else None


def is_raw(path: str) -> bool:
    return path.lower().startswith(f"{RAW}/")


def multiscale_of(attributes: Settings) -> Settings:
    return next(iter(tables((table(attributes, "ome") or attributes).get("multiscales"))), {})


class ZarrImage(NamedTuple):
    path: str
    document: str  # the file that describes it
    attributes: Settings
    visor: Settings
    axes: str  # of "sctzyx", as the array has them
    voxel_um: dict[str, float | None]
    levels: list[Array]  # the finest first; empty if that one is absent

    @property
    def raw(self) -> bool:
        return is_raw(self.path)

    def size(self, axis: str) -> int:
        return self.levels[0].shape[self.axes.index(axis)] if axis in self.axes else 1


class Sample:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.findings: list[Finding] = []
        self.unread: OSError | None = None  # why some document is unknown

    @cached_property
    def folders(self) -> set[str]:
        """Those with a file somewhere in them. An empty one holds nothing that a reference could mean."""
        return folders_holding(self.source.files) - {"."}

    def report(self, code: str, path: str, message: str, severity: Severity | None = None) -> None:
        self.findings.append(Finding.of(code, path, message, severity))

    def document(self, path: str) -> Any:
        """A JSON file's value. None if it is absent, or damaged and reported."""
        if path not in self.source.files:
            return None
        if (facts := self.source.recall(path)) is None:
            try:
                parsed = parse_json(self.source.read_json(path))
                if not isinstance(parsed.value, dict | list):
                    raise Damage("metadata_invalid", "holds neither a JSON object nor a list")
                facts = {"value": parsed.value, "findings": parsed.findings(path)}
            except Damage as damage:
                facts = {"value": None, "findings": [damage.at(path)]}
            except OSError as error:
                self.findings.append(unreadable(path, error))
                self.unread = error
                return None
            self.source.remember(path, facts)
        self.findings += recalled_findings(facts)
        return facts["value"]

    def images(self) -> dict[str, ZarrImage | None]:
        paths = {match[0] for path in self.source.files if (match := _IMAGE.match(path))}
        return {path: self._image(path) for path in sorted(paths, key=lambda p: (RAW not in p, natural(p)))}

    def _first(self, folder: str, *names: str) -> str | None:
        return next((f"{folder}/{name}" for name in names if f"{folder}/{name}" in self.source.files), None)

    def _image(self, path: str) -> ZarrImage | None:
        if (document := self._first(path, "zarr.json", ".zattrs")) is None:
            self.report(
                "reference_missing", path, "has no zarr.json or .zattrs, so its pixels cannot be placed"
            )
            return None
        if (value := self.document(document)) is None:
            return None
        attributes = table(value, "attributes") if document.endswith("json") else table(value)
        visor = table(attributes, "visor") or attributes
        multiscale = multiscale_of(attributes)
        datasets = tables(multiscale.get("datasets"))
        if not datasets:
            self.report("metadata_invalid", document, "lists no resolution level")
            return None
        finest, *coarser = (label(dataset.get("path")) for dataset in datasets[:64])
        levels, told = [self._level(path, document, finest)], len(self.findings)
        levels += [self._level(path, document, name) for name in coarser]
        self.findings[told:] = [finding.at_most(WARNING) for finding in self.findings[told:]]
        if levels[0] is None:
            return ZarrImage(path, document, attributes, visor, "", {}, [])
        listed = tables(multiscale.get("axes"))
        axes = self._axes(document, listed, len(levels[0].shape))
        voxel = self._voxel(document, listed, axes, [datasets[0], multiscale])
        arrays = [level for level in levels if level]
        return ZarrImage(path, document, attributes, visor, axes, voxel, arrays)

    def _level(self, image: str, owner: str, name: str | None) -> Array | None:
        if name is not None and (name.startswith("/") or ".." in name.split("/")):
            self.report(
                "link_outside", owner, f"the resolution level {name} leaves the image", Severity.ERROR
            )
        elif (document := self._first(f"{image}/{name}", "zarr.json", ".zarray")) is None:
            self.report("reference_missing", owner, f"lists the resolution level {name}, which is not there")
        elif (value := self.document(document)) is not None:
            try:
                array = parse_array(document, table(value))
            except Damage as damage:
                self.findings.append(damage.at(document))
            else:
                if document.endswith("json") and not table(value).get("dimension_names"):
                    self.report("metadata_off_spec", document, "has no dimension_names")
                return array
        return None

    def _axes(self, document: str, listed: list[Settings], rank: int) -> str:
        axes = "".join(
            _AXIS_TYPES.get(str(axis.get("type"))) or _AXES.get(str(axis.get("name")).lower(), "?")
            for axis in listed
        )
        if len(axes) == len(set(axes)) == rank and "?" not in axes and axes.endswith("yx"):
            if document.endswith("json") and {"s", "c"} & {str(axis.get("name")) for axis in listed}:
                self.report("metadata_off_spec", document, "names its axes as the schema of 2024 did", NOTE)
            return axes
        self.report("shape_mismatch", document, f"its {len(listed)} axes do not describe an array of {rank}")
        return "sczyx"[-rank:]

    def _voxel(
        self, document: str, listed: list[Settings], axes: str, owners: list[Settings]
    ) -> dict[str, float | None]:
        """The level's scale times the multiscale's. Values are matched from the end, where space is."""
        voxel: dict[str, float | None] = {}
        for owner in owners:
            for transform in tables(owner.get("coordinateTransformations")):
                if not (scale := items(transform.get("scale"))):
                    continue
                if len(scale) != len(axes):
                    self.report(
                        "metadata_off_spec", document, f"has {len(scale)} scale values for {len(axes)} axes"
                    )
                for axis, value in zip(reversed(axes), reversed(scale), strict=False):
                    voxel[axis] = positive(value, voxel.get(axis, 1.0) or 0.0)
        for axis, described in zip(reversed(axes), reversed(listed), strict=False):
            voxel[axis] = positive(voxel.get(axis), MICROMETRES.get(str(described.get("unit")), 1.0))
        return voxel
