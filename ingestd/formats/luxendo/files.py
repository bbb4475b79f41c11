"""Reading one file of an experiment, once, into facts that spare opening it again."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from ingestd.findings import ERROR, NOTE, WARNING, Damage, Finding
from ingestd.formats.base import Facts, Source
from ingestd.formats.luxendo import hdf5, is_lux, is_main, sidecars, storage
from ingestd.formats.luxendo.recording import Settings, describe, is_processed
from ingestd.formats.values import Document, integer, parse_json, positive, table, tables
from ingestd.model import Recording

_LEVEL = re.compile(r"Data(_\d+_\d+_\d+|\d{3})")


class Cell(NamedTuple):
    """An image's place in the run."""

    group: str
    kind: str
    time_point: str
    channel: str
    view: str
    taken: float | None  # Unix time
    interval_s: float | None  # as planned
    repeats: int | None


class Read(NamedTuple):
    facts: Facts  # objects (None if the file is damaged), links, cells, findings
    recordings: list[Recording]


def read_file(source: Source, path: str) -> Read:
    facts: Facts = {"objects": None, "links": {}, "cells": [], "findings": []}
    read = Read(facts, [])
    try:
        with hdf5.opened(source, path) as file:
            contents = hdf5.walk(file, source)
            facts["objects"], facts["links"] = [*contents.groups, *contents.datasets], contents.links
            if is_lux(path):
                facts["findings"] += _read_images(source, path, file, contents, read)
    except Damage as damage:
        # A viewer's file holds links and no pixels, so its loss costs no data.
        facts["findings"].append(damage.at(path, None if is_lux(path) else WARNING))
    return read


def _read_images(
    source: Source, path: str, file: hdf5.File, contents: hdf5.Contents, read: Read
) -> Iterator[Finding]:
    groups = image_groups(contents)
    if not groups and not contents.links:
        yield Finding.of(
            "no_image", path, "lists no image" if is_main(path) else "holds no dataset named Data"
        )
    levels: dict[str, list[str]] = {}
    for name in contents.datasets:
        group, _, leaf = name.rpartition("/")
        if _LEVEL.fullmatch(leaf):
            levels.setdefault(group, []).append(name)
    for group in groups:
        document, findings = metadata(source, path, contents, group)
        yield from findings
        raw = not is_processed(document, path)
        for name in (f"{group}/Data", *levels.get(group, [])):
            try:
                stored = storage.Storage(contents.datasets[name], file.bytes)
            except Damage as damage:
                yield Finding.of(damage.code, path, f"{name[1:]} {damage}")
                continue
            if name.endswith("/Data"):
                recording = describe(source, path, group, document, stored.shape, stored.dtype.name)
                read.recordings.append(recording)
                read.facts["cells"].append(_cell(group, recording, document))
                yield from _check_shape(path, name[1:], recording, document, raw)
            yield from storage.check(stored, source, path, name, raw)


def image_groups(contents: hdf5.Contents) -> list[str]:
    """The groups that own pixels. A link to an image is not a second one."""
    return sorted(name.removesuffix("/Data") for name in contents.datasets if name.endswith("/Data"))


def metadata(
    source: Source, path: str, contents: hdf5.Contents, group: str
) -> tuple[Settings, list[Finding]]:
    """The image's own JSON, or else its sidecar's."""
    findings, name = [], f"{group}/metadata"
    if (pointer := contents.links.get(name)) and pointer.file is None:
        name = pointer.path
    sidecar = None if group else next((other for other in sidecars(path) if other in source.files), None)
    if name in contents.datasets:
        try:
            document = _object(parse_json(hdf5.text_of(contents.datasets[name])))
            return document.value, document.findings(path)
        except Damage as damage:
            message = f"{name[1:]} {damage}".replace(f"{name[1:]} the metadata", name[1:])
            findings.append(Finding.of(damage.code, path, message, WARNING if sidecar else None))
    if sidecar:
        try:
            document = _object(parse_json(source.read_json(sidecar)))
            return document.value, findings + document.findings(sidecar)
        except Damage as damage:
            findings.append(damage.at(sidecar, WARNING))
    elif not findings and name not in contents.links:
        findings.append(
            Finding.of("metadata_missing", path, f"has no {name[1:]}, and no sidecar lies beside it")
        )
    return {}, findings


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
        recording.acquired_at.timestamp() if recording.acquired_at and recording.time_stamps else None,
        max((positive(trigger.get("interval_s")) or 0 for trigger in triggers), default=0) or None,
        integer(triggers[0].get("repeats")) if len(triggers) == 1 else None,
    )


def _check_shape(
    path: str, name: str, recording: Recording, document: Settings, raw: bool
) -> Iterator[Finding]:
    if document and not table(document, "processingInformation"):
        yield Finding.of("metadata_missing", path, f"the metadata of {name} has no processingInformation")
    size = table(document, "processingInformation", "image_size_vx")
    found = (recording.size_z, recording.size_y, recording.size_x)
    stated = tuple(
        integer(size.get(key)) or actual
        for key, actual in zip(("depth", "height", "width"), found, strict=True)
    )
    if stated != found:
        lost = raw and stated[1:] == found[1:] and found[0] < (stated[0] or 0)
        message = f"{name} has z, y, x = {found}, but its metadata says {stated}"
        yield Finding.of("shape_mismatch", path, message, ERROR if lost else None)
    if recording.dtype != "uint16":
        yield Finding.of(
            "shape_mismatch", path, f"{name} is {recording.dtype}, not uint16", None if raw else NOTE
        )
