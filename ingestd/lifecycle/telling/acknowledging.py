"""A person's word that they know of an experiment's incidents, and taking that word back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from datetime import datetime

from ingestd.errors import Refusal
from ingestd.findings import TRANSIENT_CODES
from ingestd.lifecycle.facts import TROUBLED, Copy, Incident, IncidentKind
from ingestd.lifecycle.telling import harms, incidents, verdicts
from ingestd.lifecycle.telling.incidents import DAMAGE
from ingestd.text import storable

# The alerts that are not sent any more once the damage is acknowledged. "repaired" would be the last word.
SILENCED = (*DAMAGE, verdicts.REPAIRED, IncidentKind.SCRUB_FAILED, IncidentKind.OUTPUT_LOST)


def acknowledged(copy: Copy, others: Sequence[Copy], remark: str | None, now: datetime) -> list[Copy]:
    """The experiment with all its incidents acknowledged, and then the twins that have the same damage."""
    known = copy.experiment
    if not (copy.open_incidents or known.verdict in TROUBLED):
        raise Refusal(f"{storable(copy.place)} is {known.state}, so there is nothing to acknowledge")
    damage = {
        one.key for one in copy.open_incidents if one.kind in DAMAGE and one.code not in TRANSIENT_CODES
    }
    if known.excuse:  # it has no incident, but can be given a note
        copy = copy.with_(acknowledged_at=now, acknowledgement=remark)

    def has_the_same(twin: Copy) -> bool:
        theirs = {one.key for one in twin.open_incidents if one.kind in DAMAGE}
        return copy.is_present and verdicts.is_mirror(twin, copy) and bool(theirs) and theirs <= damage

    group = [
        _answered(copy, lambda one: True, now, remark, now),
        *(
            _answered(twin, lambda one: one.kind in DAMAGE, now, remark, now)
            for twin in filter(has_the_same, others)
        ),
    ]
    return [one.noting(now, "acknowledged", remark) for one in group]


def undone(copy: Copy, others: Sequence[Copy], now: datetime) -> list[Copy]:
    """It needs attention again, and so do the twins that were acknowledged with it. No alert goes out."""
    times = {one.acknowledged_at for one in copy.open_incidents} - {None}
    if not (times or copy.experiment.acknowledged_at):
        raise Refusal(f"{storable(copy.place)} is not acknowledged")
    if copy.experiment.excuse and copy.experiment.acknowledged_at:
        copy = copy.with_(excuse=None)
        # As if it had been told, since the person who asks for this knows.
        copy = copy._replace(
            incidents=incidents.reconcile(harms.of_damage(copy), copy.incidents, DAMAGE, now)[0]
        )

    def is_of_then(one: Incident) -> bool:
        return one.acknowledged_at in times

    group = [copy, *(twin for twin in others if any(map(is_of_then, twin.open_incidents)))]
    return [
        _answered(one, is_of_then, None, None, now).noting(now, "acknowledgement undone") for one in group
    ]


def _answered(
    copy: Copy, which: Callable[[Incident], bool], at: datetime | None, remark: str | None, now: datetime
) -> Copy:
    after = incidents.acknowledged(copy.incidents, which, at, remark)
    return verdicts.with_acknowledgement(copy._replace(incidents=after), now)
