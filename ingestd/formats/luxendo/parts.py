"""What each file of a Luxendo experiment is, and whether it could be made again."""

from __future__ import annotations

import re
from bisect import bisect
from collections.abc import Mapping, Sequence
from functools import cached_property

from ingestd.formats.luxendo import is_lux, is_main, sidecars
from ingestd.formats.luxendo.standing import RunStanding
from ingestd.model import ImageFacts, Part, Role, digest

_CAMERAS_NAME = re.compile(r"(^|/)Cam_[^/]*_\d+\.lux\.h5$", re.IGNORECASE)
_PROCESSORS_NAME = re.compile(r"(^|/)(processed/|(uni|int|sep)_[^/]*$)", re.IGNORECASE)
_SAME_RUN_SECONDS = 600
# An image's slot is its mark. Its sidecar's is that with these bits flipped, which spares a hash for each.
_SIDECAR, _MAIN = digest("sidecar"), digest("main file")


def parts(roles: Mapping[str, Role], images: Sequence[ImageFacts]) -> dict[str, Part]:
    origins, found = _Origins(roles, images), dict.fromkeys(roles, Part())
    for path, role in roles.items():
        if role is Role.IMAGE:
            mark, is_primary = origins.mark(path), not origins.is_derived(path)
            found[path] = Part(mark, is_primary, stands_alone=True)
            for name in sidecars(path) if is_lux(path) else ():
                if name in found:
                    found[name] = Part(mark and mark ^ _SIDECAR, is_primary)
        elif is_main(path):
            lists_raw = "/" not in path and "processed" not in path.lower()
            found[path] = Part(_MAIN if lists_raw else None, lists_raw or not origins.has_raw)
    return found


class _Origins:
    def __init__(self, roles: Mapping[str, Role], images: Sequence[ImageFacts]) -> None:
        self._roles, self._raw = roles, [image for image in images if image.kind == "raw"]
        self.has_raw = bool(self._raw)
        self._by_path = {image.path: image for image in images}
        if len(self._by_path) < len(images):  # a file with several goes by the least of their marks
            marked = sorted((image for image in images if image.mark), key=lambda image: -(image.mark or 0))
            self._by_path |= {image.path: image for image in marked}

    def mark(self, path: str) -> int | None:
        image = self._by_path.get(path)
        return image.mark if image else None

    def is_derived(self, path: str) -> bool:
        """Whether something shows that this image was made from raw ones which are still here.

        Its folder alone does not: people file raw images beside `raw`, and even under `processed`.
        """
        if (image := self._by_path.get(path)) is None:  # it cannot be read, or is what an image links to
            return is_lux(path) and self._standing.is_spare(path) and not _CAMERAS_NAME.search(path)
        if image.kind == "raw" or not self.has_raw:
            return False
        if image.mark is None or image.mark in self._raw_marks:
            return True
        is_processors = _PROCESSORS_NAME.search(path) and not _CAMERAS_NAME.search(path)
        return bool(is_processors) and self._is_of_this_run(image)

    @cached_property
    def _standing(self) -> RunStanding:
        return RunStanding(self._roles)

    @cached_property
    def _raw_marks(self) -> set[int | None]:
        return {image.mark for image in self._raw}

    @cached_property
    def _raw_starts(self) -> list[float]:
        return sorted(image.acquired_at.timestamp() for image in self._raw if image.acquired_at)

    def _is_of_this_run(self, image: ImageFacts) -> bool:
        if not (image.acquired_at and self._raw_starts):
            return True
        at, starts = image.acquired_at.timestamp(), self._raw_starts
        return bisect(starts, at - _SAME_RUN_SECONDS) < bisect(starts, at + _SAME_RUN_SECONDS)
