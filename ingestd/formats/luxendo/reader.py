"""Inspecting a Luxendo experiment. Each file is opened once, and then only when it has changed."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from ingestd.findings import Finding, some
from ingestd.formats.base import Facts, Source, recalled_findings, unreadable
from ingestd.formats.luxendo import grid, is_lux, is_main, sidecars
from ingestd.formats.luxendo.files import Cell, read_file
from ingestd.formats.luxendo.links import Resolver
from ingestd.formats.luxendo.pixels import images
from ingestd.model import Inspection, Recording

__all__ = ["images", "inspect"]


def inspect(source: Source) -> Inspection:
    facts: dict[str, Facts] = {}
    findings: list[Finding] = []
    recordings: list[Recording] = []
    recalled = {
        path: source.recall(path, _companions(path))
        for path in source.files
        if path.lower().endswith((".h5", ".ims"))
    }
    source.expect(path for path, known in recalled.items() if known is None)
    kept = {path for path, known in recalled.items() if known is not None}
    for path, known in recalled.items():
        if known is None:
            try:
                known, found = read_file(source, path)
            except OSError as error:
                known = {"objects": None, "links": {}, "cells": [], "findings": [unreadable(path, error)]}
                kept.add(path)
            else:
                source.remember(path, known, _companions(path))
                recordings += found
        facts[path] = known
        findings += recalled_findings(known)

    resolver = Resolver(source, facts)
    findings += resolver.check()
    cells = {
        path: [cell for cell in map(Cell._make, known["cells"]) if cell.kind == "raw"]
        for path, known in facts.items()
    }
    raw = {path: own for path, own in cells.items() if own}
    run = [cell for own in raw.values() for cell in own]
    patience = 0.0
    if source.listing.is_folder:
        uncovered = list(_check_cover(facts, raw, resolver.listed))
        findings += uncovered
        if run and all(known["objects"] is not None for path, known in facts.items() if is_lux(path)):
            findings += grid.check_grid(run, covered=not uncovered)
        patience = 3 * grid.interval(run) if uncovered else 0
    return Inspection(
        "luxendo",
        findings,
        recordings,
        resolver.links,
        frozenset(kept),
        patience_s=patience,
        pace=grid.pace(run) if run else None,
    )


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
