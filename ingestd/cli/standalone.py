"""The commands that work on a path, with no catalogue."""

from __future__ import annotations

import os
import signal
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from ingestd.cli import output
from ingestd.cli.options import ConfigFile, Json
from ingestd.errors import Refusal
from ingestd.text import placed

if TYPE_CHECKING:
    from ingestd.ingest.tasks import Task
    from ingestd.model import Inspection, Listing, State

_TIMEOUT_SECONDS = 120
_KINDS = "an .lsm, 1994 .tif or .lux.h5 file, a Luxendo folder or a .vsr folder"


class _Checked(NamedTuple):
    path: Path
    state: State
    inspection: Inspection
    task: Task | None = None
    listing: Listing | None = None


def _inspect(paths: Sequence[Path], deep: bool, config: Path | None, with_recordings: bool) -> list[_Checked]:
    from ingestd.findings import Finding
    from ingestd.ingest.readers import lanes_for, look_at_all, loss
    from ingestd.ingest.tasks import Task
    from ingestd.model import Inspection, State
    from ingestd.system.workers import Lost
    from ingestd.watch.finder import Coverage
    from ingestd.watch.locate import locate

    tasks: dict[Path, Task] = {}
    checked, links, zones = [], [], list(_zones(config))
    with output.progress("Checking") as progress:
        for path in paths:
            if not os.path.exists(path):
                raise Refusal(f"{path} does not exist, or cannot be reached")
            coverage = Coverage()
            for tree, listing in locate(path, coverage):
                place = tree.path / listing.path
                zone = next((zone for folder, zone in zones if place.is_relative_to(folder)), None)
                tasks[place] = Task(tree, listing.path, listing.format, listing.is_folder, zone, deep=deep)
            for name, reason in coverage.blind.items():
                if (place := Path(os.path.realpath(path), name)) not in tasks:
                    finding = Finding.of("file_unreadable", ".", f"cannot be listed: {reason}")
                    checked.append(_Checked(place, State.BROKEN, Inspection("unknown", [finding])))
            links += [path / name for name in coverage.symlinks]
        done = 0
        for batch in look_at_all(tasks.values(), lanes_for(0, slow=False), _TIMEOUT_SECONDS):
            for task, outcome in batch:
                place = task.tree.path / task.path
                if isinstance(outcome, Lost):
                    checked.append(_Checked(place, State.BROKEN, loss(task, outcome)))
                elif found := outcome.inspection:
                    found = found._replace(
                        links=(), memos={}, recordings=found.recordings if with_recordings else ()
                    )
                    checked.append(_Checked(place, found.state, found, task, outcome.listing))
                elif not outcome.foreign:
                    checked.append(_Checked(place, State.ARRIVING, Inspection(task.format, [])))
            progress(done := done + len(batch), len(tasks))
    for link in links:
        typer.echo(f"ingestd: {str(link)!r} is a link out of the folder, and was not followed", err=True)
    return sorted(checked, key=lambda result: result.path)


def _passed_over(path: Path, results: Sequence[_Checked]) -> str | None:
    """Why the verdicts are not about all that this argument may have meant."""
    from ingestd.watch.locate import enclosing

    real = Path(os.path.realpath(path))
    if folder := enclosing(real, {one.inspection.format for one in results if one.path.is_relative_to(real)}):
        return f"{str(path)!r} is only a part of {str(folder)!r}; check that for a verdict on the whole"
    is_checked = real.is_dir() or any(result.path in (real, real.parent) for result in results)
    return None if is_checked else f"{str(path)!r} is no experiment, and was not checked"


def _zones(config: Path | None) -> Iterator[tuple[Path, str | None]]:
    if config:
        from ingestd.config import load

        yield from ((Path(os.path.realpath(root.path)), root.timezone) for root in load(config).roots)


