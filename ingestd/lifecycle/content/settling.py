"""Whether a quick check is the verdict yet. A copy in progress looks like damage, so damage gets a grace."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ingestd.config import Watch
from ingestd.findings import TRANSIENT_CODES
from ingestd.model import Inspection
from ingestd.text import placed

BEING_COPIED = "the copier is still filling it"
_LONGEST_RETRY_SECONDS = 6 * 3600


class Patience(NamedTuple):
    waiting_for: str | None  # None if this is the verdict
    again_in_s: float | None  # None if only a change calls for another look


def is_transient(inspection: Inspection) -> bool:
    return any(finding.code in TRANSIENT_CODES for finding in inspection.findings)


def patience(
    inspection: Inspection, temporary: Sequence[str], quiet_s: float, tries: int, watch: Watch
) -> Patience:
    """`quiet_s` is the time since we saw it change; `tries` counts the looks that could not read it."""
    unfinished = [placed(item.path, item.message) for item in inspection.findings if item.unfinished]
    unfinished += [f"{path}: is a temporary file" for path in temporary]
    left = max(watch.grace_seconds, inspection.patience_s) - quiet_s
    waiting_for = unfinished[0] if unfinished and left > 0 else None
    delays = [left] if waiting_for else []
    if is_transient(inspection):
        delays.append(min(max(watch.settle_seconds, 0.25) * 2 ** min(tries, 20), _LONGEST_RETRY_SECONDS))
    if any(finding.code == "file_unreadable" for finding in inspection.findings):
        delays.append(watch.rescan_seconds)
    return Patience(waiting_for, min(delays, default=None))
