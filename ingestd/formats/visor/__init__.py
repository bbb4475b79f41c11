"""VISoR samples: `.vsr` folders of Zarr images."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import datetime
from typing import Any

from ingestd.formats.base import Format
from ingestd.formats.values import label, table, tables
from ingestd.model import CopyTurn, ImageFacts, Part, Recording, Role, digest

_IN_IMAGE = r"visor_[^/]+_images/[^/]+\.zarr/(.*/)?"
_PIXELS = re.compile(_IN_IMAGE + r"(c|(c\.)?[\d.]+|slide\.tar)", re.IGNORECASE)
_METADATA = re.compile(
    _IN_IMAGE + r"(zarr\.json|\.z\w+)|info\.json|visor_[^/]+_images/selected\.json|visor_\w+_transforms/.+",
    re.IGNORECASE,
)


def is_slide(path: str) -> bool:
    """The photograph of the slide, which lies in a raw image."""
    return path.lower().endswith(".zarr/slide.tar")


class Visor(Format):
    name = "visor"
    places_images = True
    exclusive = True

    def may_own(self, name: str, children: Collection[str]) -> bool:
        return name.lower().endswith(".vsr")

    def folders(self, top: str, files: Iterable[str], folders: Iterable[str]) -> set[str]:
        return {folder for folder in folders if self.may_own(folder, ())}

    def scope(self, parts: Sequence[str]) -> int | None:
        return next((index + 1 for index, part in enumerate(parts) if self.may_own(part, ())), None)

    def roles(self, paths: Collection[str]) -> dict[str, Role]:
        return {
            path: Role.METADATA if _METADATA.fullmatch(path) else Role.OTHER
            for path in paths
            if not _PIXELS.fullmatch(path)
        }

    def parts(self, roles: Mapping[str, Role], images: Sequence[ImageFacts]) -> dict[str, Part]:
        from ingestd.formats.visor.parts import parts

        return parts(roles, images)

    def copy_turn(self, path: str) -> CopyTurn:
        return CopyTurn.LAST if path.lower().endswith(("info.json", "selected.json")) else CopyTurn.FIRST

    def is_tiled(self, recording: Recording) -> bool:
        return recording.size_p > 1  # a slice's stacks lie side by side

    @staticmethod
    def particulars(recording: Recording, metadata: Mapping[str, Any]) -> Recording:
        sample = table(metadata, "sample")
        words = (
            label(sample.get(key)) for key in ("species", "animal_id", "project_name", "subproject_name")
        )
        return recording._replace(description=", ".join(filter(None, words)) or None)

    @staticmethod
    def mark(metadata: Mapping[str, Any], began: datetime | None) -> int | None:
        # Channels and stacks are added as a slice is scanned, so only its first channel counts.
        visor = table(metadata, "attributes", "visor") or table(metadata, "attributes")
        channel = next(iter(tables(visor.get("channels"))), {})
        facts = [label(channel.get(key)) for key in ("created_time", "hardware_id", "slice_index")]
        return digest(("visor", facts)) if facts[0] else None
