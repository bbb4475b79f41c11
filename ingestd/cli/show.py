"""`ingestd show`."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ingestd.cli import output
from ingestd.cli.finding import print_archived
from ingestd.cli.options import ConfigFile, Db, Json, catalogue, settings
from ingestd.text import (
    archived_words,
    human_duration,
    human_size,
    placed,
    rounded,
    shown_history,
    shown_state,
)

if TYPE_CHECKING:
    from ingestd.model import Channel, Recording

Data = dict[str, Any]
Name = Annotated[str, typer.Argument(metavar="PATH", help="An experiment's path, ROOT/PATH, or id.")]

_SHOWN = 20
_AS_STORED = ("instrument", "serial_number", "operator", "group_name", "objective", "wavelengths_nm")
_CONTENT = {True: "the same", False: "other", None: "not compared yet"}


def show(path: Name, json: Json = False, config: ConfigFile = None, db: Db = None) -> None:
    """Show one experiment: verdict, findings, recordings, jobs and history."""
    from ingestd.catalogue.read import archived, naming, queries
    from ingestd.catalogue.store import recordings as stored

    with catalogue(settings(config, db)) as opened:
        try:
            id = opened.read(naming.find, path).id
        except naming.Unknown:
            places = opened.read(naming.places, path)
            files = [
                one for root, below in places for one in opened.read(archived.at, root.id, below, _SHOWN)
            ]
            if not files:
                raise
            (output.as_json_list if json else print_archived)(files)
            return
        found = opened.read(queries.experiment, id, None if json else _SHOWN) or {}
        recordings = opened.read(stored.of_experiment, id, None if json else _SHOWN)
    if json:
        output.as_json(found | {"recordings": [recording.as_data() for recording in recordings]})
        return
    output.paragraph(_place(found), f"{shown_state(found):9}")
    for name, value in _facts(found, recordings).items():
        if value:
            output.paragraph(value, f"  {name:16}")
    _findings([] if found["wiped"] else found["findings"])
    _other_incidents(found["incidents"])
    _twins(found)
    _recordings(recordings, found["counts"]["recordings"])
    _conversions(found)
    _heading("History (UTC)", found["history"])
    for entry in shown_history(found):
        words = ": ".join(filter(None, (entry["kind"], entry["detail"])))
        output.paragraph(words, f"  {entry['happened_at']:%Y-%m-%d %H:%M:%S}  ")


def _place(copy: Data) -> str:
    return os.path.normpath(f"{copy['root_path']}/{copy['path']}")


def _heading(words: str, rows: Sequence[object]) -> None:
    if rows:
        output.line()
        output.line(words)


def _rest(shown: Sequence[object], total: int) -> None:
    if total > len(shown):
        output.line(f"  And {total - len(shown):,} more; --json lists them all.")


def _facts(found: Data, recordings: Sequence[Recording]) -> Data:
    size = f"{human_size(found['size_bytes'])}, {found['counts']['files']:,} file(s)"
    facts = {"id": found["id"], "format": found["format"], "size": size}
    facts |= {name.replace("_", " "): found[name] for name in (*_AS_STORED, "waiting_for")}
    facts |= {"acquired": found["acquired_at"] and f"{found['acquired_at']:%Y-%m-%d %H:%M:%S} UTC"}
    facts |= {"duration": found["duration_s"] and human_duration(found["duration_s"])}
    facts |= {name: getattr(item, name) for item in recordings[:1] for name in ("description", "notes")}
    if found["state"] not in ("arriving", "missing"):
        facts["checked"] = "every byte" if found["basis"] == "every_byte" else "only the structure so far"
    # Where a wiped experiment was kept then is history. "whole copy" says where it is today.
    if found["acknowledged_at"] and found["excuse"] not in ("wiped", "kept", "archived"):
        facts["acknowledged"] = found["acknowledgement"] or "yes"
    facts |= {"acquisition": found["acquisition_id"], "whole copy": found["whole_copy"]}
    facts |= {
        "intact store": found["intact_store"],
        "archive": "; ".join(map(archived_words, found["archives"])),
    }
    if safe := found["safe_copy"]:
        age = f"as of the scan of {safe['scanned_at']:%Y-%m-%d %H:%M} UTC"
        facts["safe to delete"] = f"yes, {age}: a copy is at {safe['copy_root']}/{safe['copy_path']}"
    elif found["not_safe_because"]:
        facts["safe to delete"] = f"no: {found['not_safe_because']}"
    return facts


def _findings(findings: Sequence[Data]) -> None:
    for one in findings:
        output.paragraph(f"{one['code']}: {placed(one['path'], one['message'])}", f"{one['severity']} ")
        if one["severity"] != "note":
            output.paragraph(f"What to do: {one['advice']}", "  ")


def _other_incidents(incidents: Sequence[Data]) -> None:
    """Those that are no findings, such as a lost signal."""
    for one in (one for one in incidents if one["kind"] not in ("broken", "suspect")):
        remark = " (acknowledged)" * bool(one["acknowledged_at"])
        output.paragraph(
            f"since {one['opened_at']:%Y-%m-%d %H:%M} UTC: {one['cause']}{remark}", f"{one['kind']} "
        )


def _twins(found: Data) -> None:
    there, gone = ([twin for twin in found["twins"] if twin["exists"] is wanted] for wanted in (True, False))
    _heading("Its twins", there)
    for twin in there:
        output.paragraph(_place(twin), f"  {twin['state']:9}")
        output.line(" " * 11, f"id {twin['id']}; its content is {_CONTENT[twin['same_content']]}")
    _heading("Copies that are gone", gone)
    for twin in gone:
        output.paragraph(_place(twin), f"  {shown_state(twin):9}")
        output.paragraph(f"id {twin['id']}" + (f"; {twin['note']}" if twin["note"] else ""), " " * 11)
    _rest(found["twins"], found["twin_count"])


def _channel_name(channel: Channel) -> str:
    name = channel.label or channel.name or "?"
    return f"{name} ({channel.dye})" if channel.dye else name


def _recordings(recordings: Sequence[Recording], total: int) -> None:
    _heading("Recordings", recordings)
    for item in recordings:
        output.paragraph(f"{item.name} ({item.position_name})" if item.position_name else item.name, "  ")
        names = ", ".join(map(_channel_name, item.channels))
        facts = (
            *(item.dimensions, item.dtype, item.voxel_x_um and f"{rounded(item.voxel_x_um)} µm a pixel"),
            names and f"channel{'s' * (len(item.channels) > 1)} {names}",
        )
        output.paragraph("; ".join(str(fact) for fact in facts if fact), "    ")
    _rest(recordings, total)


def _conversions(found: Data) -> None:
    _heading("Jobs", found["jobs"])
    for job in found["jobs"]:
        result = job["waiting_for"] or job["error"] or job["output_path"]
        words = f"{job['state']}, {job['attempts']} attempt(s)" + (f": {result}" if result else "")
        output.paragraph(words, f"  {job['id']}  ")
    for made in found["outputs"]:
        output.line()
        remarks = [made["format"], made["state"], *([made["layout"]] * (made["layout"] != "current"))]
        output.paragraph(f"{made['path']} ({', '.join(remarks)})")
        for image in made["images"]:
            output.paragraph(f"{image['path']}  {image['name']}", "  ")
        _rest(made["images"], made["image_count"])
