"""Reading one file of an experiment, once, into facts that spare opening it again."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any, NamedTuple

from ingestd.findings import ERROR, WARNING, Damage, Finding
from ingestd.formats import levels
from ingestd.formats.base import Facts, Source
from ingestd.formats.luxendo import claims, hdf5, is_lux, is_main, sidecars, storage, zeros
from ingestd.formats.luxendo.grid import Cell
from ingestd.formats.luxendo.links import MAX_HOPS, Locator
from ingestd.formats.luxendo.recording import Settings, describe, is_fused, optics_of
from ingestd.formats.values import Document, integer, parse_json, positive, table, tables
from ingestd.model import Recording

_LEVEL = re.compile(r"Data(_\d+_\d+_\d+|\d{3})")


class Item(NamedTuple):
    """A dataset, in the file that holds it."""

    path: str
    name: str
    dataset: Any
    file: hdf5.Hdf5File


class FileFacts(NamedTuple):
    facts: Facts  # objects (None if the file is damaged), links, cells, findings, reads, derived, mark
    recordings: list[Recording]
    pixels: list[tuple[str, str]]  # for each recording: the file and the dataset


def read_file(source: Source, locator: Locator, path: str, derived: bool) -> FileFacts:
    facts: Facts = {
        "objects": None,
        "links": {},
        "cells": [],
        "findings": [],
        "reads": [],
        "derived": derived,
        "mark": None,
    }
    read = FileFacts(facts, [], [])
    try:
        with hdf5.opened(source, path) as file, OpenFile(source, locator, path, file, facts["reads"]) as own:
            facts["objects"] = [*own.contents.groups, *own.contents.datasets]
            facts["links"] = own.contents.links
            facts["mark"] = file.mark
            if is_lux(path):
                facts["findings"] += _read_images(source, own, derived, read)
    except Damage as damage:
        # A viewer's file holds links and no pixels, so its loss costs no data.
        facts["findings"].append(damage.at(path, None if is_lux(path) else WARNING))
    return read


class OpenFile(ExitStack):
    """An open file, and those that its items lie in."""

    def __init__(
        self, source: Source, locator: Locator, path: str, file: hdf5.Hdf5File, reads: list[str]
    ) -> None:
        super().__init__()
        self.path, self.contents = path, hdf5.walk(file, source, is_index=is_main(path))
        self._source, self._locator, self._reads = source, locator, reads
        self._own = file, self.contents
        self._other: dict[str, tuple[hdf5.Hdf5File, hdf5.Hdf5Contents]] = {}

    def item(self, name: str, in_images: bool = False) -> Item | None:
        """Follow links. What lies in another `.lux.h5` is that one's image, unless `in_images`."""
        path, (file, contents) = self.path, self._own
        for _ in range(MAX_HOPS):
            if name in contents.datasets:
                return Item(path, name, contents.datasets[name], file)
            if name not in contents.links:
                break
            spelt, name = contents.links[name]
            if spelt is not None:
                target = self._locator.file(path, spelt).file
                if is_lux(target) and not in_images:
                    break
                self._reads.append(path := target)
                if path not in self._source.files:
                    break  # the check of the links tells
                file, contents = self._open(path)
        return None

    def _open(self, path: str) -> tuple[hdf5.Hdf5File, hdf5.Hdf5Contents]:
        if path not in self._other:
            try:
                file = self.enter_context(hdf5.opened(self._source, path))
                self._other[path] = file, hdf5.walk(file, self._source)
            except Damage as damage:
                raise Damage(damage.code, f"lies in {path}, which {damage}") from None
        return self._other[path]

    def let_go(self) -> None:
        """A main file can lead to more files than a process may hold open."""
        self._other.clear()
        self.close()

    def images(self) -> dict[str, list[str]]:
        """By group, the names of its pixels and then of their levels. A link to an image is no second one."""
        links = self.contents.links
        linked = (
            name
            for name, link in links.items()
            if not (is_lux(link.file) if link.file else link.path.endswith("/Data"))
        )
        names = (name for name in (*self.contents.datasets, *linked) if name.endswith("/Data"))
        found = {name.removesuffix("/Data"): [name] for name in names}
        for name in (*self.contents.datasets, *links) if found else ():
            group, _, leaf = name.rpartition("/")
            if group in found and _LEVEL.fullmatch(leaf):
                found[group].append(name)
        return dict(sorted(found.items()))

    def without_pixels(self) -> list[str]:
        """The innermost groups that describe an image, and neither hold one nor link to one."""
        contents = self.contents
        described = (
            name.removesuffix("/metadata") for name in contents.datasets if name.endswith("/metadata")
        )
        holding = {name.rpartition("/")[0] for name in (*contents.groups, *contents.links)}
        return [
            one for one in described if one and one not in holding and f"{one}/Data" not in contents.datasets
        ]

    def metadata(self, group: str) -> tuple[Settings, list[Finding]]:
        """The image's own JSON, or else its sidecar's."""
        path, name, findings = self.path, f"{group}/metadata", []
        sidecar = None if group else next((one for one in sidecars(path) if one in self._source.files), None)
        text = own = None
        try:
            if item := self.item(name, in_images=True):
                own = _object(parse_json(text := hdf5.text_of(item.dataset)))
                findings += own.findings(path)
        except Damage as damage:
            message = f"{name[1:]} {damage}".replace(f"{name[1:]} the metadata", name[1:])
            findings.append(Finding.of(damage.code, path, message, WARNING if sidecar else None))
        if sidecar and not ((raw := self._source.read_json(sidecar)) == text and own):
            try:
                beside = _object(parse_json(raw))
            except Damage as damage:
                findings.append(damage.at(sidecar, WARNING))
            else:
                if own is None:
                    return beside.value, findings + beside.findings(sidecar)
                findings += claims.check_sidecar(path, own.value, sidecar, beside.value)
        elif not (own or findings or name in self.contents.links):
            message = f"has no {name[1:]}, and no sidecar lies beside it"
            findings.append(Finding.of("metadata_missing", path, message))
        return own.value if own else {}, findings


