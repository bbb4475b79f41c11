"""The command line. Each command imports what it needs, so that `--help` and `check` start quickly."""

from __future__ import annotations

import io
import os
import sys
from collections.abc import Callable
from contextlib import suppress

import typer

from ingestd import __version__
from ingestd.cli import admin, finding, jobs, reports, service, show, standalone, status, transfer, wiping
from ingestd.errors import Refusal
from ingestd.system import memory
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


def _add(group: typer.Typer, *commands: Callable[..., None], **named: Callable[..., None]) -> typer.Typer:
    for command in commands:
        group.command()(command)
    for name, command in named.items():
        group.command(name)(command)
    return group


_add(app, service.run, service.scan, standalone.check, standalone.convert, service.work)
_add(app, status.status, finding.find, show.show, reports.sql, wiping.safe_to_delete, reports.export)
_add(app, transfer.copy, transfer.repair, transfer.archived)
_add(app, admin.ack, admin.accept, admin.confirm, admin.scrub, admin.demo)
_jobs = _add(
    _group("List, retry and cancel jobs."),
    jobs.log,
    jobs.retry,
    jobs.reconvert,
    jobs.cancel,
    list=jobs.list_jobs,
)
app.add_typer(_jobs, name="jobs")
app.add_typer(_add(_group("Try the alert URLs."), test=admin.test_alerts), name="alerts")
app.add_typer(_add(_group("Check the settings."), check=admin.check_config), name="config")
app.add_typer(_add(_group("Maintain the catalogue."), admin.upgrade, admin.copy), name="db")


def execute(arguments: list[str]) -> int:
    if arguments[:1] == ["jobs"] and all(
        word.startswith("-") and word != "--help" for word in arguments[1:2]
    ):
        arguments = ["jobs", "list", *arguments[1:]]
    try:
        app(arguments, prog_name="ingestd")
    except Refusal as refusal:
        print(f"ingestd: {one_line(refusal)}", file=sys.stderr)
        return 2
    except SystemExit as stop:
        return int(stop.code or 0)
    return 0


_FOR_THE_FIRST_WORKER = {
    **dict.fromkeys(("check", "convert", "scan"), ("ingestd.ingest.tasks", "ingestd.formats.lsm.reader")),
    "copy": ("ingestd.fixity.bundles", "ingestd.transfer.courier"),
    "scrub": ("ingestd.fixity.files", "ingestd.formats.sweep"),
}


def main() -> None:
    memory.collect_seldom()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name must print in any locale
    if modules := _FOR_THE_FIRST_WORKER.get("".join(sys.argv[1:2])):
        from ingestd.system.workers import warm_up

        warm_up(*modules)
    code = execute(sys.argv[1:])
    with suppress(BrokenPipeError):
        sys.stdout.flush()
        sys.stderr.flush()
    # A thread can be stuck for good on a hung share, and an ordinary exit would wait for it.
    os._exit(code)
