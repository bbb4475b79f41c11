"""`ingestd status`."""

from __future__ import annotations

import shlex
from typing import Annotated, Any

import typer

from ingestd.cli import output
from ingestd.cli.options import ConfigFile, Db, Json, catalogue, settings
from ingestd.text import human_size, placed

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
    from ingestd.catalogue.read import attention

    with catalogue(settings(config, db)) as opened:
        found, known = (
            opened.read(attention.status),
            opened.read(attention.acknowledged) if acknowledged else [],
        )
    if json:
        output.as_json(known if acknowledged else found)
    elif acknowledged:
        _acknowledged(known)
    else:
        for part in (_verdict, _roots, _unreadable, _lost_outputs, _problems, _mishaps, _conversions):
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
        held = _counts(root["experiments"]) or "no experiments"
        remarks = [f"{held}; {human_size(root['size_bytes'])}; {watcher}"]
        if root["reason"] or root["unreadable"]:
            remarks.append(f"{name}: {root['reason'] or 'cannot list ' + root['unreadable']}")
        if root["is_empty"]:
            remarks.append(f"{name}: has held no experiment since its first scan; is it mounted?")
        if root["is_neglected"]:
            remarks.append(
                f"{name}: was last scanned on {root['scanned_at']:%Y-%m-%d}; is the service running?"
            )
        if root["state"] == "unwatched":
            remarks.append(f"To retire it, run: ingestd confirm {shlex.quote(name)}")
        if root["held"]:
            remarks.append(
                f"{root['held']:,} vanished at once; if rightly, run: ingestd confirm {shlex.quote(name)}"
            )
        for remark in remarks:
            output.paragraph(remark, _INDENT)
    output.line()


def _unreadable(found: Data) -> None:
    for row in found["unreadable"]:
        output.paragraph(f"{row['root']}/{row['path']}", f"{row['state']:9}")
        output.paragraph(f"cannot be read back: {row['scrub_error']}", _INDENT)
        output.paragraph("What to do: Have the storage checked, and keep any other copy.", _INDENT)
        output.line()


def _lost_outputs(found: Data) -> None:
    for lost in found["lost_outputs"]:
        output.paragraph(lost["path"], f"{lost['state']:9}")
        output.paragraph(f"{lost['problem']}, and no whole source is left to make it again", _INDENT)
        output.paragraph("What to do: Restore it, or its source, from a backup.", _INDENT)
        if lost["ack_id"]:
            output.paragraph(f"To silence it: ingestd ack {lost['ack_id']}", _INDENT)
        output.line()


def _problems(found: Data) -> None:
    for problem in found["problems"]:
        output.paragraph(f"{problem['root']}/{problem['path']}", f"{problem['state']:9}")
        for finding in problem["findings"]:
            where = "." if problem["path"].endswith(finding["path"]) else finding["path"]
            output.paragraph(f"{finding['code']}: {placed(where, finding['message'])}", _INDENT)
        advice = [finding["advice"] for finding in problem["findings"]]
        source = f" from the whole copy at {problem['whole_copy']}" * bool(problem["whole_copy"])
        for words in dict.fromkeys(advice or [f"Restore it{source}, unless it was deleted on purpose."]):
            output.paragraph(f"What to do: {words}", _INDENT)
        output.paragraph(f"To silence it: ingestd ack {problem['id']}", _INDENT)
        output.line()
    if (rest := sum(found["unacknowledged"].values()) - len(found["problems"])) > 0:
        output.paragraph(f"And {rest:,} more: ingestd sql 'SELECT * FROM open_problems'")
    if found["acknowledged"]:
        output.paragraph(
            f"{found['acknowledged']:,} acknowledged; to list them: ingestd status --acknowledged"
        )


def _mishaps(found: Data) -> None:
    for run in found["runs"]:
        for warning in (one for one in run["warnings"] if one.get("needs_ack")):
            output.paragraph(f"{run['root']}/{run['path']}", f"{warning['kind']:9}")
            output.paragraph(warning["words"], _INDENT)
            output.paragraph(f"To silence it: ingestd ack {run['id']}", _INDENT)
            output.line()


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
        output.paragraph(f"Acknowledged on {row['acknowledged_at']:%Y-%m-%d}{remark}", _INDENT)
        output.paragraph(f"To take that back: ingestd ack --undo {row['id']}", _INDENT)
    if not known:
        output.line("Nothing is acknowledged.")
