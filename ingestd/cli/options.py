"""The options that several commands share, and what they open."""

from __future__ import annotations

import os
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ingestd.errors import Refusal

if TYPE_CHECKING:
    from ingestd.catalogue.db.database import Catalogue
    from ingestd.config import Config
    from ingestd.lifecycle.facts import Root

ConfigFile = Annotated[
    Path | None,
    typer.Option(
        "--config",
        envvar="INGESTD_CONFIG",
        metavar="FILE",
        help="Settings [default: /etc/ingestd/config.toml].",
    ),
]
Db = Annotated[
    str | None, typer.Option("--db", metavar="URL", help="The catalogue: a URL, or a SQLite file.")
]
Output = Annotated[Path | None, typer.Option("--output", metavar="DIR", help="Where converted stores go.")]
Folders = Annotated[
    list[Path] | None,
    typer.Argument(metavar="[DIR]...", help="Instead of the config's roots.", readable=False),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
RootName = Annotated[str | None, typer.Option("--root", metavar="NAME", help="Only this root.")]


def answer_signals_early() -> None:
    """The imports take a second, and a stop or a reload in that time is no failure."""
    signal.signal(signal.SIGTERM, lambda *_: os._exit(0))
    signal.signal(signal.SIGHUP, signal.SIG_IGN)


def settings(
    file: Path | None, db: str | None, folders: Sequence[Path] | None = None, output: Path | None = None
) -> Config:
    from ingestd import config

    if file is None and config.is_out_of_reach():
        print(
            f"ingestd: this user may not read {config.SYSTEM_CONFIG}, so it does not count", file=sys.stderr
        )
    return config.load(file, folders or (), db, output)


@contextmanager
def catalogue(config: Config, create: bool = False) -> Iterator[Catalogue]:
    from ingestd.catalogue.db.database import Catalogue
    from ingestd.system import logs

    logs.configure()
    with closing(Catalogue(config.catalogue.url).open(create)) as opened:
        yield opened


def root_named(opened: Catalogue, name: str) -> Root:
    from ingestd.catalogue.store import roots

    rows = opened.read(roots.all_of)
    if row := next(
        (row for row in rows if name == row.name or Path(name).absolute() == Path(row.path)), None
    ):
        return row
    raise Refusal(
        f"there is no root named {name}; there are: {', '.join(row.name for row in rows) or 'none'}"
    )
