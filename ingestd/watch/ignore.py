"""Names that are not data, whatever their suffix."""

from __future__ import annotations

import fnmatch
import re
from collections.abc import Iterable

from ingestd.formats import leftovers

_LITTER = {
    *("@eadir", "@recycle", "@recently-snapshot", "#recycle", "#snapshot", "~snapshot", "$recycle.bin"),
    *("recycler", "system volume information", "lost+found", "__macosx", "thumbs.db", "desktop.ini"),
}
_LITTER_WITH_A_DOT = re.compile(
    r"\._.*|\..*\.bfmemo|\.(ds_store|appledouble|spotlight-v100|fseventsd|trashes|trash-\d+|temporaryitems"
    r"|snapshots?|zfs|@__thumb|directory|ingestd-copying|ingestd-[0-9a-f]{16}\.part)",
    re.IGNORECASE | re.DOTALL,
)
_DATA_WITH_A_DOT = {".zattrs", ".zarray", ".zgroup", ".zmetadata"}
_TEMPORARY_ENDINGS = (*leftovers.ENDINGS, ".temp")


def is_temporary(name: str) -> bool:
    """A file on its way: no data yet, but a sign that a copy is alive."""
    if name[0] in ".~" and (name.startswith("~$") or name == leftovers.COPYING or leftovers.meant(name)):
        return True
    return name.lower().endswith(_TEMPORARY_ENDINGS)


def is_litter(name: str) -> bool:
    return name.lower() in _LITTER or (name[0] == "." and name not in _DATA_WITH_A_DOT)


def is_system_litter(name: str) -> bool:
    """Known to be made by a system, and to hold nobody's work. Any other hidden file may."""
    return name.lower() in _LITTER or _LITTER_WITH_A_DOT.fullmatch(name) is not None


class Ignore:
    """A root's own patterns, which match a name or a path below the root in any letter case."""

    def __init__(self, patterns: Iterable[str]) -> None:
        expressions = [fnmatch.translate(pattern.strip("/")) for pattern in patterns]
        self._pattern = re.compile("|".join(expressions), re.IGNORECASE) if expressions else None

    def __bool__(self) -> bool:
        return self._pattern is not None

    def matches(self, path: str) -> bool:
        if self._pattern is None:
            return False
        return bool(self._pattern.match(path) or self._pattern.match(path.rpartition("/")[2]))
