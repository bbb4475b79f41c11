"""`ingestd find`."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from datetime import datetime
from typing import Annotated, Any

import typer

from ingestd.cli import output
from ingestd.cli.options import ConfigFile, Db, Json, RootName, catalogue, root_named, settings
from ingestd.errors import Refusal
from ingestd.text import archived_words, human_size, shown_state, storable

_SHOWN, _MOST = 50, 10_000

Exactly = Annotated[str, typer.Option(metavar="NAME", help="Exactly this one.", show_default=False)]
Day = Annotated[
    datetime | None, typer.Option(formats=["%Y-%m-%d"], metavar="DAY", help="Such as 2025-01-31.")
]


def _refuse_unless_among(option: str, given: str, choices: Collection[str]) -> None:
    if given not in choices:
        raise Refusal(f"{option}: must be one of {', '.join(choices)}")


def find(
    words: Annotated[list[str] | None, typer.Argument(metavar="[WORD]...", help="All must be found.")] = None,
    root: RootName = None,
    state: Exactly = "",
    format: Exactly = "",
    instrument: Exactly = "",
    operator: Exactly = "",
    objective: Exactly = "",
    group: Exactly = "",
    wavelength: Annotated[int | None, typer.Option(metavar="NM", help="A laser line that was used.")] = None,
    since: Day = None,
    until: Day = None,
    z_stack: Annotated[bool, typer.Option("--z-stack", help="Only z-stacks.")] = False,
    time_series: Annotated[bool, typer.Option("--time-series", help="Only time series.")] = False,
    tiles: Annotated[bool, typer.Option("--tiles", help="Only tile scans.")] = False,
    sort: Annotated[
        str, typer.Option(metavar="COLUMN", help="With a minus, the greatest first.")
    ] = "-acquired",
    every_copy: Annotated[bool, typer.Option("--every-copy", help="List twins each by itself.")] = False,
    limit: Annotated[int, typer.Option(min=1, max=_MOST, help="At most so many.")] = _SHOWN,
    json: Json = False,
    config: ConfigFile = None,
    db: Db = None,
) -> None:
    """Find experiments by their paths, names, dyes, filters, laser lines and notes."""
    from ingestd.catalogue.read import archived, search
    from ingestd.formats import FORMATS
    from ingestd.model import State

    _refuse_unless_among("--sort", sort.removeprefix("-"), search.ORDERS)
    for option, given, choices in (("--state", state, list(State)), ("--format", format, FORMATS)):
        if given:
            _refuse_unless_among(option, given, choices)
    with catalogue(settings(config, db)) as opened:
        wanted = search.Filter(
            q=storable(" ".join(words or ())),
            root=root_named(opened, root).name if root else "",
            state=state,
            format=format,
            instrument=instrument,
            operator=operator,
            objective=objective,
            group=group,
            wavelength=str(wavelength or ""),
            since=since and since.date(),
            until=until and until.date(),
            z_stack=z_stack,
            time_series=time_series,
            tiles=tiles,
        )
        found = search.search(opened, wanted, 1, search.Arrangement(sort, not every_copy, limit))
        files = [] if json else opened.read(archived.matching, wanted, limit)
    if json:
        return output.as_json_list(found["experiments"])
    for row in found["experiments"]:
        output.paragraph(f"{row['root']}/{row['path']}", f"{shown_state(row):9}")
        facts = [
            row["acquired_at"] and f"{row['acquired_at']:%Y-%m-%d}",
            *(row["instrument"], row["operator"], row["dimensions"], human_size(row["size_bytes"])),
            *map(archived_words, row["archives"]),
            f"{row['copy_count']:,} copies" if row["copy_count"] > 1 and not every_copy else None,
        ]
        output.paragraph("; ".join(filter(None, facts)), " " * 9)
    more = "; --limit shows more" * (found["total"] > limit)
    output.line(f"{found['total']:,} found{more}.")
    if files:
        output.line("And these other files are in archives:")
    return print_archived(files)


def print_archived(files: Sequence[Mapping[str, Any]]) -> None:
    for file in files:
        output.paragraph(f"{file['root']}/{file['path']}", "archived ")
        output.paragraph(f"{human_size(file['size_bytes'])}; {archived_words(file)}", " " * 9)
