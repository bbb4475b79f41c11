"""One store for one content: finding the store that exists, and linking a twin's name to it."""

from __future__ import annotations

import os
from collections.abc import Iterable
from contextlib import suppress
from hashlib import sha256
from itertools import chain
from pathlib import Path

from ingestd.convert import ConvertError, provenance, staging
from ingestd.convert.request import Request

INDEX = ".by-content"  # in the output folder, so that a rebuilt catalogue finds the stores again


def _entry(output: Path, *about: object) -> Path:
    name = sha256(ascii(about).encode()).hexdigest()
    return output / INDEX / name[:2] / name[2:]


def _entry_of(output: Path, request: Request) -> Path:
    return _entry(output, request.content_key, request.command, request.makes.value)


def _note(entry: Path, text: str) -> None:
    entry.parents[2].mkdir(exist_ok=True)
    entry.parent.mkdir(parents=True, exist_ok=True)
    entry.write_bytes(os.fsencode(text))


def announce(output: Path, request: Request) -> None:
    """Say where this content is about to go. An entry is only a hint: each store says what it holds."""
    _note(_entry_of(output, request), str(request.destination.relative_to(output)))


def choose(request: Request) -> Path:
    """If links led to a store that has been deleted, its name must not show them other content."""

    def promised(name: Path) -> bool:
        with suppress(FileNotFoundError):
            if request.output:
                linked = _entry(request.output, str(name.relative_to(request.output)))
                return linked.read_text() != request.content_key
        return False

    return staging.choose(request, promised)


def unproven(output: Path, stores: Iterable[Path], names: Iterable[Path]) -> tuple[Path, ...]:
    """Of these stores, and of all versions under these names, those that must be compared to be shared."""
    found = dict.fromkeys(store.resolve() for store in chain(*map(staging.versions, names), stores))
    return tuple(store for store in found if store.is_relative_to(output) and provenance.is_unproven(store))


def existing(output: Path, request: Request, recorded: Iterable[str]) -> Path | None:
    """The store of this content. `recorded` are those that the catalogue has seen made of it."""
    if own := staging.find(request.destination, request):
        return own.resolve()
    for store in map(Path, recorded):
        if store.is_relative_to(output) and provenance.holds(store, request, vouched_for=True):
            return store
    with suppress(OSError, ValueError):
        elsewhere = output / os.fsdecode(_entry_of(output, request).read_bytes())
        if (
            found := staging.find(elsewhere, request._replace(signature=0))
        ) and found.resolve().is_relative_to(output):
            return found.resolve()
    return None


def share(request: Request, store: Path) -> str:
    """Make the store appear under the next of this experiment's own names, and say what was done."""
    said = f"{store} holds this content already"
    if any(name.resolve() == store for name in staging.versions(request.destination)):
        return said
    try:
        if request.output and request.content_key:
            _note(_entry(request.output, str(store.relative_to(request.output))), request.content_key)
        name = choose(request)
        name.parent.mkdir(parents=True, exist_ok=True)
        staging.clear(name)
        name.symlink_to(os.path.relpath(store, name.parent.resolve()))
    except (OSError, ConvertError) as error:  # some shares have no links, and the store is there all the same
        return f"{said}; no link to it could be made: {error}"
    return f"{said}, and {name} is now a link to it"
