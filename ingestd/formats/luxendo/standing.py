"""Which of an experiment's files are its primary data, by their places alone."""

from __future__ import annotations

from collections.abc import Collection

from ingestd.findings import NOTE, WARNING, Finding
from ingestd.formats.luxendo import is_lux, is_main

_OF_FORM = frozenset({"metadata_missing", "shape_mismatch"})  # which a user's own tool need not keep to


def _folders(path: str) -> list[str]:
    return path.lower().replace("\\", "/").split("/")[:-1]


class RunStanding:
    def __init__(self, paths: Collection[str]) -> None:
        images = [path for path in paths if is_lux(path) and not is_main(path)]
        self._has_raw = any(path.lower().startswith("raw/") for path in images)
        self._has_originals = self._has_raw or not all(map(self.is_derived, images))
        self.has_processed = any("processed" in _folders(path) for path in images)

    def is_derived(self, path: str) -> bool:
        """Where the microscope has a folder of its own, whatever lies elsewhere is somebody's work."""
        folders, name = _folders(path), path.lower().rpartition("/")[2]
        if "processed" in folders or name.startswith(("uni_", "main_processed.")):
            return True
        return self._has_raw and "raw" not in folders and (bool(folders) or not is_main(path))

    def is_spare(self, path: str) -> bool:
        """It can be made again, so its loss does not break the experiment."""
        return self._has_originals and self.is_derived(path)

    def is_cleared_away(self, path: str) -> bool:
        """All processed images are gone, as when somebody has made room."""
        return self._has_originals and not self.has_processed and "processed" in _folders(path)

    def weighed(self, finding: Finding, owner: str | None = None) -> Finding:
        """`owner` is the image whose pixels lie in the finding's file."""
        if not self.is_spare(path := owner or finding.path):
            return finding
        is_users = "processed" not in _folders(path) and not is_main(path)
        is_harmless = finding.code == "chunks_missing" or (is_users and finding.code in _OF_FORM)
        return finding.at_most(NOTE if is_harmless else WARNING)
