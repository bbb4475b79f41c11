"""What each file of a VISoR sample is, and whether it could be made again."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

from ingestd.formats.visor import is_slide
from ingestd.formats.visor.sample import image_of, is_raw
from ingestd.model import ImageFacts, Part, Role, digest

_SLICE = re.compile(r"slice_\d+(_\d+x)?", re.IGNORECASE)


def parts(roles: Mapping[str, Role], images: Sequence[ImageFacts]) -> dict[str, Part]:
    marks = {image.path: image.mark for image in images}
    holders = {path: image_of(path) for path, role in roles.items() if role is not Role.OTHER}
    with_pixels = {
        image for path, image in holders.items() if roles[path] is Role.IMAGE and not is_slide(path)
    }
    raw_slices = {_slice(image) for image in with_pixels if image and is_raw(image)}
    found = dict.fromkeys(roles, Part())
    for path, image in holders.items():
        # A processed image keeps its source's mark, so the kind of image is part of the slot.
        kind, mark = path.partition("/")[0].lower(), marks.get(image or "")
        slot = digest((mark, kind, path.removeprefix(image))) if mark and image else None
        found[path] = Part(slot, _is_primary(path, image, raw_slices))
    return found


def _slice(image: str) -> str:
    match = _SLICE.search(image)
    return match[0].lower() if match else ""


def _is_primary(path: str, image: str | None, raw_slices: set[str]) -> bool:
    """What was made from a raw slice is all that is left of it, once that slice has been deleted."""
    if is_raw(path) or "/" not in path or not raw_slices:
        return True
    return bool(image and _slice(image)) and _slice(image or "") not in raw_slices
