"""Inspecting a Luxendo experiment. Each file is opened once, and then only when it has changed."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from ingestd.findings import WARNING, Damage, Finding, some
from ingestd.formats.base import Examiner, Facts, Source, recalled_findings, unreadable
from ingestd.formats.luxendo import (
    claims,
    grid,
    hdf5_files,
    holds_images,
    is_cameras_sidecar,
    is_lux,
    is_main,
    sidecars,
)
from ingestd.formats.luxendo.deep import DeepCheck
from ingestd.formats.luxendo.files import read_file
from ingestd.formats.luxendo.grid import Cell
from ingestd.formats.luxendo.hdf5 import Mark
from ingestd.formats.luxendo.links import Locator, Resolver
from ingestd.formats.luxendo.outline import outlines
from ingestd.formats.luxendo.pixels import images
from ingestd.formats.luxendo.standing import RunStanding
from ingestd.formats.values import parse_json, table
from ingestd.model import Inspection, Recording
from ingestd.text import folded

__all__ = ["examiner", "images", "inspect", "outlines"]


class NewFiles(NamedTuple):
    facts: dict[str, Facts]
    recordings: list[Recording]


def read_new(source: Source, paths: Sequence[str]) -> NewFiles:
    locator, standing, new = Locator(source), RunStanding(source.files), NewFiles({}, [])
    source.expect(paths)
    for path in paths:
        try:
            facts, recordings, _ = read_file(source, locator, path, standing.is_derived(path))
        except OSError as error:
            facts = {"objects": None, "links": {}, "cells": [], "findings": [unreadable(path, error)]}
        else:
            source.remember(path, facts, _companions(path))
            new.recordings.extend(recordings)
        new.facts[path] = facts
    return new


def inspect(source: Source) -> Inspection:
    standing = RunStanding(source.files)
    recalled = {path: _recall(source, path, standing) for path in hdf5_files(source.files)}
    new = read_new(source, [path for path, known in recalled.items() if known is None])
    facts = {path: known or new.facts[path] for path, known in recalled.items()}
    kept = (path for path, known in recalled.items() if known or path not in source.new_memos)
    findings = [
        standing.weighed(finding, path)
        for path, known in facts.items()
        for finding in recalled_findings(known)
    ]
    findings += map(standing.weighed, _check_marks(facts, standing))

    resolver = Resolver(source, Locator(source), standing, facts)
    findings += resolver.check()
    cells = {
        path: [cell for cell in map(Cell._make, known["cells"]) if cell.kind == "raw"]
        for path, known in facts.items()
    }
    raw = {path: own for path, own in cells.items() if own}
    run = [cell for own in raw.values() for cell in own]
    patience, progress = 0.0, grid.progress(run) if run else None
    if source.listing.is_folder:
        uncovered = list(_check_cover(facts, raw, resolver.listed))
        findings += uncovered
        findings += map(standing.weighed, _check_sidecars(source, standing, resolver.listed))
        told = {finding.path for finding in findings if finding.code == "metadata_contradicts"}
        findings += (finding for finding in claims.check_series(raw) if finding.path not in told)
        if run and all(known["objects"] is not None for path, known in facts.items() if is_lux(path)):
            findings += grid.check_grid(run, covered=not uncovered)
        patience = 3 * grid.interval(run) if uncovered else 0
    return Inspection(
        "luxendo",
        findings,
        new.recordings,
        resolver.links,
        frozenset(kept),
        patience_s=patience,
        pace=progress and grid.pace(run, progress),
        progress=progress,
        linked=frozenset(path for known in facts.values() for path in known.get("reads", ())),
    )


def examiner(source: Source) -> Examiner:
    return DeepCheck(source)


def _recall(source: Source, path: str, standing: RunStanding) -> Facts | None:
    known = source.recall(path, _companions(path))
    return known if known and known["derived"] == standing.is_derived(path) else None


def _check_marks(facts: Mapping[str, Facts], standing: RunStanding) -> Iterator[Finding]:
    """An older mark counts where the microscope's other files show that it clears it."""
    marks = {path: known.get("mark") for path, known in facts.items() if holds_images(path)}
    usual = Counter(mark for path, mark in marks.items() if not standing.is_spare(path))
    clears = usual[Mark.CLOSED] >= usual[Mark.PERHAPS_OPEN]
    for path, mark in marks.items():
        if mark == Mark.OPEN or (mark == Mark.PERHAPS_OPEN and clears and not standing.is_spare(path)):
            yield Finding.of("file_left_open", path, "was never closed by its writer")


def _check_sidecars(source: Source, standing: RunStanding, listed: set[str]) -> Iterator[Finding]:
    """`listed` are the files that main files name. Their loss is told with the links."""
    if not (documents := [path for path in source.files if path[-5:].lower() == ".json"]):
        return
    paired = {folded(name) for path in {*source.files, *listed} for name in _companions(path)}
    for path in (path for path in documents if folded(path) not in paired):
        raw = is_cameras_sidecar(path) or path.lower().startswith("raw/")
        primary = raw or (path.lower().startswith("processed/") and not standing.is_spare(path))
        if primary and (is_cameras_sidecar(path) or _describes_an_image(source, path)):
            severity = WARNING if listed or not raw else None
            yield Finding.of("sidecar_orphaned", path, "its image is not there", severity)


def _describes_an_image(source: Source, path: str) -> bool:
    if (facts := source.recall(path)) is None:
        try:
            facts = {
                "sidecar": bool(table(parse_json(source.read_json(path)).value, "processingInformation"))
            }
        except Damage:
            facts = {"sidecar": False}
        source.remember(path, facts)
    return bool(facts["sidecar"])


def _companions(path: str) -> tuple[str, ...]:
    return sidecars(path) if is_lux(path) else ()


def _check_cover(
    facts: Mapping[str, Facts], raw: Mapping[str, object], listed: set[str]
) -> Iterator[Finding]:
    mains = [path for path in facts if is_main(path) and "/" not in path]
    if not mains:
        yield Finding.of("main_file_missing", ".", "there is no main file")
    elif all(facts[path]["objects"] is not None for path in mains) and (
        unlisted := sorted(raw.keys() - listed - set(mains))
    ):
        message = f"no main file lists {len(unlisted):,} of {len(raw):,} raw files: {some(unlisted, shown=3)}"
        yield Finding.of("raw_file_unlisted", unlisted[0], message)
