"""What an output says of itself: what it was made from, how, and which images it holds."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from struct import Struct
from typing import Any, NamedTuple

from ingestd import __version__
from ingestd.convert.request import Request
from ingestd.formats.base import Source
from ingestd.formats.values import items, table, to_json
from ingestd.model import OutputContents, OutputFormat, OutputImage
from ingestd.text import manifest_line, placed

REVISION = 2  # raise it when a correction makes earlier outputs worth converting again
_TRAILER, _MAGIC = Struct("<Q8s"), b"ingestd\n"
_MOST_BYTES = 64 << 20


class Provenance(NamedTuple):
    data: dict[str, Any]
    manifest: bytes  # of the source's content; empty if that has not been read in full

    @classmethod
    def of(cls, request: Request, source: Source, images: Sequence[str] = ()) -> Provenance:
        sums = {file.stat.path: file.sha256 for file in request.files if file.sha256}
        sums = sums if len(sums) == len(request.files) else {}
        manifest = b"".join(manifest_line(sums[path], path) for path in sorted(sums))
        only = next(iter(sums.values())) if len(sums) == 1 else None
        optional = {
            "content": request.content_key,
            "command": request.command,
            "left_out": list(dict.fromkeys(source.left_out)),
            "images": images,
        }
        data = {
            "identity": request.identity,
            "revision": REVISION,
            "software": f"ingestd {__version__}",
            "converted_at": datetime.now(UTC).isoformat(timespec="seconds"),
            "verified": request.verify and not request.command,
            "source": {
                "path": str(request.tree.path / request.path),
                "format": request.format,
                "files": len(source.files),
                "size_bytes": source.listing.size,
                "sha256": only or (hashlib.sha256(manifest).hexdigest() if manifest else None),
                "state": request.state,
                "findings": [finding._asdict() for finding in request.findings],
            },
        }
        return cls(data | {key: value for key, value in optional.items() if value}, manifest)

    def in_words(self) -> dict[str, str]:
        source = self.data["source"]
        findings = (
            f"{one['severity']} {one['code']}: {placed(one['path'], one['message'])}"
            for one in source["findings"][:20]
        )
        words = {
            "Source": source["path"],
            "Source SHA-256": source["sha256"],
            "Source state": source["state"],
            "Source findings": "\n".join(findings),
        }
        return {key: str(value) for key, value in words.items() if value}

    def append_to(self, file: Path) -> None:
        """At the end of a TIFF, where its readers never look, and we need none of them to find it."""
        text = to_json(self.data).encode()
        with file.open("ab") as stream:
            stream.write(text + _TRAILER.pack(len(text), _MAGIC))

    def lay_beside(self, store: Path) -> None:
        marker(store).write_text(json.dumps(self.data, indent=1))


def marker(store: Path) -> Path:
    """Another converter's output has no place for our provenance, so that lies beside it."""
    return store.with_name(f"{store.name}.ingestd.json")


def _document(file: Path, *keys: str) -> dict[str, Any]:
    with suppress(OSError, ValueError):
        return table(json.loads(file.read_bytes()), *keys)
    return {}


def _appended(file: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError), file.open("rb") as stream:
        stream.seek(-_TRAILER.size, os.SEEK_END)
        length, magic = _TRAILER.unpack(stream.read())
        if magic == _MAGIC and length < _MOST_BYTES:
            stream.seek(-_TRAILER.size - length, os.SEEK_END)
            return table(json.loads(stream.read(length)))
    return {}


def read(store: Path) -> dict[str, Any]:
    """Empty if it is not one of ours."""
    is_tiff = OutputFormat.of(store.name) is OutputFormat.TIFF
    inside = _appended(store) if is_tiff else _document(store / "zarr.json", "attributes", "ingestd")
    found = inside if inside.get("identity") else _document(marker(store.resolve()))
    return found if found.get("identity") else {}


def _is_foreign(store: Path) -> bool:
    return marker(store.resolve()).exists()


def holds(store: Path, request: Request, vouched_for: bool = False) -> bool:
    """Whether it was made of this content, in this way. `vouched_for`: a job has found that it was."""
    if not store.exists() or store.resolve() in request.unfit or not (found := read(store)):
        return False
    if found.get("content") and request.content_key:
        return (found["content"], found.get("command", [])) == (request.content_key, list(request.command))
    if _is_foreign(store) != bool(request.command):
        return False
    if request.content_key and not request.command:
        return vouched_for
    # With no checksum, or no way to read another converter's pixels, sizes and mtimes must do.
    return vouched_for or found["identity"] == request.identity


def is_unproven(store: Path) -> bool:
    """Whether it is one of ours that was made with no checksum."""
    found = read(store)
    return bool(found) and not found.get("content") and not _is_foreign(store)


def groups_of(store: Path) -> list[str]:
    series = _document(store / "OME/zarr.json", "attributes", "ome").get("series")
    return [group for group in map(str, items(series)) if group.isdecimal()]


def contents(store: Path) -> OutputContents:
    """With no file read in full."""
    found = read(store)
    if _is_foreign(store):
        return OutputContents(None, ())
    if OutputFormat.of(store.name) is OutputFormat.TIFF:
        images = [OutputImage(str(name), str(store)) for name in items(found.get("images"))]
    else:
        images = [OutputImage(_name_of(store / group), str(store / group)) for group in groups_of(store)]
    return OutputContents(found.get("revision", 1), images)


def _name_of(group: Path) -> str:
    multiscales = items(_document(group / "zarr.json", "attributes", "ome").get("multiscales"))
    return str(table(next(iter(multiscales), None)).get("name", group.name))
