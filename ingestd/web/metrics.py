"""Prometheus metrics. They are read from the catalogue, so a restart resets none of them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from prometheus_client import CollectorRegistry, Gauge, ProcessCollector, generate_latest

from ingestd.catalogue.read.backlog import Backlog
from ingestd.text import storable

TYPE = "text/plain; version=0.0.4"
_OF_PCS = {
    "total_bytes": "Size of the PC's experiments and other files",
    "safe_bytes": "Of that, what was safe to delete at the last scan",
    "uncopied_bytes": "Of that, what has no copy on storage yet",
    "free_bytes": "Free space on the PC's disk",
}


def exposition(health: dict[str, Any], pcs: Sequence[Backlog], stalled: Sequence[str]) -> bytes:
    registry = CollectorRegistry()
    ProcessCollector("ingestd", registry=registry)

    def gauge(name: str, meaning: str, labels: Sequence[str], samples: Iterable[Sequence[Any]]) -> None:
        metric = Gauge(name, meaning, labels, "ingestd", registry=registry)
        for *values, number in samples:
            (metric.labels(*map(storable, values)) if labels else metric).set(number)

    roots = health["roots"]
    counts = ((root["name"], *count) for root in roots for count in root["experiments"].items())
    scans = ((root["name"], root["scanned_at"].timestamp()) for root in roots if root["scanned_at"])
    gauge("experiments", "Experiments in the catalogue", ["root", "state"], counts)
    gauge(
        "unacknowledged_experiments",
        "Broken, suspect or missing, and not acknowledged",
        ["state"],
        health["unacknowledged"].items(),
    )
    gauge(
        "incidents",
        "What waits for a person, as `ingestd status` lists it",
        ["kind"],
        health["incident_counts"].items(),
    )
    gauge(
        "root_online",
        "1 while the root can be read",
        ["root"],
        ((r["name"], r["state"] == "online") for r in roots if r["state"] != "retired"),
    )
    gauge(
        "root_watched",
        "1 while a daemon holds the root",
        ["root"],
        ((r["name"], r["watched"]) for r in roots),
    )
    gauge(
        "root_bytes",
        "Size of the root's experiments",
        ["root"],
        ((r["name"], r["size_bytes"]) for r in roots),
    )
    gauge(
        "root_held_experiments",
        "Vanished at once, and not confirmed",
        ["root"],
        ((r["name"], r["held"]) for r in roots),
    )
    gauge("root_last_scan_timestamp_seconds", "When the last full scan ended", ["root"], scans)
    for name, meaning in _OF_PCS.items():
        known = (pc for pc in pcs if getattr(pc, name) is not None)
        gauge(f"pc_{name}", meaning, ["root"], ((pc.root, getattr(pc, name)) for pc in known))
    waiting = ((pc.root, pc.uncopied_since.timestamp()) for pc in pcs if pc.uncopied_since)
    gauge(
        "pc_uncopied_since_timestamp_seconds", "Since when its oldest file has had no copy", ["root"], waiting
    )
    gauge("jobs", "Conversion jobs", ["state"], health["jobs"].items())
    gauge("alerts_waiting", "Alerts not yet delivered", [], [[health["alerts_waiting"]]])
    gauge("alerts_failing", "Waiting alerts whose delivery has failed", [], [[health["alerts_failing"]]])
    gauge("stalled_loops", "Parts of this daemon that are dead or stuck", [], [[len(stalled)]])
    return generate_latest(registry)
