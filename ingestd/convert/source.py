"""Holding a conversion's source to what it was when it was judged."""

from __future__ import annotations

import os
from collections.abc import Callable, Container
from pathlib import Path
from zoneinfo import ZoneInfo

from ingestd.convert import ConvertError
from ingestd.convert.request import Judged, Request
from ingestd.formats import FORMATS
from ingestd.formats.base import Source
from ingestd.formats.binary import sha256_of
from ingestd.model import FileStat, Listing, Role
from ingestd.watch.finder import ExperimentFinder


def content_of(listing: Listing, linked: Container[str]) -> list[FileStat]:
    """What a viewer leaves beside it does not count. `linked` does, whatever it is called."""
    roles = FORMATS[listing.format].roles({file.path for file in listing.files})
    return [file for file in listing.files if roles.get(file.path) is not Role.OTHER or file.path in linked]


class SourceCheck:
    def __init__(self, request: Request, tick: Callable[[int], None]) -> None:
        self._request, self._tick = request, tick
        self._known = {file.stat.path: file for file in request.files}
        self.path = request.tree.path / request.path
        self.was_touched = False  # between the last two looks

    def look(self, when: str) -> Source:
        """New times alone change nothing: a backup's hard link or a `chmod` gives those too."""
        request = self._request
        listing = ExperimentFinder(request.tree).relist(request.path, request.format, request.is_folder)
        if listing is None or listing.unreadable:
            raise ConvertError(
                f"the source {self.path} is gone, or cannot be read from {os.uname().nodename}"
            )
        zone = ZoneInfo(request.timezone) if request.timezone else None
        source = Source(request.tree.path, listing, zone, damaged=request.damaged)
        content = content_of(listing, self._known)
        if {file[:2] for file in content} != {known.stat[:2] for known in self._known.values()}:
            raise ConvertError(f"the source changed {when}")
        touched = [file for file in content if file != self._known[file.path].stat]
        if not all(self._has_its_bytes(source.folder, file) for file in touched):
            raise ConvertError(f"the source changed {when}")
        self._known |= {file.path: Judged(file, self._known[file.path].sha256) for file in touched}
        self.was_touched = bool(touched)
        return source

    def _has_its_bytes(self, folder: Path, file: FileStat) -> bool:
        known = self._known[file.path]
        if known.sha256 is None:
            return file.mtime_ns == known.stat.mtime_ns
        try:
            return sha256_of(folder / file.path, lambda size: self._tick(0)) == known.sha256
        except FileNotFoundError:
            return False
