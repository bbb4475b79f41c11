"""What a sample's documents say of each other: the selection, sources and transforms."""

from __future__ import annotations

import posixpath
from collections.abc import Iterator, Mapping
from functools import cached_property

from ingestd.findings import NOTE, WARNING, Severity
from ingestd.formats.values import items, label, table, tables
from ingestd.formats.visor.sample import RAW, SELECTED, Sample, Settings, ZarrImage, is_raw
from ingestd.formats.visor.standing import SampleStanding
from ingestd.model import Link
from ingestd.text import composed, folded

TRANSFORMS = "visor_recon_transforms"


class References:
    def __init__(
        self, sample: Sample, images: Mapping[str, ZarrImage | None], standing: SampleStanding
    ) -> None:
        self._sample, self._images, self._standing = sample, images, standing
        self.links: list[Link] = []
        self.selected: dict[str, list[str]] = {}  # by image: its chosen channels

    @cached_property
    def _by_folded_path(self) -> dict[str, str]:
        return {folded(path): path for path in self._sample.folders}

    def check(self) -> None:
        self._selection()
        for image in filter(None, self._images.values()):
            for entry in tables(image.visor.get("sources")):
                self._image(image.document, "", entry, WARNING)
            versions = [label(entry.get("path")) for entry in tables(image.visor.get("transforms"))]
            if version := label(image.visor.get("transform_version")):
                versions.append(f"{TRANSFORMS}/{version}")
            for path in filter(None, versions):
                self._resolve(image.document, "", path, "transform_missing")
        for path in self._sample.source.files:
            if path.startswith(f"{TRANSFORMS}/") and path.count("/") == 2 and path.endswith("/recon.json"):
                self._reconstruction(path)

    def _selection(self) -> None:
        sample = self._sample
        if SELECTED not in sample.source.files:
            if any(map(is_raw, self._images)):
                sample.report("metadata_missing", SELECTED, "is absent, so nothing says which images count")
            return
        document = sample.document(SELECTED)
        if "_comment" in table(document) and self._images:
            sample.report("metadata_off_spec", SELECTED, "is still the placeholder of a new sample", NOTE)
        for entry in tables(document):
            if "_comment" not in entry and (target := self._image(SELECTED, RAW, entry, None)):
                self.selected.setdefault(target, []).extend(_wavelengths(entry))

    def _image(self, owner: str, base: str, entry: Settings, severity: Severity | None) -> str | None:
        name = label(entry.get("path")) or label(entry.get("name"))
        if name is None:
            self._sample.report("metadata_invalid", owner, "has an entry with neither path nor name", WARNING)
            return None
        name = name.rstrip("/\\")
        if not name.lower().endswith(".zarr"):
            spelt = (path for path in self._images if path[: -len(".zarr")] == posixpath.join(base, name))
            name += next(spelt, ".zarr")[-len(".zarr") :]
        lighter = self._standing.absence(posixpath.join(base, name), set(_wavelengths(entry)))
        target = self._resolve(owner, base, name, "reference_missing", lighter or severity)
        if target and (image := self._images.get(target)):
            held = [label(channel.get("wavelength")) for channel in tables(image.visor.get("channels"))]
            if held and (
                absent := [wavelength for wavelength in _wavelengths(entry) if wavelength not in held]
            ):
                message = f"names the channel {', '.join(absent[:5])} of {target}, which has none such"
                self._sample.report("reference_missing", owner, message, WARNING)
        return target

    def _resolve(
        self, owner: str, base: str, name: str, code: str, severity: Severity | None = None
    ) -> str | None:
        sample = self._sample
        path = posixpath.normpath(posixpath.join(base, name.replace("\\", "/")))
        found, state = None, "missing"
        if path.startswith(("/", "../")) or path[1:3] == ":/":
            state = "outside"
            sample.report("link_outside", owner, f"{name} lies outside the sample, and was not opened")
        elif path in sample.folders or path in sample.source.files:
            found, state = path, "ok"
        elif found := self._by_folded_path.get(folded(path)):
            state, accents = "inexact", composed(found) == composed(path)
            cause = "another form of its accents" if accents else "another letter case"
            sample.report("link_inexact", owner, f"{found} is spelt with {cause}", NOTE if accents else None)
        else:
            sample.report(code, owner, f"lists {path}, which is not there", severity)
        self.links.append(Link(owner, path, state))
        return found

    def _reconstruction(self, document: str) -> None:
        version = document.rpartition("/")[0]
        for entry in tables(table(self._sample.document(document)).get("slices")):
            name = label(entry.get("name"))
            if name and (folder := self._resolve(document, version, name, "transform_missing")):
                self._resolve(document, folder, "transforms.json", "transform_missing")
                described = [
                    item.get("name") for item in tables(self._sample.document(f"{folder}/transforms.json"))
                ]
                names = map(label, [*items(entry.get("transforms")), *described])
                for transform in dict.fromkeys(filter(None, names)):
                    self._resolve(document, folder, self._spelling(folder, transform), "transform_missing")

    def _spelling(self, folder: str, transform: str) -> str:
        """Since 2026.9.1 the space `brain` is also called `sample`."""
        spellings = (transform, transform.replace("brain", "sample"), transform.replace("sample", "brain"))
        return next((name for name in spellings if f"{folder}/{name}" in self._sample.folders), transform)


def _wavelengths(entry: Settings) -> Iterator[str]:
    return filter(None, map(label, items(entry.get("channels"))))
