"""One store for one content: finding the store that exists, and linking a twin's name to it."""

from __future__ import annotations

import os
from collections.abc import Iterable
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

from ingestd.convert import staging
from ingestd.convert.request import Request

INDEX = ".by-content"  # in the output folder, so that a rebuilt catalogue finds the stores again


def _entry(output: Path, request: Request) -> Path:
    name = sha256(ascii((request.content_key, request.command)).encode()).hexdigest()
    return output / INDEX / name[:2] / name[2:]


def announce(output: Path, request: Request) -> None:
    """Say where this content is about to go. An entry is only a hint: each store says what it holds."""
    entry = _entry(output, request)
    output.mkdir(exist_ok=True)
    entry.parent.mkdir(parents=True, exist_ok=True)
    entry.write_bytes(os.fsencode(request.destination.relative_to(output)))


def existing(output: Path, request: Request, recorded: Iterable[str]) -> Path | None:
    """The store of this content. `recorded` are those that the catalogue has seen made of it."""
    if own := staging.find(request.destination, request):
        return own.resolve()
    for store in map(Path, recorded):
        if store.is_relative_to(output) and staging.holds(store, request, vouched_for=True):
            return store
    with suppress(OSError, ValueError):
        elsewhere = (output / os.fsdecode(_entry(output, request).read_bytes())).absolute()
        if (
            found := staging.find(elsewhere, request._replace(signature=0))
        ) and found.resolve().is_relative_to(output):
            return found.resolve()
    return None


def link(request: Request, store: Path) -> Path | None:
    """Make the store appear at the next of this experiment's own names, unless it does already."""
    for name in staging.names(request.destination):
        if name.resolve() == store.resolve():
            return None
        if staging.is_free(name):
            name.parent.mkdir(parents=True, exist_ok=True)
            staging.clear(name)
            name.symlink_to(os.path.relpath(store.resolve(), name.parent.resolve()))
            return name
    return None
