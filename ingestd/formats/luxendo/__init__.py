"""Luxendo experiment folders, and lone `.lux.h5` files."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence

from ingestd.formats.base import Format

SUFFIX = ".lux.h5"
_STAGES = ("raw", "processed")
_MAINS = ("main.lux.h5", "main_raw.lux.h5", "main_processed.lux.h5")
_SIGNS = frozenset(_STAGES + _MAINS)


def is_lux(path: str) -> bool:
    return path.lower().endswith(SUFFIX)


def is_main(path: str) -> bool:
    return path.rpartition("/")[2].lower() in _MAINS


def sidecars(path: str) -> tuple[str, ...]:
    stem = path[: -len(SUFFIX)]
    return (f"{stem}.json", f"{stem}.lux.json", f"{path}.json", f"{stem}.JSON")


class Luxendo(Format):
    name = "luxendo"
    suffixes = (SUFFIX,)

    def companions(self, name: str) -> Sequence[str]:
        return sidecars(name)

    def may_own(self, name: str, children: Collection[str]) -> bool:
        return not _SIGNS.isdisjoint(map(str.lower, children))

    def folders(self, top: str, files: Iterable[str], folders: Iterable[str]) -> set[str]:
        images = [file for file in files if is_lux(file)]
        with_main = {file.rpartition("/")[0] for file in images if is_main(file)}
        found = set()
        for folder in {file.rpartition("/")[0] for file in images}:
            for parent, name in _upwards(folder, top):
                if name.lower() in _STAGES:
                    found.add(parent)
                elif f"{parent}/{name}" not in with_main:
                    continue
                break
        # A main file makes its folder an experiment, unless that is a task under another's `processed`.
        for folder in sorted(with_main - found):
            owners = (parent for parent, name in _upwards(folder, top) if name.lower() == "processed")
            if not any(owner in found for owner in owners):
                found.add(folder)
        return found

    def keeps(self, files: Collection[str], child: str) -> bool:
        # Or one stray `processed` folder would swallow all that lies beside it.
        return child.lower() in _STAGES or any(map(is_main, files))

    def scope(self, parts: Sequence[str]) -> int | None:
        stages = [index for index, part in enumerate(parts) if part.lower() in _STAGES]
        if stages:
            return stages[-1]
        return len(parts) - 1 if parts and parts[-1].lower().endswith((SUFFIX, ".json")) else None


def _upwards(folder: str, top: str) -> Iterator[tuple[str, str]]:
    """(parent, name) of `folder` and of each folder above it, short of `top`."""
    while len(folder) > len(top):
        folder, _, name = folder.rpartition("/")
        yield folder, name
