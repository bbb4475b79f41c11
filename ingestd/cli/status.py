"""`ingestd status`."""

from __future__ import annotations

import shlex
from typing import Annotated, Any

import typer

from ingestd.cli import output
from ingestd.cli.options import ConfigFile, Db, Json, catalogue, settings
from ingestd.text import human_size

Data = dict[str, Any]
_INDENT = " " * 9


def status(
    json: Json = False,
    check: Annotated[bool, typer.Option("--check", help="Exit 1 if something needs attention.")] = False,
    acknowledged: Annotated[
        bool, typer.Option("--acknowledged", help="List what has been acknowledged.")
    ] = False,
    config: ConfigFile = None,
    db: Db = None,
) -> None:
    """Say whether anything is wrong, and what to do."""
    from ingestd.catalogue.read import attention, backlog

    with catalogue(settings(config, db)) as opened:
        found, known = (
            opened.read(attention.status, as_json=json),
            opened.read(attention.acknowledged) if acknowledged else [],
        )
        pcs = [] if acknowledged else opened.read(backlog.of_pcs)
    if json:
        found["pcs"] = pcs
        output.as_json(known if acknowledged else found)
    elif acknowledged:
        _acknowledged([row for row in known if not row["wiped"]])
    else:
        found["pcs"] = {pc.root: pc.words for pc in pcs}
        for part in (_verdict, _roots, _incidents, _conversions):
            part(found)
    raise typer.Exit(check and bool(found["attention"]))


def _counts(counts: Data) -> str:
    return ", ".join(f"{count:,} {word}" for word, count in counts.items() if count)


def _verdict(found: Data) -> None:
    output.paragraph(
        f"Needs attention: {_counts(found['attention'])}." if found["attention"] else "Nothing is wrong."
    )
    output.line()


def _roots(found: Data) -> None:
    if not found["roots"]:
        output.paragraph("No root is watched yet. List [[roots]] in the config, or run: ingestd scan DIR")
    for root in found["roots"]:
        name, watcher = root["name"], f"watched by {root['mode']}" if root["watched"] else "not watched now"
        output.paragraph(f"{name}: {root['path']}", f"{root['state']:8} ")
        held = _counts(root["shown"]) or "no experiments"
        remarks = [f"{held}; {human_size(root['size_bytes'])}; {watcher}"]
        if name in found["pcs"]:
            remarks = [f"{held}; {watcher}", found["pcs"][name]]
        if root["reason"]:
            remarks.append(f"{name}: {root['reason']}")
        if root["is_empty"]:
            remarks.append(f"{name}: has held no experiment since its first scan; is it mounted?")
        if root["state"] == "unwatched":
            remarks.append(f"To retire it, run: ingestd confirm {shlex.quote(name)}")
        for remark in remarks:
            output.paragraph(remark, _INDENT)
    output.line()


def _incidents(found: Data) -> None:
    for entry in found["incidents"]:
        subject = f"{entry['root']}/{entry['path']}" if entry["path"] else entry["root"]
        output.paragraph(subject, f"{entry['kind']:8} ")
        more = [f"And {entry['more_causes']:,} more."] * bool(entry["more_causes"])
        lines = [f"Since {entry['opened_at']:%Y-%m-%d %H:%M} UTC.", *entry["causes"], *more]
        lines += [f"What to do: {step}" for step in entry["steps"]]
        lines += [f"To silence it: ingestd ack {entry['experiment_id']}"] * bool(entry["experiment_id"])
        for line in lines:
            output.paragraph(line, _INDENT)
        output.line()
    if (rest := sum(found["incident_counts"].values()) - len(found["incidents"])) > 0:
        output.paragraph(f"And {rest:,} more: ingestd sql 'SELECT * FROM open_incidents'")
    if count := found["acknowledged"] - found["wiped"]:
        output.paragraph(f"{count:,} acknowledged; to list them: ingestd status --acknowledged")


def _conversions(found: Data) -> None:
    output.paragraph(_counts(found["jobs"]) or "none", "Jobs: ")
    for reason in found["jobs_wait_for"]:
        output.paragraph(reason, "  Waiting: ")
    outdated = (made := dict(found["outputs"])).pop("outdated")
    if any(made.values()):
        output.paragraph(_counts(made), "Outputs: ")
    if outdated:
        output.paragraph(
            f"{outdated:,} place or time their images wrongly; run: ingestd jobs reconvert", "  "
        )
    output.line(f"Alerts not yet delivered: {found['alerts_waiting']:,}")


def _acknowledged(known: list[Data]) -> None:
    for row in known:
        output.paragraph(f"{row['root']}/{row['path']}", f"{row['state']:9}")
        remark = f": {row['acknowledgement']}" if row["acknowledgement"] else ""
        remark = ": storage had another copy then" if row["excuse"] == "kept" else remark
        output.paragraph(f"Acknowledged on {row['acknowledged_at']:%Y-%m-%d}{remark}", _INDENT)
        output.paragraph(f"To take that back: ingestd ack --undo {row['id']}", _INDENT)
    if not known:
        output.line("Nothing is acknowledged.")