def _read_images(source: Source, own: OpenFile, derived: bool, read: FileFacts) -> Iterator[Finding]:
    path, groups = own.path, own.images()
    if not groups and not own.contents.links:
        yield Finding.of(
            "no_image", path, "lists no image" if is_main(path) else "holds no dataset named Data"
        )
    for group in own.without_pixels() if groups else ():
        if table(own.metadata(group)[0], "processingInformation"):  # and so is no group of the user's
            yield Finding.of(
                "no_image", path, f"{group[1:]} has metadata, and no dataset named Data", WARNING
            )
    for group, names in groups.items():
        document, findings = own.metadata(group)
        yield from findings
        raw = not (derived or is_fused(document))
        for name in names:
            is_level = not name.endswith("/Data")
            try:
                if (item := own.item(name)) is None:
                    continue
                stored = storage.Storage(item.dataset, item.file.bytes)
            except Damage as damage:
                yield weighed(Finding.of(damage.code, path, f"{name[1:]} {damage}"), is_level)
                continue
            if not is_level:
                recording = describe(source, path, group, document, stored.shape, stored.dtype.name, raw)
                if source.signal and raw and (measured := levels.of(stored.sample(levels.SHARE))):
                    recording = recording._replace(
                        channels=[recording.channels[0]._replace(**measured._asdict())]
                    )
                read.recordings.append(recording)
                read.pixels.append((item.path, item.name))
                read.facts["cells"].append(_cell(group, recording, document))
                yield from claims.check_shape(path, name[1:], recording, document)
                yield from claims.check_name(path, group, document) if raw else ()
            found = list(storage.check(stored, item.path, item.name[1:], raw))
            if stored.is_readable:
                found += zeros.check_ends(stored, item.path, item.name[1:], raw and not is_level)
            yield from (weighed(finding, is_level) for finding in found)
        own.let_go()


def weighed(finding: Finding, is_level: bool) -> Finding:
    """A level can be made again from its image, unless the whole file has lost its end."""
    return finding.at_most(WARNING if is_level and finding.code != "file_truncated" else ERROR)


def _object(document: Document) -> Document:
    if not isinstance(document.value, dict):
        raise Damage("metadata_invalid", "is not a JSON object")
    return document


def _cell(group: str, recording: Recording, document: Settings) -> Cell:
    triggers: list[dict[str, Any]] = tables(table(document, "metaData").get("triggers"))
    return Cell(
        group,
        recording.kind,
        recording.time_point or "",
        recording.channels[0].name or "",
        recording.view or "",
        optics_of(table(document, "processingInformation")),
        claims.numbers(document),
        recording.acquired_at.timestamp() if recording.acquired_at and recording.time_stamps else None,
        max((positive(trigger.get("interval_s")) or 0 for trigger in triggers), default=0) or None,
        integer(triggers[0].get("repeats")) if len(triggers) == 1 else None,
    )
