"""The words of an alert: which instrument, experiment and operator, what is wrong, and what to do."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from ingestd.catalogue.store.outbox import Waiting
from ingestd.findings import Rescue
from ingestd.lifecycle.telling.steps import steps
from ingestd.text import human_size, one_line, placed

IN_FULL = 5
IN_BRIEF = 50
_FINDINGS = 10


class Kind(NamedTuple):
    level: str  # Apprise's: failure, warning, success or info
    headline: str


# Worst first.
KINDS = {
    "offline": Kind("failure", "root offline"),
    "held": Kind("failure", "many experiments vanished"),
    "broken": Kind("failure", "broken"),
    "missing": Kind("failure", "missing"),
    "disk": Kind("failure", "the disk will fill"),
    "stalled": Kind("warning", "run stalled"),
    "dark": Kind("warning", "signal lost"),
    "scrub_failed": Kind("failure", "cannot be read back"),
    "file_damaged": Kind("failure", "file damaged"),
    "copy_stopped": Kind("failure", "the copier has stopped"),
    "uncopied": Kind("warning", "data has no copy"),
    "copy_failed": Kind("warning", "files cannot be copied"),
    "name_taken": Kind("warning", "name taken on storage"),
    "output_lost": Kind("failure", "converted data lost"),
    "output_altered": Kind("warning", "converted data altered"),
    "output_full": Kind("warning", "no room for conversions"),
    "output_away": Kind("warning", "output disk away"),
    "slurm_down": Kind("warning", "Slurm is down"),
    "job_stuck": Kind("warning", "a job can never start"),
    "job_failed": Kind("warning", "conversion failed"),
    "suspect": Kind("warning", "suspect"),
    "unreadable": Kind("warning", "folders unreadable"),
    "repaired": Kind("success", "repaired"),
    "online": Kind("success", "root back online"),
    "summary": Kind("info", "daily summary"),
}
_UNDOES = {"broken": "repaired", "suspect": "repaired", "missing": "repaired", "offline": "online"}
_MENTION = re.compile(r"(?<=@)(?=all\b|channel|everyone|here|room)|(?<=<)(?=[!@#]|\w+:)")


class Message(NamedTuple):
    level: str
    title: str
    body: str


def _text(value: object) -> str:
    """Apprise escapes markup. This keeps a name from starting a line, or calling a whole chat room."""
    return _MENTION.sub("\u200b", one_line(value))


def in_order(alerts: Sequence[Waiting]) -> Sequence[Waiting]:
    """The worst first. If all fit, they stay as they came, so that "offline" is before "back online"."""
    ranks = list(KINDS)
    return alerts if len(alerts) <= IN_FULL else sorted(alerts, key=lambda alert: ranks.index(alert.kind))


def _still_true(alerts: Sequence[Waiting]) -> list[Waiting]:
    """Less the good news that later bad news has overtaken: in a digest it would have the last word."""
    latest = {(alert.root, alert.experiment_id, _UNDOES.get(alert.kind)): alert.id for alert in alerts}
    return [
        alert for alert in alerts if latest.get((alert.root, alert.experiment_id, alert.kind), 0) <= alert.id
    ]


def compose(alerts: Sequence[Waiting], page_url: str, room: int | None = None) -> Message:
    """One message for these rows of the outbox, of at most `room` characters with its title."""
    alerts = _still_true(alerts)
    counts = Counter(alert.kind for alert in alerts)
    worst = [kind for kind in KINDS if kind in counts]
    if worst == ["summary"]:
        title = KINDS["summary"].headline
    elif len(alerts) == 1:
        title = f"{KINDS[worst[0]].headline}: {_subject(alerts[0])}"
    else:
        title = f"{len(alerts):,} alerts: " + ", ".join(
            f"{counts[kind]:,} {KINDS[kind].headline}" for kind in worst
        )
    # Not every service escapes a title, so it keeps only harmless characters.
    title = "ingestd: " + re.sub(r"[^\w .,:/+-]", "_", one_line(title))[:150]
    for body in _bodies(in_order(alerts), page_url):
        if room is None or len(title) + len(body) <= room:
            break
    return Message(KINDS[worst[0]].level, title, body)


def _bodies(alerts: Sequence[Waiting], page_url: str) -> Iterator[str]:
    """Ever shorter ones. Each says how many it leaves out, and where they are."""
    briefs = list(map(_in_brief, alerts[: IN_FULL + IN_BRIEF]))
    sizes = [(full, IN_BRIEF, _FINDINGS) for full in range(IN_FULL, 0, -1)]
    sizes += [(full, brief, 1) for full in (1, 0) for brief in (IN_BRIEF, 20, 10, 5, 2, 1, 0)]
    for full, brief, findings in sizes:
        parts = ["\n".join(_in_full(alert, page_url, findings)) for alert in alerts[:full]]
        parts.append("\n".join(briefs[full : full + brief]))
        if (rest := len(alerts) - full - brief) > 0:
            parts.append(f"And {rest:,} more: ingestd sql 'SELECT * FROM open_problems'\n{page_url}".strip())
        yield "\n\n".join(filter(None, parts))


def about_the_catalogue(name: str, reason: str | None) -> Message:
    """With no `reason`, it is back."""
    place = f"The catalogue {name} on {os.uname().nodename}"
    if reason is None:
        return Message("success", "ingestd: catalogue back", _text(f"{place} works again. Nothing was lost."))
    lines = (
        f"{place} cannot be used: {reason}",
        "Until it can, nothing is checked and no other alert goes out.",
        "What to do: Make room on its disk, or start its server. ingestd then goes on by itself. "
        "If it is damaged, stop ingestd and restore it from a backup.",
    )
    return Message("failure", "ingestd: catalogue unavailable", "\n".join(map(_text, lines)))


def _subject(alert: Waiting) -> str:
    return f"{alert.root}/{alert.details['path']}" if "path" in alert.details else str(alert.root)


def _summed_up(details: Mapping[str, Any]) -> list[str]:
    (new, new_bytes), (kept, kept_bytes) = details["arrived"], details["wipeable"]
    proof = "; run ingestd safe-to-delete first" * bool(kept)
    return [
        f"Arrived: {new:,} ({human_size(new_bytes)}).",
        f"Can be wiped: {kept:,} ({human_size(kept_bytes)}){proof}.",
        f"Still wrong: {details['wrong']:,}.",
        *filter(None, [details.get("backlog")]),
    ]


def _spare_losses(details: Mapping[str, Any]) -> list[str]:
    headings = {
        "spare_losses": "Deleted with no copy, and not raw data",
        "relied_on": "Wiped from a PC, and now deleted or changed on storage too",
    }
    losses = ((heading, *details.get(key, (0, []))) for key, heading in headings.items())
    return [
        f"{heading}: {count:,} files, such as {', '.join(examples)}."
        for heading, count, examples in losses
        if count
    ]


def _in_brief(alert: Waiting) -> str:
    details = alert.details
    if alert.kind == "summary":
        return _text(f"{alert.root}: {' '.join(_summed_up(details))}")
    facts = [
        details.get("instrument"),
        details.get("operator"),
        *dict.fromkeys(f[0] for f in details.get("findings", ())),
    ]
    return _text(
        f"{KINDS[alert.kind].headline}: {_subject(alert)} ({', '.join(filter(None, facts))})".removesuffix(
            " ()"
        )
    )


def _in_full(alert: Waiting, page_url: str, most_findings: int) -> list[str]:
    kind, details = KINDS[alert.kind], alert.details
    lines = [f"{kind.headline.upper()}: {_subject(alert)}"]
    if "path" in details:
        lines.append(f"Instrument: {details['instrument'] or alert.root}")
        lines.append(f"Operator: {details['operator'] or 'not recorded'}")
    lines.append(f"Path: {alert.root_path}/{details.get('path', '')}".rstrip("/"))
    if details.get("reason"):
        lines.append(f"Cause: {details['reason']}")
    if alert.kind == "summary":
        lines += [*_summed_up(details), *details["examples"][:most_findings], *_spare_losses(details)]
    if details.get("growing"):
        lines.append("The run has not ended, so it may still be saved.")
    if alert.kind == "held":
        lines.append(f"{details['count']:,} are gone at once, among them {', '.join(details['examples'])}.")
    if "on_pc" in details:
        lines.append("Of the first {1:,}, {0:,} still have a whole copy on a PC.".format(*details["on_pc"]))
    rescue = Rescue(**details.get("rescue", {}))
    if rescue.path:
        lines.append(f"A whole copy is still at {rescue.path}")
    elif rescue.on_storage:
        lines.append("No other whole copy is known, on a PC or on storage.")
    if alert.kind == "repaired":
        lines.append(f"It was {details['was']}, and is whole now.")
    findings = details.get("findings", ())[:most_findings]
    lines += [f"{severity} {code}: {placed(path, message)}" for code, severity, path, message in findings]
    if more := details.get("more", 0) + len(details.get("findings", ())) - len(findings):
        lines.append(f"And {more:,} more findings.")
    codes = (code for code, *_ in findings)
    advice = steps(
        alert.kind, alert.root, alert.experiment_id, details.get("job"), codes, rescue, details.get("file")
    )
    if details.get("may_sleep"):
        advice.append("If this PC is switched off at night, set `sleeps = true` for its root.")
    lines += [f"What to do: {words}" for words in advice]
    if page_url:
        lines.append(f"{page_url}/experiments/{alert.experiment_id}" if alert.experiment_id else page_url)
    return [_text(line) for line in lines]
