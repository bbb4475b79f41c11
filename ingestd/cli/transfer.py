"""`ingestd copy`, `repair` and `archived`."""

from __future__ import annotations

import signal
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ingestd.cli import output
from ingestd.cli.options import ConfigFile, Db, answer_signals_early, catalogue, settings
from ingestd.errors import Refusal
from ingestd.text import counted, human_size, joined

if TYPE_CHECKING:
    from ingestd.transfer.copier import RoundReport
    from ingestd.transfer.planner import Planner

DryRun = Annotated[bool, typer.Option("--dry-run", help="Print the plan, and write nothing.")]
_NAMED = 100


def _name_each(prefix: str, reasons: Mapping[str, str]) -> None:
    for path, reason in sorted(reasons.items())[:_NAMED]:
        output.line(f"  {joined(prefix, path)}: {reason}")
    if len(reasons) > _NAMED:
        output.line(f"  And {len(reasons) - _NAMED:,} more.")


@contextmanager
def _bytes_so_far(what: str) -> Iterator[Callable[[int], None]]:
    done = 0

    def consumed(size: int) -> None:
        nonlocal done
        progress(done := done + size, 0)

    with output.progress(what) as progress:
        yield consumed


def copy(
    paths: Annotated[
        list[str] | None,
        typer.Argument(metavar="[PATH]...", help="On a PC [default: all roots with copy_to]."),
    ] = None,
    dry_run: DryRun = False,
    follow: Annotated[
        bool, typer.Option("--follow", help="Go on copying what arrives, as a service.")
    ] = False,
    config: ConfigFile = None,
    db: Db = None,
) -> None:
    """Copy PCs to storage, and verify each copy. Exit 1 if something cannot be copied."""
    if follow and (paths or dry_run):
        raise Refusal("--follow takes all roots with copy_to, and so no PATH and no --dry-run")
    if follow:
        return _follow(config, db)
    from ingestd.catalogue.read import naming
    from ingestd.config import origin
    from ingestd.transfer import copier, follower
    from ingestd.transfer.planner import Planner

    chosen, is_short = settings(config, db), False
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with catalogue(chosen, create=True) as opened:
        opened.patience_s = 60
        routes = {route.source.id: route for route in follower.routes(opened, chosen, origin(config))}
        places = [opened.read(naming.place, path) for path in paths or ()]
        if odd := next((root for root, _ in places if root.id not in routes), None):
            raise Refusal(f"the root {odd.name} has no copy_to, so nothing is copied from it")
        for id, scope in [(root.id, path) for root, path in places] or [(id, ".") for id in routes]:
            with (
                output.progress(f"Copying {routes[id].source.name}") as progress,
                closing(Planner(opened, chosen, routes[id], output.line, progress)) as planner,
            ):
                if dry_run:
                    is_short |= not _print_plan(planner, scope)
                    continue
                report = copier.copy(planner, scope)
            _print_report(planner, scope, report)
            is_short |= bool(report.failed or report.stopped or report.away)
    raise typer.Exit(is_short)


def _follow(config: Path | None, db: str | None) -> None:
    answer_signals_early()
    from ingestd import daemon
    from ingestd.config import origin
    from ingestd.system import logs

    logs.configure()
    daemon.copy(lambda: settings(config, db), origin(config))


def _print_plan(planner: Planner, scope: str) -> bool:
    """False if there can be none."""
    from ingestd.lifecycle.copying.plans import Action

    (source, storage, *_), count, size = planner.route, 0, 0
    for of_storage, root in enumerate((source, storage)):
        if isinstance(why := planner.presence(bool(of_storage)), str):
            output.line(f"{source.name}: nothing can be copied, since the root {root.name} {why}.")
            return False
    for action, case, reason in planner.dry_run(scope):
        output.line(
            f"{action:11}{source.path}/{case.entry.stat.path} -> {storage.path}/{case.target} ({reason})"
        )
        if action is not Action.HOLD:
            count, size = count + 1, size + case.entry.stat.size
    output.line(f"{source.name}: {counted(count, 'file')} ({human_size(size)}) would be copied or compared.")
    return True


