"""Which of a sample's images are its primary data: the chosen raw ones, or what stands in for them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from functools import cached_property

from ingestd.findings import NOTE, WARNING, Finding, Severity
from ingestd.formats.values import items, label, tables
from ingestd.formats.visor import Visor, is_slide
from ingestd.formats.visor.sample import RAW, SELECTED, Sample, Settings, ZarrImage, image_of, is_raw
from ingestd.text import folded

_SLICE = re.compile(r"slice_\d+(_\d+x)?(_\d+a\d+)?")  # with magnification and angle; a retake adds a version
_NEVER_BLANK = ("visor_compr_images/", "visor_recon_images/")
_OF_AN_ABORT = frozenset(
    {"reference_missing", "shard_missing", "shard_sparse", "shape_mismatch", "no_image", "metadata_missing"}
)


def _key(path: str) -> str:
    """An image, however a document spells it."""
    return folded(path.replace("\\", "/")).rstrip("/").removesuffix(".zarr")


def _named(entry: Settings) -> str:
    return label(entry.get("path")) or label(entry.get("name")) or ""


class SampleStanding:
    def __init__(self, sample: Sample, images: Mapping[str, ZarrImage | None]) -> None:
        self._sample, self._images = sample, images
        self._raw = {_key(path) for path in images if is_raw(path)}
        self._chosen = {
            _key(f"{RAW}/{name}") for name in map(_named, tables(sample.document(SELECTED))) if name
        }

    @cached_property
    def _with_pixels(self) -> set[str]:
        files = self._sample.source.files
        pixels = (path for path in files.keys() - Visor().roles(files).keys() if not is_slide(path))
        return set(map(_key, {image_of(path) or "" for path in pixels}))

    def _sources(self, path: str) -> set[str]:
        image = self._images.get(path)
        return {_key(_named(entry)) for entry in tables(image.visor.get("sources"))} if image else set()

    def is_spare(self, path: str) -> bool:
        """It was not chosen, or it can be made again."""
        if _key(path) in self._raw:
            emptied = _key(path) not in self._with_pixels and self.absence(path, set()) is not None
            return emptied or (bool(self._chosen) and _key(path) not in self._chosen)
        raw_sources = {source for source in self._sources(path) if is_raw(source)}
        return bool(self._raw) and raw_sources <= self._raw & self._with_pixels

    def is_sole(self, path: str) -> bool:
        """Whether it is all that is left of a camera's frames, none of which is blank."""
        return path.lower().startswith(_NEVER_BLANK[0]) and not self.is_spare(path)

    def _is_in_a_level(self, image: str, path: str) -> bool:
        coarser = found.levels[1:] if (found := self._images.get(image)) else ()
        return any(f"{path}/".startswith(f"{array.folder}/") for array in coarser)

    def is_owed(self, image: ZarrImage) -> bool:
        """Whether it must have pixels, since it was made of an image that has, or that is gone."""
        if not image.path.lower().startswith(_NEVER_BLANK):
            return False
        there, sources = set(map(_key, self._images)), self._sources(image.path) or self._raw
        return any(source in self._with_pixels or source not in there for source in sources)

    def absence(self, path: str, channels: set[str]) -> Severity | None:
        """What the loss of a raw image weighs, if it was compressed first. None if it was not."""
        heirs = [
            items(entry.get("channels"))
            or [one.get("wavelength") for one in tables(image.visor.get("channels"))]
            for heir, image in self._images.items()
            if image and heir.lower().startswith(_NEVER_BLANK[0]) and _key(heir) in self._with_pixels
            for entry in tables(image.visor.get("sources"))
            if _key(_named(entry)) == _key(path)
        ]
        kept = {label(channel) for held in heirs for channel in held or channels}
        return (NOTE if channels <= kept else WARNING) if heirs else None

    def weighed(self, finding: Finding) -> Finding:
        if (image := image_of(finding.path)) is None:
            is_about_images = finding.path == "." or finding.code == "reference_missing"
            return finding if is_about_images else finding.at_most(WARNING)
        if not self.is_spare(image):
            return finding.at_most(WARNING) if self._is_in_a_level(image, finding.path) else finding
        return finding.at_most(NOTE if finding.code in _OF_AN_ABORT and self._was_retaken(image) else WARNING)

    def _was_retaken(self, path: str) -> bool:
        taken = {match[0] for chosen in self._chosen & self._raw if (match := _SLICE.search(chosen))}
        own = _SLICE.search(_key(path)) if _key(path) in self._raw - self._chosen else None
        return own is not None and own[0] in taken