def check(
    paths: Annotated[
        list[Path], typer.Argument(metavar="PATH...", help="Experiments, or folders of them.", readable=False)
    ],
    json: Json = False,
    deep: Annotated[bool, typer.Option("--deep", help="Read every byte, as the scrub does.")] = False,
    strict: Annotated[bool, typer.Option("--strict", help="Exit 1 for a suspect experiment too.")] = False,
    config: ConfigFile = None,
) -> None:
    """Judge experiments, with no catalogue. Exit 1 if any is broken."""
    from ingestd.findings import NOTE, advice_for

    results = _inspect(paths, deep, config, with_recordings=json)
    if not results and not any(path.is_dir() or path.suffix.lower() in (".tif", ".tiff") for path in paths):
        raise Refusal(f"{paths[0]} is not {_KINDS}")
    for remark in filter(None, (_passed_over(path, results) for path in paths)):
        typer.echo(f"ingestd: {remark}", err=True)
    states = Counter(result.state.value for result in results)
    if json:
        output.as_json_list(
            {"path": path, "format": found.format, "state": state, "findings": found.findings}
            | {"recordings": [recording.as_data() for recording in found.recordings]}
            for path, state, found, *_ in results
        )
    else:
        for path, state, found, *_ in results:
            output.line(f"{state:9}", path, " (it changed while it was read)" * (state == "arriving"))
            for finding in found.findings:
                output.line(
                    "  ", f"{finding.severity} ", f"{finding.code}: {placed(finding.path, finding.message)}"
                )
            for advice in dict.fromkeys(advice_for(f.code) for f in found.findings if f.severity is not NOTE):
                output.line(f"  What to do: {advice}")
        if len(results) != 1:
            output.line(
                ", ".join(f"{count:,} {state}" for state, count in states.items()) or "No experiments found."
            )
    raise typer.Exit(bool(states["broken"] or states["arriving"] or (strict and states["suspect"])))


def convert(
    path: Annotated[Path, typer.Argument(metavar="PATH", help="One experiment.", readable=False)],
    out: Annotated[Path, typer.Argument(metavar="OUT", help="Such as run.ome.zarr, or run.ome.tif.")],
    verify: Annotated[
        bool, typer.Option(help="Check the source deeply first, and compare the store with it.")
    ] = True,
    config: ConfigFile = None,
) -> None:
    """Convert one experiment to OME-Zarr or OME-TIFF now. Exit 1 if that fails."""
    from ingestd.convert import ConvertError, provenance
    from ingestd.convert.conversion import Conversion
    from ingestd.convert.request import Judged, Request
    from ingestd.convert.source import content_of
    from ingestd.findings import NOTE
    from ingestd.text import one_line

    results = _inspect([path], verify, config, with_recordings=False)
    if len(results) != 1:
        raise Refusal(
            f"{path} holds {len(results)} experiments; name one" if results else f"{path} is not {_KINDS}"
        )
    _, state, inspection, task, listing = results[0]
    for finding in inspection.findings:
        if finding.severity is not NOTE:
            typer.echo(
                one_line(f"{finding.severity} {finding.code}: {placed(finding.path, finding.message)}"),
                err=True,
            )
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the staging folder is cleared away
    try:
        if state == "broken" or not (task and listing):
            raise ConvertError(f"{path} is {state}, and a converted copy would hide that")
        source = (task.tree, listing.path, listing.format, listing.is_folder, listing.signature)
        damaged = frozenset(item.path for item in inspection.findings if item.code == "pixels_undecodable")
        request = Request(
            *source,
            Path(os.path.abspath(out)),
            os.urandom(6).hex(),
            task.timezone,
            verify=verify,
            files=tuple(
                Judged(file, inspection.checksums.get(file.path))
                for file in content_of(listing, inspection.linked)
            ),
            state=state,
            findings=tuple(inspection.findings),
            damaged=damaged,
        )
        with output.progress("Converting") as progress:
            made = Conversion(request, progress).run()
        output.line(made)
        if (
            request.destination.is_dir()
            and len(images := provenance.contents(request.destination).images) > 1
        ):
            typer.echo(f"It holds {len(images):,} images. Most viewers open one at a time:", err=True)
            for image in images[:20]:
                typer.echo(one_line(f"  {image.path}  {image.name}"), err=True)
    except ConvertError as error:
        typer.echo(f"ingestd: {one_line(error)}", err=True)
        raise typer.Exit(1) from None
