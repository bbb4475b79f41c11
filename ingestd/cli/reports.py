"""`ingestd sql` and `ingestd export`."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Sequence
from enum import StrEnum
from itertools import chain
from typing import Annotated, Any

import typer

from ingestd.cli import output
from ingestd.cli.options import ConfigFile, Db, Json, RootName, catalogue, root_named, settings
from ingestd.errors import Refusal
from ingestd.text import manifest_line


class Presentation(StrEnum):
    TABLE = "table"
    CSV = "csv"
    JSON = "json"


def _print(layout: str, names: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    if layout == Presentation.JSON:
        # A join can give two columns one name, and an object would keep only the last.
        keys = [
            name if name not in names[:index] else f"{name}_{index + 1}" for index, name in enumerate(names)
        ]
        output.as_json_list(dict(zip(keys, row, strict=True)) for row in rows)
    else:
        (output.as_csv if layout == Presentation.CSV else output.table)(names, rows)


def sql(
    query: Annotated[str, typer.Argument(metavar="QUERY", help="One SELECT, or - to read it from stdin.")],
    layout: Annotated[
        Presentation, typer.Option("--format", help="How to print the rows.")
    ] = Presentation.TABLE,
    csv: Annotated[bool, typer.Option("--csv", help="Print CSV.")] = False,
    json: Json = False,
    config: ConfigFile = None,
    db: Db = None,
) -> None:
    """Run a query, read-only."""
    from ingestd.catalogue.read import adhoc

    with (
        catalogue(settings(config, db)) as opened,
        adhoc.run(opened, sys.stdin.read() if query == "-" else query) as answer,
    ):
        _print(Presentation.JSON if json else Presentation.CSV if csv else layout, *answer)


class Export(StrEnum):
    OME_XML = "ome-xml"
    MANIFEST = "manifest"
    CSV = "csv"
    JSON = "json"
    METHODS = "methods"
    USAGE = "usage"


def export(
    what: Annotated[
        Export,
        typer.Argument(help="OME-XML, a sha256sum manifest, recordings as CSV or JSON, methods, or usage."),
    ],
    paths: Annotated[
        list[str] | None, typer.Argument(metavar="[PATH]...", help="Experiments [default: all].")
    ] = None,
    root: RootName = None,
    relative: Annotated[
        bool, typer.Option("--relative", help="In a manifest, give paths below the root.")
    ] = False,
    config: ConfigFile = None,
    db: Db = None,
) -> None:
    """Write metadata, checksums or a report to stdout."""
    from ingestd.catalogue.db import bulk
    from ingestd.catalogue.read import attention, naming, queries
    from ingestd.catalogue.store import recordings as stored
    from ingestd.model import Use
    from ingestd.reports import methods, usage

    if what is Export.METHODS and not paths:
        raise Refusal("name the experiment to describe")
    if what is Export.USAGE and (paths or root):
        raise Refusal("usage is of the whole catalogue; name no experiment or root")
    with catalogue(settings(config, db)) as opened:
        if what is Export.USAGE:
            output.as_csv(Use._fields, usage.in_order(opened.read(queries.usage)))
            return
        named = root_named(opened, root) if root else None
        if paths:
            ids: Sequence[int] = [opened.read(naming.find, path, named and named.id).id for path in paths]
        else:
            ids = opened.read(queries.ids_under, named and named.name)
        if what is Export.OME_XML:
            from ingestd.convert import omexml
            from ingestd.formats import FORMATS

            images = [
                image
                for id in ids
                for format in [FORMATS[opened.read(queries.format_of, id)]]
                for recording in opened.read(stored.of_experiment, id)
                for image in format.reader.outlines(recording)
            ]
            sys.stdout.buffer.write(omexml.ome_xml(images))
        elif what is Export.METHODS:
            for path, id in zip(paths or (), ids, strict=True):
                if not (words := methods.of_experiment(opened, id)):
                    raise Refusal(f"nothing is known of how {path} was imaged")
                output.line(words)  # unwrapped, to be pasted
        elif what is Export.MANIFEST:
            if count := opened.read(attention.troubled, named and [named.name], ids if paths else ()):
                said = f"no lost file is listed; broken, suspect or missing: {count:,}"
                typer.echo(f"ingestd: {said}; see `ingestd status`", err=True)
            _manifest(
                chain.from_iterable(opened.read(queries.manifest_rows, part) for part in bulk.slices(ids)),
                relative,
            )
        else:
            rows = chain.from_iterable(opened.read(queries.recording_rows, part) for part in bulk.slices(ids))
            _print(what, queries.RECORDING_COLUMNS, rows)


def _manifest(files: Iterable[tuple[str, str, str | None]], relative: bool) -> None:
    unhashed = 0
    for root, path, digest in files:
        if digest:
            sys.stdout.buffer.write(manifest_line(digest, path if relative else f"{root}/{path}"))
        unhashed += not digest
    if unhashed:
        raise Refusal(f"the manifest lacks {unhashed:,} files; unless they are broken, run `ingestd scrub`")
