"""What a person is to do about an incident. An alert, `status` and the page all give these words."""

from __future__ import annotations

import shlex
from collections.abc import Iterable

from ingestd.findings import NO_RESCUE, Rescue, advice_for
from ingestd.lifecycle.facts import IncidentKind
from ingestd.model import State

# Damage has no line here, since each of its findings has its own advice.
_STEPS: dict[str, str] = {
    IncidentKind.MISSING: "Restore it from {source}. If it was deleted on purpose, run: ingestd ack {id}",
    IncidentKind.STALLED: "Unless it was stopped on purpose, look at the microscope.",
    IncidentKind.DARK: "Look at the laser, and whether the sample is still in view.",
    IncidentKind.DISK: "Make room on it; `ingestd safe-to-delete` lists what is kept elsewhere.",
    IncidentKind.SCRUB_FAILED: "Have the storage checked, and keep any other copy.",
    IncidentKind.JOB_FAILED: "The source is untouched. Mend the cause, then run: ingestd jobs retry {job}",
    IncidentKind.OUTPUT_LOST: (
        "No whole source is left to make it from. Restore the source, or the output itself, from a backup."
    ),
    IncidentKind.OUTPUT_FULL: "Make room. The queue then goes on by itself.",
    IncidentKind.OUTPUT_AWAY: "Mount it. The queue then goes on by itself.",
    IncidentKind.SLURM_DOWN: "Have it started. The queue then goes on by itself.",
    IncidentKind.JOB_STUCK: (
        "Ask for less in convert.slurm, and reload. Then run, also for any like it in `ingestd jobs list`: "
        "ingestd jobs cancel {job}; ingestd jobs retry {job}"
    ),
    IncidentKind.OFFLINE: (
        "Check the share and its PC. Nothing is marked missing meanwhile. "
        "If it is rightly as it is now, run: ingestd confirm {root}"
    ),
    IncidentKind.UNREADABLE: "Let the service's user read them. Until then they are not watched.",
    IncidentKind.HELD: "Check the share. If they were deleted on purpose, run: ingestd confirm {root}",
    IncidentKind.FILE_DAMAGED: (
        "Have the disk checked. A PC's file must be restored by hand from its copy. If this is storage, run: "
        "ingestd repair {file}. "
        "If the new bytes are the right ones, run: ingestd accept {file}"
    ),
    IncidentKind.UNCOPIED: (
        "See whether the copy job is running. "
        "To list what has no copy, run: ingestd safe-to-delete --why {root}"
    ),
    IncidentKind.COPY_STOPPED: "Mend that on the storage. The copier then goes on by itself.",
    IncidentKind.COPY_FAILED: (
        "Rename the file or its folder on the PC, or let the copier read it. "
        "It is tried again by itself, and all else is copied."
    ),
    "name_taken": (
        "Nothing was overwritten. Compare the two, and give the one that was kept aside a place of its own. "
        "After a wipe it is the only copy."
    ),
    IncidentKind.UNMOUNTED: "Mount it again. If it is gone for good, run: ingestd confirm {root}",
    IncidentKind.NEGLECTED: "See whether the service is running: systemctl status ingestd",
    IncidentKind.UNDELIVERED: "Find the address that fails: ingestd alerts test",
    "output_altered": (
        "The old one may hold somebody's work, so it stays. Tell its users to open the new one."
    ),
}


def steps(
    kind: str,
    root: str,
    experiment_id: int | None = None,
    job_id: int | None = None,
    codes: Iterable[str] = (),
    rescue: Rescue = NO_RESCUE,
    file: str | None = None,
) -> list[str]:
    """For an incident of this `kind` on the root of this name. `codes` are those of its findings.

    `file` is the path below the root, if it concerns a file that is in no experiment.
    """
    own = _STEPS.get(kind, "").format(
        root=shlex.quote(root),
        id=experiment_id,
        job=job_id,
        source=rescue.source,
        file=shlex.quote(f"{root}/{file or ''}"),
    )
    advice = (advice_for(code, rescue, experiment_id) for code in codes)
    repair = f"To have that done for you, with no byte overwritten, run: ingestd repair {experiment_id}"
    return list(dict.fromkeys(filter(None, (own, *advice, repair * rescue.can_repair, *rescue.remarks))))


_LABELS = {
    IncidentKind.STALLED: "running with a warning",
    IncidentKind.DARK: "running with a warning",
    IncidentKind.DISK: "running with a warning",
    IncidentKind.HELD: "vanished at once",
    IncidentKind.OFFLINE: "root offline",
    IncidentKind.UNREADABLE: "root partly unreadable",
    IncidentKind.UNMOUNTED: "root partly unreadable",
    IncidentKind.NEGLECTED: "root not scanned for a day",
    IncidentKind.SCRUB_FAILED: "cannot be read back",
    IncidentKind.JOB_FAILED: "failed to convert",
    IncidentKind.OUTPUT_LOST: "output lost with no source",
    IncidentKind.OUTPUT_FULL: "holdup of conversions",
    IncidentKind.OUTPUT_AWAY: "holdup of conversions",
    IncidentKind.SLURM_DOWN: "holdup of conversions",
    IncidentKind.JOB_STUCK: "holdup of conversions",
    IncidentKind.FILE_DAMAGED: "other file damaged",
    IncidentKind.UNCOPIED: "root not copied in time",
    IncidentKind.COPY_STOPPED: "holdup of the copier",
    IncidentKind.COPY_FAILED: "root with files that cannot be copied",
    IncidentKind.UNDELIVERED: "alerts undelivered",
}


def label(kind: IncidentKind, state: State | None) -> str:
    """The words by which incidents of this kind are counted, as in "2 failed to convert".

    `state` is that of their experiment.
    """
    if kind in (IncidentKind.BROKEN, IncidentKind.SUSPECT) and state is State.ARRIVING:
        return "damaged while running"
    if kind is IncidentKind.DARK and state is not State.ARRIVING:
        return "with lost signal"
    return _LABELS.get(kind, kind.value)
