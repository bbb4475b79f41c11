"""The command line. Each command imports what it needs, so that `--help` and `check` start quickly."""

from __future__ import annotations

import os
import sys

import typer

from ingestd import __version__
from ingestd.cli import admin, direct, jobs, reports, service
from ingestd.errors import Refusal
from ingestd.text import one_line


def _group(help: str) -> typer.Typer:
    return typer.Typer(
        help=help,
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
    )


app = _group("Watch microscope folders; catalogue, verify and convert what arrives in them.")


@app.callback(invoke_without_command=True)
def _version(version: bool = typer.Option(False, "--version", help="Print the version.")) -> None:
    if version:
        print(f"ingestd {__version__}")


for _command in (
    *(service.run, service.scan, direct.check, direct.convert, service.work),
    *(reports.status, reports.show, reports.sql, reports.safe_to_delete, reports.export),
    *(admin.ack, admin.confirm, admin.scrub, admin.demo),
):
    app.command()(_command)

for _name, _help, _commands in (
    (
        "jobs",
        "List, retry and cancel conversion jobs.",
        {"list": jobs.list_jobs, "log": jobs.log, "retry": jobs.retry, "cancel": jobs.cancel},
    ),
    ("alerts", "Try the alert URLs.", {"test": admin.test_alerts}),
    ("config", "Check the settings.", {"check": admin.check_config}),
    ("db", "Maintain the catalogue.", {"upgrade": admin.upgrade}),
):
    _subgroup = _group(_help)
    for _word, _function in _commands.items():
        _subgroup.command(_word)(_function)
    app.add_typer(_subgroup, name=_name)


def main() -> None:
    arguments = sys.argv[1:]
    if arguments[:1] == ["jobs"] and all(
        word.startswith("-") and word != "--help" for word in arguments[1:2]
    ):
        arguments.insert(1, "list")
    code: int | str | None = 0
    try:
        app(arguments, prog_name="ingestd")
    except Refusal as refusal:
        print(f"ingestd: {one_line(refusal)}", file=sys.stderr)
        code = 2
    except SystemExit as stop:
        code = stop.code
    try:
        sys.stdout.flush()
        sys.stderr.flush()
    except BrokenPipeError:
        pass
    # A thread can be stuck for good on a hung share, and an ordinary exit would wait for it.
    os._exit(code if isinstance(code, int) else int(code is not None))
