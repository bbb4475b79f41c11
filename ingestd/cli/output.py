"""Results on stdout, as a table, CSV or JSON; progress on stderr, if that is a terminal."""

from __future__ import annotations

import json
import os
import shutil
import sys
import textwrap
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from typing import Any

import typer

from ingestd.reports import spreadsheet
from ingestd.text import jsonable, one_line

_COLOURS = dict.fromkeys(("ok", "done", "online"), "green") | dict.fromkeys(("suspect", "warning"), "yellow")
_COLOURS |= dict.fromkeys(("broken", "missing", "error", "failed", "offline"), "red") | {"arriving": "cyan"}


def line(*parts: object) -> None:
    """Print one line, in which a word that names a state gets its colour."""
    typer.echo("".join(_coloured(one_line(part)) for part in parts))


def paragraph(text: object, lead: str = "") -> None:
    """Wrapped to the terminal, under its own first word. A program that reads it gets one line."""
    lead, lines = one_line(lead), [one_line(text)]
    if sys.stdout.isatty() or "COLUMNS" in os.environ:
        width = max(30, shutil.get_terminal_size().columns - _width(lead))
        lines = textwrap.wrap(lines[0], width, break_on_hyphens=False) or lines
    for number, part in enumerate(lines):
        line(" " * _width(lead) if number else lead, part)


def _coloured(text: str) -> str:
    return typer.style(text, fg=_COLOURS[text.strip()]) if text.strip() in _COLOURS else text


def _cell(value: Any) -> str:
    if isinstance(value, datetime):
        return f"{value:%Y-%m-%d %H:%M:%S}"
    if isinstance(value, dict | list):
        return json.dumps(value)
    return "" if value is None else f"{value:.10g}" if isinstance(value, float) else one_line(value)


def _width(text: str) -> int:
    return (
        len(text)
        if text.isascii()
        else sum(1 + (unicodedata.east_asian_width(letter) in "WF") for letter in text)
    )


def table(names: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    cells = [[_cell(value) for value in row] for row in (names, *rows)]
    widths = [min(max(map(_width, column)), 100) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    for row in cells:
        padded = [
            text + " " * max(0, width - _width(text)) + "  " for text, width in zip(row, widths, strict=True)
        ]
        line(*padded[:-1], *row[-1:])


def as_csv(names: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    spreadsheet.write(sys.stdout, names, rows)


def as_json(value: Any) -> None:
    print(json.dumps(jsonable(value), indent=2))


def as_json_list(items: Iterable[Any]) -> None:
    """An item a line, as they come."""
    separator = "[\n"
    for item in items:
        sys.stdout.write(separator + json.dumps(jsonable(item)))
        separator = ",\n"
    print("[]" if separator == "[\n" else "\n]")


@contextmanager
def progress(what: str) -> Iterator[Callable[[int, int], None]]:
    """Gives a function to call with what is done and what there is in all."""
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(what, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total or None)