def _print_report(planner: Planner, scope: str, report: RoundReport) -> None:
    source, storage, folder, _ = planner.route
    output.line(
        f"{joined(source.name, scope)}: {counted(report.copied, 'file')} ({human_size(report.copied_bytes)}) "
        f"copied to {storage.name}/{folder} and verified; {report.left:,} had a copy already."
    )
    for notice in report.notices:
        output.line(f"  {notice}")
    for heading, reasons in (("wait for the next round", report.later), ("cannot be copied", report.failed)):
        if reasons:
            output.line(f"These {len(reasons):,} {heading}:")
            _name_each(source.name, reasons)
    if report.stopped:
        output.line(f"The copy has stopped: the root {storage.name} {report.stopped}.")
    elif report.away:
        output.line(f"The copy has stopped: {report.away}.")


def repair(
    paths: Annotated[
        list[str], typer.Argument(metavar="PATH...", help="On storage: files, experiments or folders.")
    ],
    dry_run: DryRun = False,
    config: ConfigFile = None,
    db: Db = None,
) -> None:
    """Mend damaged or missing files on storage from a proven copy. The damaged bytes are kept aside."""
    from ingestd.catalogue.read import naming
    from ingestd.transfer.repair import Repairer

    chosen, is_short = settings(config, db), False
    with catalogue(chosen) as opened:
        opened.patience_s = 60
        for root, path in [opened.read(naming.place, path) for path in paths]:
            with (
                closing(Repairer(opened, chosen, root, output.line)) as repairer,
                _bytes_so_far("Repairing") as consumed,
            ):
                found = repairer.repair(path, dry_run, consumed)
            for one in found:
                outcome = f"{'would be' if dry_run else 'is'} mended from {one.donor}"
                output.line(
                    f"{joined(root.name, one.path)} ",
                    f"is NOT mended: {one.reason}" if one.reason else outcome,
                )
            if not found:
                output.line(f"Nothing in {joined(root.name, path)} is known to be damaged or missing.")
            elif not dry_run and any(one.donor for one in found):
                output.line("Damaged bytes are kept in ingestd-replaced-DATE. The next scan ends the alert.")
            is_short |= any(one.reason for one in found)
    raise typer.Exit(is_short)


def archived(
    path: Annotated[
        str, typer.Argument(metavar="PATH", help="The folder or file that has gone to the archive.")
    ],
    at: Annotated[
        str | None, typer.Option(metavar="LABEL", help='Where it went, such as "tape T-17".')
    ] = None,
    manifest: Annotated[
        Path | None,
        typer.Option(metavar="FILE", readable=False, help="SHA-256s that were read back from there."),
    ] = None,
    undo: Annotated[bool, typer.Option("--undo", help="Take that back.")] = False,
    config: ConfigFile = None,
    db: Db = None,
) -> None:
    """Note that data is in an archive, and may leave storage. Exit 1 if a file is absent or differs."""
    from ingestd.catalogue.read import naming
    from ingestd.decide import archives
    from ingestd.lifecycle.facts import Context
    from ingestd.transfer import archiving

    chosen = settings(config, db)
    with catalogue(chosen) as opened:
        root, below = opened.read(naming.place, path)
        if undo:
            if not (
                found := opened.write(archives.undo, root.id, below, at, Context(datetime.now(UTC), chosen))
            ):
                raise Refusal(
                    f"nothing at or below {path} was noted as archived; name the path that was given then"
                )
            for one in found:
                output.line(f"{joined(root.name, one.path)} no longer counts as archived at {one.label}.")
            return
        if not (at and at.strip() and manifest):
            raise Refusal(
                "say where it went with --at LABEL, and give the list of checksums with --manifest FILE"
            )
        with _bytes_so_far("Checksumming") as consumed:
            report = archiving.archived(opened, chosen, root, below, at, manifest, consumed)
    output.line(
        f"Archived at {at}: {counted(report.matching, 'file')} ({human_size(report.size_bytes)}), "
        f"with {counted(report.experiments, 'whole experiment')}."
    )
    if report.faults:
        output.line(f"These {len(report.faults):,} do NOT count as archived:")
        _name_each(root.name, report.faults)
    raise typer.Exit(bool(report.faults))
