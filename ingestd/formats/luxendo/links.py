"""Resolving links against the experiment's own listing. No target is opened for it."""

from __future__ import annotations

import posixpath
import re
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

from ingestd.findings import NOTE, WARNING, Finding, some
from ingestd.formats.base import Facts, Source
from ingestd.formats.luxendo import claims, is_main
from ingestd.formats.luxendo.grid import Cell
from ingestd.formats.luxendo.standing import RunStanding
from ingestd.model import Link
from ingestd.text import composed, folded

MAX_HOPS = 16  # HDF5's own limit

_ABSOLUTE = re.compile(r"[/\\]|[A-Za-z]:[/\\]")


class Target(NamedTuple):
    state: str  # a `Link.state`
    code: str | None  # of the finding that it calls for
    file: str  # in the experiment, or as the link spells it
    path: str = ""
    accents: bool = False  # all that is inexact about it is their form, which a Mac changes


class Locator:
    """Which of the experiment's files a link names."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self.found: dict[tuple[str, str], Target] = {}

    @cached_property
    def _by_folded_path(self) -> dict[str, str]:
        return {folded(path): path for path in self._source.files}

    def file(self, owner: str, spelt: str) -> Target:
        if (key := (owner.rpartition("/")[0], spelt)) not in self.found:
            self.found[key] = self._locate(*key)
        return self.found[key]

    def _locate(self, folder: str, spelt: str) -> Target:
        slashed = spelt.replace("\\", "/")
        if _ABSOLUTE.match(spelt):
            parts = slashed.split("/")
            for start in range(len(parts)):
                if match := self._by_folded_path.get(folded("/".join(parts[start:]))):
                    return Target("absolute", "link_absolute", match)
            return Target("missing", "link_target_missing", spelt)
        exact, loose = (posixpath.normpath(posixpath.join(folder, name)) for name in (spelt, slashed))
        # A link can leave the folder and come back by its name.
        home = f"../{self._source.folder.name}/"
        exact, loose = exact.removeprefix(home), loose.removeprefix(home)
        if exact in self._source.files:
            return Target("ok", None, exact)
        if match := self._by_folded_path.get(folded(loose)):
            return Target("inexact", "link_inexact", match, accents=composed(exact) == composed(match))
        if loose.startswith("../") or (not self._source.listing.is_folder and self._lies_beside(loose)):
            return Target("outside", "link_outside", loose)
        return Target("missing", "link_target_missing", loose)

    def _lies_beside(self, path: str) -> bool:
        """A lone file's listing does not show its neighbours."""
        return "\0" not in path and (self._source.folder / path).exists()


class Resolver:
    def __init__(
        self, source: Source, locator: Locator, standing: RunStanding, facts: Mapping[str, Facts]
    ) -> None:
        self._source, self._locator, self._standing, self._facts = source, locator, standing, facts
        self._objects = {
            path: {"/", *known["objects"]} for path, known in facts.items() if known["objects"] is not None
        }
        self.listed: set[str] = set()  # the files that a main file leads to
        self.links: list[Link] = []

    def check(self) -> Iterator[Finding]:
        """One finding for each pair of files, however many links run between them."""
        troubles: dict[tuple[str, Target], list[str]] = {}
        for owner, known in self._facts.items():
            self._source.tick()
            for name, (file, path) in known["links"].items():
                target = self.follow(owner, name)
                self.links.append(Link(f"{owner}:{name}", f"{file or owner}:{path}", target.state))
                if is_main(owner):
                    self.listed.add(self._locator.file(owner, file).file if file else owner)
                    self.listed.add(target.file)
                    if name.endswith(("/Data", "/metadata")) and target.file in self._facts:
                        yield from self._check_place(owner, name, target)
                if target.code:
                    key = target if target.code == "link_dataset_missing" else target._replace(path="")
                    troubles.setdefault((owner, key), []).append(name[1:])
        for (owner, target), names in troubles.items():
            yield self._finding(owner, target, some(sorted(names), shown=1))

    def follow(self, file: str, path: str) -> Target:
        """Where `path` in `file` ends, through every link on the way."""
        flaw: Target | None = None
        for _ in range(MAX_HOPS + 1):
            if file not in self._objects:
                return Target("unknown", None, file)  # damaged, and reported as such
            if path in self._objects[file]:
                return flaw._replace(file=file, path=path) if flaw else Target("ok", None, file, path)
            links, prefix = self._facts[file]["links"], path
            while prefix and prefix not in links:
                prefix = prefix.rpartition("/")[0]
            if not prefix:
                return Target("missing", "link_dataset_missing", file, path)
            spelt, inner = links[prefix]
            path = "/" + (inner + path[len(prefix) :]).lstrip("/")
            if spelt is not None:
                found = self._locator.file(file, spelt)
                if found.state in ("missing", "outside"):
                    return found
                file, flaw = found.file, flaw or (found if found.code else None)
        return Target("loop", "link_loop", "")

    def _finding(self, owner: str, target: Target, names: str) -> Finding:
        assert target.code
        message = {
            "link_target_missing": f"{target.file} is not there",
            "link_dataset_missing": f"{target.file} holds no {target.path}",
            "link_loop": "the links lead in a circle",
            "link_absolute": f"{target.file} is named by an absolute path",
            "link_outside": f"{target.file} lies outside the experiment, and was not opened",
            "link_inexact": f"{target.file} is spelt with "
            + ("another form of its accents" if target.accents else "another letter case or slash"),
        }[target.code] + f" (link {names})"
        if target.code == "link_target_missing" and (twins := self._twins(target.file, names)):
            message += f"; it may have been moved or renamed to {some(twins, shown=2)}"
        finding, standing = Finding.of(target.code, owner, message), self._standing
        if target.accents or (target.state == "missing" and standing.is_cleared_away(target.file)):
            return finding.at_most(NOTE)
        spare = standing.is_spare(target.file or owner) and owner.lower() != "main_raw.lux.h5"
        return finding.at_most(WARNING) if spare else finding

    def _check_place(self, owner: str, name: str, target: Target) -> Iterator[Finding]:
        group, _, leaf = name.rpartition("/")
        for cell in self._cells(target.file):
            words = (
                cell.kind == "raw"
                and f"{cell.group}/{leaf}" == target.path
                and claims.contradiction(cell.numbers, name)
            )
            if words:
                yield Finding.of(
                    "metadata_contradicts", owner, f"{target.file} says {words} as the link {group[1:]} does"
                )

    def _cells(self, path: str) -> Iterator[Cell]:
        return map(Cell._make, self._facts[path]["cells"])

    @cached_property
    def _strays(self) -> list[str]:
        linked = {target.file for target in self._locator.found.values()}
        return [path for path, known in self._facts.items() if known["cells"] and path not in linked][:200]

    def _twins(self, lost: str, names: str) -> list[str]:
        """Images that nothing links to, and that have the lost file's name, or its time point and folder."""
        folder, _, name = lost.rpartition("/")
        time_point = names.partition("/")[0].removeprefix("timepoint_").lstrip("0")
        same_name = [path for path in self._strays if path.rpartition("/")[2] == name]
        same_time = [
            path for path in self._strays if next(self._cells(path)).time_point.lstrip("0") == time_point
        ]
        return [path for path in same_time if path.rpartition("/")[0] == folder] or same_name or same_time
