"""Resolving links against the experiment's own listing. No target is opened for it."""

from __future__ import annotations

import posixpath
import re
import unicodedata
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

from ingestd.findings import Finding, some
from ingestd.formats.base import Facts, Source
from ingestd.formats.luxendo import is_main
from ingestd.model import Link

MAX_HOPS = 16  # HDF5's own limit

_ABSOLUTE = re.compile(r"[/\\]|[A-Za-z]:[/\\]")


class Target(NamedTuple):
    state: str  # a `Link.state`
    code: str | None  # of the finding that it calls for
    file: str  # in the experiment, or as the link spells it
    path: str = ""


def _folded(path: str) -> str:
    return unicodedata.normalize("NFC", path).casefold()


class Resolver:
    def __init__(self, source: Source, facts: Mapping[str, Facts]) -> None:
        self._source, self._facts = source, facts
        self._objects = {
            path: {"/", *known["objects"]} for path, known in facts.items() if known["objects"] is not None
        }
        self._files: dict[tuple[str, str], Target] = {}
        self.listed: set[str] = set()  # the files that a main file leads to
        self.links: list[Link] = []

    @cached_property
    def _by_folded_path(self) -> dict[str, str]:
        return {_folded(path): path for path in self._source.files}

    def check(self) -> Iterator[Finding]:
        """One finding for each pair of files, however many links run between them."""
        troubles: dict[tuple[str, Target], list[str]] = {}
        for owner, known in self._facts.items():
            self._source.tick()
            for name, (file, path) in known["links"].items():
                target = self.follow(owner, name)
                self.links.append(Link(f"{owner}:{name}", f"{file or owner}:{path}", target.state))
                if is_main(owner):
                    self.listed.add(target.file)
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
                return Target(flaw.state, flaw.code, file, path) if flaw else Target("ok", None, file, path)
            links, prefix = self._facts[file]["links"], path
            while prefix and prefix not in links:
                prefix = prefix.rpartition("/")[0]
            if not prefix:
                return Target("missing", "link_dataset_missing", file, path)
            spelt, inner = links[prefix]
            path = "/" + (inner + path[len(prefix) :]).lstrip("/")
            if spelt is not None:
                found = self._file(file.rpartition("/")[0], spelt)
                if found.state in ("missing", "outside"):
                    return found
                file, flaw = found.file, flaw or (found if found.code else None)
        return Target("loop", "link_loop", "")

    def _file(self, folder: str, spelt: str) -> Target:
        if (folder, spelt) not in self._files:
            self._files[folder, spelt] = self._locate(folder, spelt)
        return self._files[folder, spelt]

    def _locate(self, folder: str, spelt: str) -> Target:
        slashed = spelt.replace("\\", "/")
        if _ABSOLUTE.match(spelt):
            parts = slashed.split("/")
            for start in range(len(parts)):
                if match := self._by_folded_path.get(_folded("/".join(parts[start:]))):
                    return Target("absolute", "link_absolute", match)
            return Target("missing", "link_target_missing", spelt)
        exact, loose = (posixpath.normpath(posixpath.join(folder, name)) for name in (spelt, slashed))
        # A link can leave the folder and come back by its name.
        home = f"../{self._source.folder.name}/"
        exact, loose = exact.removeprefix(home), loose.removeprefix(home)
        if exact in self._source.files:
            return Target("ok", None, exact)
        if match := self._by_folded_path.get(_folded(loose)):
            return Target("inexact", "link_inexact", match)
        if loose.startswith("../") or (not self._source.listing.is_folder and self._lies_beside(loose)):
            return Target("outside", "link_outside", loose)
        return Target("missing", "link_target_missing", loose)

    def _lies_beside(self, path: str) -> bool:
        """A lone file's listing does not show its neighbours."""
        return "\0" not in path and (self._source.folder / path).exists()

    def _finding(self, owner: str, target: Target, names: str) -> Finding:
        assert target.code
        message = {
            "link_target_missing": f"{target.file} is not there",
            "link_dataset_missing": f"{target.file} holds no {target.path}",
            "link_loop": "the links lead in a circle",
            "link_absolute": f"{target.file} is named by an absolute path",
            "link_outside": f"{target.file} lies outside the experiment, and was not opened",
            "link_inexact": f"{target.file} is spelt with another letter case or slash",
        }[target.code] + f" (link {names})"
        if target.code == "link_target_missing" and (twins := self._twins(target.file, names)):
            message += f"; it may have been moved or renamed to {some(twins, shown=2)}"
        return Finding.of(target.code, owner, message)

    @cached_property
    def _strays(self) -> list[str]:
        linked = {target.file for target in self._files.values()}
        return [path for path, known in self._facts.items() if known["cells"] and path not in linked][:200]

    def _twins(self, lost: str, names: str) -> list[str]:
        """Images that nothing links to, and that have the lost file's name, or its time point and folder."""
        folder, _, name = lost.rpartition("/")
        time_point = names.partition("/")[0].removeprefix("timepoint_").lstrip("0")
        same_name = [path for path in self._strays if path.rpartition("/")[2] == name]
        same_time = [
            path for path in self._strays if self._facts[path]["cells"][0][2].lstrip("0") == time_point
        ]
        return [path for path in same_time if path.rpartition("/")[0] == folder] or same_name or same_time
