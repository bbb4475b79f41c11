"""The commands that fill the catalogue and drain its queue."""

from __future__ import annotations

from contextlib import closing, suppress
from typing import Annotated

import typer

from ingestd.cli import output
from ingestd.cli.options import ConfigFile, Db, Folders, Output, answer_signals_early, settings


def run(folders: Folders = None, config: ConfigFile = None, db: Db = None, out: Output = None) -> None:
    """Run the daemon. Folders and defaults are enough."""
    answer_signals_early()
    from ingestd.config import origin
    from ingestd.daemon import Daemon
    from ingestd.system import logs

    logs.configure()
    Daemon(lambda: settings(config, db, folders, out), origin(config, folders)).run()


def scan(
    folders: Folders = None,
    recheck: Annotated[bool, typer.Option("--recheck", help="Read unchanged data again too.")] = False,
    config: ConfigFile = None,
    db: Db = None,
    out: Output = None,
) -> None:
    """Catalogue what is there now, judging at once, and exit."""
    from ingestd.alerts.recipients import recipients
    from ingestd.alerts.sender import send_once
    from ingestd.catalogue import CatalogueError
    from ingestd.catalogue.db.database import Catalogue
    from ingestd.catalogue.read import attention
    from ingestd.catalogue.store import roots
    from ingestd.config import origin
    from ingestd.ingest import leases, once
    from ingestd.ingest.profiler import Profiler
    from ingestd.ingest.recorder import RootRecorder
    from ingestd.system import logs

    logs.configure()
    chosen = settings(config, db, folders, out)
    targets = recipients(chosen)
    with closing(Catalogue(chosen.catalogue.url)) as catalogue:
        chosen, claimed = leases.claim(chosen, catalogue, origin(config, folders))
        keeper = leases.Leases(catalogue, [root.id for root in claimed])
        keeper.start()
        catalogue.patience_s = 60
        try:
            with output.progress("Scanning") as progress:
                judged = once.scan(
                    [RootRecorder(catalogue, root, chosen, patient=False) for root in claimed],
                    recheck,
                    progress,
                )
            send_once(catalogue, claimed, chosen, targets)
            Profiler(catalogue).finish()
        finally:
            keeper.stop()
            catalogue.patience_s = 0
            with suppress(CatalogueError):
                catalogue.write(roots.release)
        names = {root.settings.name for root in claimed}
        for root in catalogue.read(attention.health)["roots"]:
            if root["name"] in names:
                counts = ", ".join(f"{count:,} {state}" for state, count in root["shown"].items() if count)
                output.line(
                    f"{root['name']}: {counts or 'no experiments'}",
                    *([f"; offline: {root['reason']}"] * bool(root["reason"])),
                )
        output.line(f"{judged.total():,} new or changed; the catalogue is {catalogue}")


def work(
    drain: Annotated[bool, typer.Option("--drain", help="Exit when no job is left.")] = False,
    config: ConfigFile = None,
    db: Db = None,
    out: Output = None,
) -> None:
    """Run queued jobs, on this or another host."""
    answer_signals_early()
    from ingestd import daemon
    from ingestd.system import logs

    logs.configure()
    if (ended := daemon.work(lambda: settings(config, db, None, out), drain)) is not None:
        output.line(
            f"{ended['done']:,} jobs done, {ended['failed']:,} failed, {ended['queued']:,} attempts put back"
        )
