"""`ingestd jobs`."""

from __future__ import annotations

from datetime import UTC, datetime
from enum import StrEnum
from functools import partial
from typing import Annotated

import typer

from ingestd.cli import output
from ingestd.cli.options import ConfigFile, Db, Json, catalogue, settings
from ingestd.errors import Refusal

_SHOWN = 100

JobState = StrEnum("JobState", "queued running done failed cancelled")


def list_jobs(
    state: Annotated[list[JobState] | None, typer.Option(help="Only jobs in this state.")] = None,
    limit: Annotated[
        int | None,
        typer.Option(min=1, max=2**62, help=f"At most so many [default: {_SHOWN}; all with --json]."),
    ] = None,
    json: Json = False,
    config: ConfigFile = None,
    db: Db = None,
) -> None:
    """List jobs, the newest first."""
    from ingestd.catalogue.store import queue
    from ingestd.lifecycle.facts import SCRUB

    with catalogue(settings(config, db)) as opened:
        rows = opened.read(
            queue.listing, [item.value for item in state or ()], limit or (None if json else _SHOWN)
        )
    if json:
        output.as_json_list(rows)
        return
    output.line(f"{'job':>6}  {'state':10}{'attempts':10}experiment")
    for row in rows:
        output.paragraph(f"{row.root}/{row.path}", f"{row.id:6}  {row.state:10}{row.attempts:<10}")
        kind = "a full read" if row.kind == SCRUB else None
        if result := ": ".join(filter(None, [kind, row.waiting_for or row.error or row.output_path])):
            output.paragraph(result, " " * 8)
    if len(rows) == _SHOWN and not limit:
        output.line(f"These are the newest {_SHOWN}; --limit shows more.")


def log(
    id: Annotated[int, typer.Argument(min=1, max=2**62)], config: ConfigFile = None, db: Db = None
) -> None:
    """Print what a job's last attempt said."""
    from ingestd.catalogue.store import queue

    with catalogue(settings(config, db)) as opened:
        lines = opened.read(queue.said, id)
    if lines is None:
        raise Refusal(f"there is no job {id}; `ingestd jobs list` shows them")
    for text in lines:
        output.line(text)


def retry(
    ids: Annotated[list[int] | None, typer.Argument(metavar="[ID]...")] = None,
    failed: Annotated[bool, typer.Option("--failed", help="All jobs that failed for good.")] = False,
    priority: Annotated[
        int | None, typer.Option(min=-1000, max=1000, help="A higher one runs sooner.")
    ] = None,
    config: ConfigFile = None,
    db: Db = None,
) -> None:
    """Queue jobs again, with a fresh count of attempts."""
    from ingestd.catalogue.store import queue

    if not ids and not failed:
        raise Refusal("name the jobs to retry, or pass --failed")
    with catalogue(settings(config, db)) as opened:
        for id in ids or ():
            opened.write(queue.retry, id, priority)
            output.line(f"Job {id} is queued.")
        for id in opened.read(queue.failed_and_current) if failed else ():
            try:
                opened.write(queue.retry, id, priority)
                output.line(f"Job {id} is queued.")
            except Refusal as refusal:
                output.line(f"Job {id} stays as it is: {refusal}.")


def reconvert(
    paths: Annotated[
        list[str] | None, typer.Argument(metavar="[PATH]...", help="Experiments [default: all].")
    ] = None,
    config: ConfigFile = None,
    db: Db = None,
) -> None:
    """Convert outdated stores again, as new versions. The old ones stay as they are."""
    from ingestd.catalogue.read import naming
    from ingestd.catalogue.store import outputs
    from ingestd.lifecycle.facts import Context, Layout
    from ingestd.lifecycle.work.outputs import converted_again

    chosen, queued = settings(config, db), 0
    with catalogue(chosen) as opened:
        ids = [opened.read(naming.find, path).id for path in paths or ()]
        for store in opened.read(outputs.outdated, ids):
            context = Context(datetime.now(UTC), chosen)
            decision = opened.write(
                outputs.decide, store, partial(converted_again, context=context), context.now
            )
            if decision is None or decision.source:
                queued += 1
            elif decision.output.layout is Layout.SUPERSEDED:
                output.line(f"{store.path} shows an older version, and stays as it is.")
            else:
                output.line(f"{store.path} has no whole source, and stays as it is.")
    output.line(f"{queued:,} stores will be converted again.")


def cancel(
    ids: Annotated[list[int], typer.Argument(metavar="ID...")], config: ConfigFile = None, db: Db = None
) -> None:
    """Cancel jobs. One that is running is stopped, and leaves nothing behind."""
    from ingestd.catalogue.store import queue

    with catalogue(settings(config, db)) as opened:
        for id in ids:
            opened.write(queue.cancel, id)
            output.line(f"Job {id} is cancelled.")
