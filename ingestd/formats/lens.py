"""What an objective's name says of it."""

from __future__ import annotations

import re
from typing import NamedTuple

_POWER = re.compile(r"(\d+(?:\.\d+)?) ?[x×](?: ?/? ?(?:NA ?)?([01][.,]\d+))?", re.IGNORECASE)
_IMMERSIONS = {"Oil": r"oil", "Glycerol": r"glyc\w*", "Water": r"w|water", "Multi": r"imm", "Air": r"air|dry"}


class Lens(NamedTuple):
    magnification: float | None = None
    numerical_aperture: float | None = None
    immersion: str | None = None  # in OME's words

    @classmethod
    def named(cls, name: str | None) -> Lens:
        """From a name such as "Plan-Apochromat 63x/1.40 Oil DIC M27"."""
        if not name or not (power := _POWER.search(name)):
            return cls()
        rest = name[power.end() :] + " water" * name.startswith("W ")  # as Zeiss calls its dipping ones
        media = (medium for medium, word in _IMMERSIONS.items() if re.search(rf"(?i)\b(?:{word})\b", rest))
        aperture = float(power[2].replace(",", ".")) if power[2] else None
        return cls(float(power[1]) or None, aperture or None, next(media, None))
