"""Serving the stores: read-only, with Range, and nothing else in or outside the output folder."""

from __future__ import annotations

import os
import re
import stat
from pathlib import Path
from urllib.parse import quote, unquote_to_bytes

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import FileResponse, Response

from ingestd.model import OutputFormat

PREFIX = "/stores/"

_SUFFIXES = tuple(format.suffix for format in OutputFormat)
_NO_NAME = re.compile(rb"^\.|^$|[/\0]")  # a dot also starts the staging folders, and Slurm's


class Stores:
    def __init__(self, output: Path, has_password: bool) -> None:
        self._output, self._has_password = output, has_password

    def url_of(self, path: str) -> str | None:
        """None if it lies elsewhere, as after the output folder was moved."""
        if not Path(path).is_relative_to(self._output):
            return None
        return PREFIX + quote(os.fsencode(Path(path).relative_to(self._output)))

    def file(self, url_path: bytes) -> Path:
        """Each name is decoded by itself, so that none can bring a separator."""
        names = [unquote_to_bytes(name) for name in url_path.removeprefix(PREFIX.encode()).split(b"/")]
        if any(map(_NO_NAME.search, names)):
            raise HTTPException(404, "There is no such file.")
        try:
            real = self._output.joinpath(*map(os.fsdecode, names)).resolve(strict=True)
            inside, found = real.relative_to(self._output).parts, real.stat()
        except (OSError, ValueError, RuntimeError):  # the last is a loop of links
            raise HTTPException(404, "There is no such file.") from None
        is_of_a_store = any(name.endswith(_SUFFIXES) for name in inside)
        if not (is_of_a_store and stat.S_ISREG(found.st_mode)) or any(
            name.startswith(".") for name in inside
        ):
            raise HTTPException(404, "There is no such file.")
        if not (self._has_password or found.st_mode & stat.S_IROTH):
            raise HTTPException(403, "Not everybody may read this store, and the page has no password.")
        return real

    def serve(self, request: Request) -> Response:
        # Always as bytes, so that no file in a store can be a page of ours.
        return FileResponse(self.file(request.scope["raw_path"]), media_type="application/octet-stream")
