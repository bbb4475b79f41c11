"""Reading a list of checksums that came back from an archive, and holding it against ours."""

from __future__ import annotations

import codecs
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from ingestd.errors import Refusal
from ingestd.text import composed

# As `sha256sum`, rclone and BagIt write a line, and as `sha256sum --tag` does.
_PLAIN = re.compile(r"(?P<escaped>\\?)(?P<sha256>[0-9a-fA-F]{64})(?P<gap>[ \t]+)(?P<path>.+)", re.DOTALL)
_TAGGED = re.compile(r"(?P<escaped>\\?)SHA256 ?\((?P<path>.+)\) ?= (?P<sha256>[0-9a-fA-F]{64})", re.DOTALL)
_ESCAPES = {"\\\\": "\\", "\\n": "\n", "\\r": "\r"}
_BAG = "data/"


class ManifestLine(NamedTuple):
    sha256: str
    spellings: tuple[str, ...]  # what its path can mean, the most literal first


def _text(raw: bytes) -> str:
    if raw[:2] in (codecs.BOM_LE, codecs.BOM_BE):
        return raw.decode("utf-16", "replace")
    if b"\0" in raw[:2]:  # UTF-16 with no mark
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le", "replace")
    return raw.removeprefix(codecs.BOM_UTF8).decode(errors="surrogateescape")


def parsed(raw: bytes) -> list[ManifestLine]:
    lines = []
    for number, line in enumerate(re.split(r"\r*\n|\r", _text(raw).rstrip("\x1a")), 1):
        if not line.strip() or line.startswith("#"):
            continue
        if not (found := _PLAIN.fullmatch(line) or _TAGGED.fullmatch(line.rstrip())):
            raise Refusal(f"line {number} of the manifest is not a SHA-256 and a path: {line[:80]}")
        path = found["path"]
        if found["escaped"]:
            path = re.sub(r"\\[\\nr]", lambda match: _ESCAPES[match[0]], path)
        lines.append(ManifestLine(found["sha256"].lower(), tuple(dict.fromkeys(_spellings(path)))))
    if not lines:
        raise Refusal("the manifest lists no file")
    return lines


def _spellings(path: str) -> Iterator[str]:
    raw = path.encode(errors="surrogateescape")
    # Notepad's "ANSI", and what the Windows console writes.
    texts = [path, *(raw.decode(page, "replace") for page in ("cp1252", "cp850") if not _is_unicode(path))]
    for text in texts:
        for name in (text, text.removeprefix("*"), text.removeprefix("*").rstrip().replace("\\", "/")):
            yield composed(name.removeprefix("./"))
            yield composed(
                re.sub("%(0A|0D|25)", lambda match: chr(int(match[1], 16)), name, flags=re.IGNORECASE)
            )


def _is_unicode(text: str) -> bool:
    return text.isascii() or not re.search(r"[\udc80-\udcff]", text)


class Comparison(NamedTuple):
    matching: list[str]
    absent: list[str]
    differing: list[str]


def compared(ours: Mapping[str, str], lines: list[ManifestLine]) -> Comparison:
    """`ours` are checksums by path. A file matches only if every line that means it has its checksum."""
    names = set(map(composed, ours))

    def read_with(prefix: str) -> dict[str, set[str]]:
        theirs = defaultdict(set)
        for line in lines:
            meant = (name.removeprefix(prefix) for name in line.spellings if name.startswith(prefix))
            if name := next(filter(names.__contains__, meant), None):
                theirs[name].add(line.sha256)
        return theirs

    theirs, found = max(read_with(""), read_with(_BAG), key=len), Comparison([], [], [])
    for path, sha256 in sorted(ours.items()):
        listed = theirs.get(composed(path))
        (found.absent if not listed else found.matching if listed == {sha256} else found.differing).append(
            path
        )
    return found
