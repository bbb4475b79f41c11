"""The commands that read the catalogue."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable, Sequence
from enum import StrEnum
from itertools import chain
from typing import Annotated, Any

import typer

from ingestd.cli import output
from ingestd.cli.options import ConfigFile, Db, Json, RootName, catalogue, root_named, settings
from ingestd.errors import Refusal
from ingestd.text import human_size, manifest_line

Name = Annotated[str, typer.Argument(metavar="PATH", help="An experiment's path, ROOT/PATH, or id.")]


def status(json: Json = False, config: ConfigFile = None, db: Db = None) -> None:
    """Say whether anything is wrong."""
    from ingestd.catalogue import queries

    with catalogue(settings(config, db)) as opened:
        found = opened.read(queries.status)
    if json:
        return output.as_json(found)
    rows = [
        (
            r["name"],
            r["state"],
            r["mode"] if r["watched"] else "no",
            *r["experiments"].values(),
            human_size(r["size_bytes"]),
            r["path"],
        )
        for r in found["roots"]
    ]
    output.table(["root", "state", "watched", *found["experiments"], "size", "path"], rows)
    output.line()
    for root in found["roots"]:
        if root["reason"] or root["unreadable"]:
            output.line(f"{root['name']}: {root['reason'] or 'cannot list ' + root['unreadable']}")
        if root["is_empty"]:
            output.line(f"{root['name']}: has held no experiment since its first scan; is it mounted?")
        if root["state"] == "unwatched":
            output.line(f"  To retire it, run: ingestd confirm {root['name']}")
        if root["held"]:
            output.line(f"{root['held']:,} vanished at once; if rightly, run: ingestd confirm {root['name']}")
    for problem in found["problems"]:
        output.line(f"{problem['state']:9}", f"{problem['root']}/{problem['path']}")
        for finding in problem["findings"]:
            output.line(f"  {finding['code']}: {finding['message']}")
    if (rest := sum(found["unacknowledged"].values()) - len(found["problems"])) > 0:
        output.line(f"And {rest:,} more: ingestd sql 'SELECT * FROM open_problems'")
    output.line(
        "Jobs: ", ", ".join(f"{count:,} {state}" for state, count in found["jobs"].items() if count) or "none"
    )
    for reason in found["jobs_wait_for"]:
        output.line(f"  Waiting: {reason}")
    if any((made := found["outputs"]).values()):
        counts = (f"{made[state]:,} {state}" for state in ("intact", "damaged", "gone") if made[state])
        output.line("Outputs: ", ", ".join(counts))
    if made["outdated"]:
        output.line(f"  {made['outdated']:,} place or time their images wrongly; run: ingestd jobs reconvert")
    return output.line(f"Alerts not yet delivered: {found['alerts_waiting']:,}")


def show(path: Name, json: Json = False, config: ConfigFile = None, db: Db = None) -> None:
    """Show one experiment: verdict, findings, recordings, jobs and history."""
    from ingestd.catalogue import contents, queries, search

    with catalogue(settings(config, db)) as opened:
        id = opened.read(search.find, path).id
        found = opened.read(queries.experiment, id, None if json else 20) or {}
        recordings = opened.read(contents.load_recordings, id, None if json else 20)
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
        for name in ("instrument", "operator", "group_name", "objective", "wavelengths_nm", "waiting_for")
    }
    facts |= {"acquired": found["acquired_at"] and f"{found['acquired_at']:%Y-%m-%d %H:%M:%S} UTC"}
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
        output.line(f"{finding['severity']} ", f"{finding['code']}: {finding['path']}: {finding['message']}")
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
        (r.name, r.dimensions, r.dtype, r.voxel_x_um, ", ".join(c.name or "?" for c in r.channels))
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


def export(
    what: Annotated[
        Export, typer.Argument(help="OME-XML, a sha256sum manifest, or the recordings as CSV or JSON.")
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
    """Write metadata or checksums to stdout."""
    from ingestd.catalogue import bulk, contents, queries, search

    with catalogue(settings(config, db)) as opened:
        if paths:
            ids: Sequence[int] = [opened.read(search.find, path).id for path in paths]
        else:
            ids = opened.read(queries.ids_under, root and root_named(opened, root).name)
        if what is Export.OME_XML:
            from ingestd.convert import omexml
            from ingestd.formats import FORMATS

            images = [
                image
                for id in ids
                for format in [FORMATS[opened.read(queries.format_of, id)]]
                for recording in opened.read(contents.load_recordings, id)
                for image in format.reader.outlines(recording)
            ]
            sys.stdout.buffer.write(omexml.ome_xml(images))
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
