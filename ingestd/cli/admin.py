"""The commands with which a person looks after the service."""

from __future__ import annotations

import os
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Annotated

import typer

from ingestd.cli import output
from ingestd.cli.options import ConfigFile, Db, Output, catalogue, root_named, settings
from ingestd.errors import Refusal
from ingestd.text import human_size


def ack(
    paths: Annotated[
        list[str], typer.Argument(metavar="PATH...", help="Experiments: a path, ROOT/PATH, or an id.")
    ],
    note: Annotated[str | None, typer.Option(help="Why; it goes into the history.")] = None,
    config: ConfigFile = None,
    db: Db = None,
) -> None:
    """Silence a known case until it changes."""
    from ingestd.catalogue import outbox, queries, search

    with catalogue(settings(config, db)) as opened:
        for path in paths:
            row = opened.read(search.find, path)
            if row.verdict not in queries.TROUBLED:
                raise Refusal(f"{path} is {row.state}, so there is nothing to acknowledge")
            opened.write(outbox.acknowledge, row.id, note)
            output.line(f"{row.path} is acknowledged as {row.verdict}, until that changes.")


def confirm(
    root: Annotated[str, typer.Argument(metavar="ROOT")], config: ConfigFile = None, db: Db = None
) -> None:
    """Confirm that what vanished at once, or all of an offline root, is truly gone."""
    from ingestd.catalogue import absence

    with catalogue(settings(config, db)) as opened:
        count = opened.write(absence.confirm, root_named(opened, root))
    output.line(f"{count:,} experiments are marked missing. Any that comes back is checked again.")


def scrub(
    names: Annotated[
        list[str] | None, typer.Argument(metavar="[ROOT]...", help="Names or paths [default: all].")
    ] = None,
    older_than: Annotated[
        float, typer.Option(min=0, max=36500, metavar="DAYS", help="Skip what was read more lately.")
    ] = 0,
    config: ConfigFile = None,
    db: Db = None,
) -> None:
    """Record each file's SHA-256, or check it again. Exit 1 on damage."""
    from ingestd.catalogue import checksums, roots
    from ingestd.config import Root
    from ingestd.fixity.scrub import Scrubber

    chosen, now = settings(config, db), datetime.now(UTC)
    before, done, whole, failures = now - timedelta(days=older_than), 0, 0, []
    with catalogue(chosen) as opened, output.progress("Scrubbing") as progress:
        rows = [root_named(opened, name) for name in names] if names else opened.read(roots.all_of)
        total = sum(opened.read(checksums.bytes_due, row.id, before) for row in rows)

        def consumed(size: int) -> None:
            nonlocal done
            progress(done := done + size, total)

        for row in rows:
            if row.state == "offline" or not os.path.isdir(row.path):
                failures.append(f"{row.name}: is offline, and was left out")
                continue
            root = roots.Claimed(row.id, Root(path=Path(row.path), name=row.name, storage=row.storage))
            for result in Scrubber(opened, root, chosen, consumed).run(now, before):
                problem = result.error or (
                    "has changed since it was judged, and was left out" * result.changed
                )
                problem = problem or (
                    f"other bytes than at first in {', '.join(result.damaged)}" * bool(result.damaged)
                )
                failures += [f"{row.name}/{result.path}: {problem}"] if problem else []
                whole += not problem
    for failure in failures:
        output.line(failure)
    output.line(f"{whole:,} experiments intact, {len(failures):,} problems; {human_size(done)} read.")
    raise typer.Exit(bool(failures))


def test_alerts(config: ConfigFile = None, db: Db = None) -> None:
    """Send a message to each URL. Exit 1 if one does not take it."""
    from ingestd.alerts.messages import Message
    from ingestd.alerts.recipients import recipients

    if not (targets := recipients(settings(config, db))):
        raise Refusal("alerts.urls: is empty, so nobody would be alerted; add an Apprise URL")
    message = Message("success", "ingestd: test", f"Alerts from {os.uname().nodename} reach you here.")
    errors = {target.name: target.send(message) for target in targets.values()}
    for name, error in errors.items():
        output.line(f"{'failed' if error else 'ok':8}", name, f": {error}" if error else "")
    raise typer.Exit(any(errors.values()))


def check_config(
    file: Annotated[Path | None, typer.Argument(metavar="[FILE]", readable=False)] = None,
    config: ConfigFile = None,
    db: Db = None,
    out: Output = None,
) -> None:
    """Check the settings against this machine, and change nothing."""
    from ingestd.alerts.recipients import recipients
    from ingestd.catalogue.database import Catalogue
    from ingestd.ingest import leases

    chosen = settings(file or config, db, None, out)
    targets = recipients(chosen)
    with closing(Catalogue(chosen.catalogue.url)) as unopened:
        unopened.check_place()
        chosen, absent = leases.resolved(chosen, unopened)
    if absent:
        raise leases.absent_root(chosen, absent[0])
    output.line(f"catalogue  {unopened}")
    for root in chosen.roots:
        output.line(f"root       {root.name or root.path.name}: {root.path}", " (storage)" * root.storage)
    output.line(f"output     {chosen.convert.output or 'none, so jobs are queued and wait'}")
    output.line(
        f"alerts     {', '.join(target.name for target in targets.values()) or 'none, so nobody is told'}"
    )
    output.line(f"web page   {chosen.web.url or 'off'}")
    output.line("The settings are valid.")


def upgrade(config: ConfigFile = None, db: Db = None) -> None:
    """Create the catalogue, or bring it up to this release."""
    from ingestd.catalogue import schema

    with catalogue(settings(config, db), create=True) as opened:
        output.line(f"{opened} has schema {schema.HEAD}, the current one.")


def demo(
    folder: Annotated[
        Path | None, typer.Argument(metavar="[DIR]", help="An empty folder [default: a temporary one].")
    ] = None,
    serve: Annotated[
        bool | None, typer.Option(help="Keep the page up until Ctrl-C [default: on a terminal].")
    ] = None,
) -> None:
    """Run the daemon on small synthetic experiments, whole and damaged."""
    from ingestd.cli.demo import run_demo

    run_demo(folder, os.isatty(0) and os.isatty(1) if serve is None else serve)
