"""The commands that read the catalogue."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable, Sequence
from enum import StrEnum
from itertools import chain
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ingestd.cli import output
from ingestd.cli.options import ConfigFile, Db, Json, RootName, catalogue, root_named, settings
from ingestd.errors import Refusal
from ingestd.text import human_duration, human_size, manifest_line, placed

if TYPE_CHECKING:
    from ingestd.model import Channel

Name = Annotated[str, typer.Argument(metavar="PATH", help="An experiment's path, ROOT/PATH, or id.")]


def show(path: Name, json: Json = False, config: ConfigFile = None, db: Db = None) -> None:
    """Show one experiment: verdict, findings, recordings, jobs and history."""
    from ingestd.catalogue import naming, queries
    from ingestd.catalogue import recordings as stored

    with catalogue(settings(config, db)) as opened:
        id = opened.read(naming.find, path).id
        found = opened.read(queries.experiment, id, None if json else 20) or {}
        recordings = opened.read(stored.of_experiment, id, None if json else 20)
    if json:
        return output.as_json(found | {"recordings": [recording.as_data() for recording in recordings]})
    output.line(f"{found['state']:9}", os.path.normpath(f"{found['root_path']}/{found['path']}"))
    counts = found["counts"]
    facts = {
        "id": id,
        "format": found["format"],
        "size": f"{human_size(found['size_bytes'])}, {counts['files']:,} file(s)",
    }
    facts |= {
        name.replace("_", " "): found[name]
        for name in (
            "instrument",
            "serial_number",
            "operator",
            "group_name",
            "objective",
            "wavelengths_nm",
            "waiting_for",
        )
    }
    facts |= {"acquired": found["acquired_at"] and f"{found['acquired_at']:%Y-%m-%d %H:%M:%S} UTC"}
    facts |= {"duration": found["duration_s"] and human_duration(found["duration_s"])}
    facts |= {name: getattr(item, name) for item in recordings[:1] for name in ("description", "notes")}
    if found["state"] not in ("arriving", "missing"):
        facts["checked"] = "every byte" if found["basis"] == "every_byte" else "only the structure so far"
    facts |= {"acknowledged": found["acknowledged_at"] and (found["acknowledgement"] or "yes")}
    facts |= {"acquisition": found["acquisition_id"], "whole copy": found["whole_copy"]}
    if safe := found["safe_copy"]:
        age = f"as of the scan of {safe['scanned_at']:%Y-%m-%d %H:%M} UTC"
        facts["safe to delete"] = f"yes, {age}: a copy is at {safe['copy_root']}/{safe['copy_path']}"
    elif found["not_safe_because"]:
        facts["safe to delete"] = f"no: {found['not_safe_because']}"
    for name, value in facts.items():
        if value:
            output.line(f"  {name:16}{value}")
    for finding in found["findings"]:
        output.line(
            f"{finding['severity']} ", f"{finding['code']}: {placed(finding['path'], finding['message'])}"
        )
        if finding["severity"] != "note":
            output.line(f"  What to do: {finding['advice']}")
    content = {True: "the same", False: "other", None: "not compared yet"}
    _section(
        ["twin", "state", "content", "path"],
        [
            (
                x["id"],
                x["state"],
                content[x["same_content"]],
                os.path.normpath(f"{x['root_path']}/{x['path']}"),
            )
            for x in found["twins"]
        ],
    )
    if found["twin_count"] > len(found["twins"]):
        output.line(f"And {found['twin_count'] - len(found['twins']):,} more; --json lists them all.")
    described = [
        (
            f"{r.name} ({r.position_name})" if r.position_name else r.name,
            r.dimensions,
            r.dtype,
            r.voxel_x_um,
            ", ".join(map(_channel_name, r.channels)),
        )
        for r in recordings
    ]
    _section(["recording", "size", "type", "pixel µm", "channels"], described)
    if counts["recordings"] > len(recordings):
        output.line(f"And {counts['recordings'] - len(recordings):,} more; --json lists them all.")
    _section(
        ["job", "state", "attempts", "result"],
        [
            (j["id"], j["state"], j["attempts"], j["waiting_for"] or j["error"] or j["output_path"])
            for j in found["jobs"]
        ],
    )
    for made in found["outputs"]:
        output.line()
        remarks = [made["format"], made["state"], *([made["layout"]] * (made["layout"] != "current"))]
        output.line(f"{made['path']} ({', '.join(remarks)})")
        for image in made["images"]:
            output.line(f"  {image['path']}  {image['name']}")
        if made["image_count"] > len(made["images"]):
            output.line(f"  And {made['image_count'] - len(made['images']):,} more; --json lists them all.")
    return _section(["when (UTC)", "what", "detail"], [list(entry.values()) for entry in found["history"]])


def _channel_name(channel: Channel) -> str:
    name = channel.label or channel.name or "?"
    return f"{name} ({channel.dye})" if channel.dye else name


def _section(names: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    if rows:
        output.line()
        output.table(names, rows)


class Layout(StrEnum):
    TABLE = "table"
    CSV = "csv"
    JSON = "json"


def _print(layout: str, names: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    if layout == Layout.JSON:
        # A join can give two columns one name, and an object would keep only the last.
        keys = [
            name if name not in names[:index] else f"{name}_{index + 1}" for index, name in enumerate(names)
        ]
        output.as_json_list(dict(zip(keys, row, strict=True)) for row in rows)
    else:
        (output.as_csv if layout == Layout.CSV else output.table)(names, rows)


def sql(
    query: Annotated[str, typer.Argument(metavar="QUERY", help="One SELECT, or - to read it from stdin.")],
    layout: Annotated[Layout, typer.Option("--format", help="How to print the rows.")] = Layout.TABLE,
    csv: Annotated[bool, typer.Option("--csv", help="Print CSV.")] = False,
    json: Json = False,
    config: ConfigFile = None,
    db: Db = None,
) -> None:
    """Run a query, read-only."""
    from ingestd.catalogue import adhoc

    with (
        catalogue(settings(config, db)) as opened,
        adhoc.run(opened, sys.stdin.read() if query == "-" else query) as answer,
    ):
        _print(Layout.JSON if json else Layout.CSV if csv else layout, *answer)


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
    from ingestd.catalogue import bulk, naming, queries
    from ingestd.catalogue import recordings as stored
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
        if paths:
            ids: Sequence[int] = [opened.read(naming.find, path).id for path in paths]
        else:
            ids = opened.read(queries.ids_under, root and root_named(opened, root).name)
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
        raise Refusal(
            f"the manifest lacks {unhashed:,} files that are broken or not yet read; run `ingestd scrub`"
        )
