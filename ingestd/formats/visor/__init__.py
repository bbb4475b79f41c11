"""VISoR samples: `.vsr` folders of Zarr images."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence

from ingestd.formats.base import Format


class Visor(Format):
    name = "visor"
    exclusive = True

    def may_own(self, name: str, children: Collection[str]) -> bool:
        return name.lower().endswith(".vsr")

    def folders(self, top: str, files: Iterable[str], folders: Iterable[str]) -> set[str]:
        return {folder for folder in folders if self.may_own(folder, ())}

    def scope(self, parts: Sequence[str]) -> int | None:
        return next((index + 1 for index, part in enumerate(parts) if self.may_own(part, ())), None)
