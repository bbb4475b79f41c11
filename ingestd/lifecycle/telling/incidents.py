"""The one answer to "was it told already?".

An incident opens when a harm is first seen, is told once, may be acknowledged, ends with its harm, and closes
when nothing more is to be said of it. Alerts, `status`, the page, the summary and the metrics all use these.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Sequence
from datetime import datetime
from typing import NamedTuple

from ingestd.lifecycle.facts import Incident, IncidentKind

DAMAGE = (IncidentKind.BROKEN, IncidentKind.SUSPECT, IncidentKind.MISSING)
RUN_WARNINGS = (IncidentKind.STALLED, IncidentKind.DARK, IncidentKind.DISK)
FAILED_WORK = (IncidentKind.SCRUB_FAILED, IncidentKind.JOB_FAILED)


class Harm(NamedTuple):
    """Something that is wrong now, and so wants an open incident."""

    kind: IncidentKind
    key: str
    cause: str
    path: str | None = None
    code: str | None = None
    job_id: int | None = None
    is_quiet: bool = False  # it is listed but not told, as when a twin's alert has told of it

    def incident(self, now: datetime) -> Incident:
        return Incident(None, self.kind, self.key, self.cause, now, self.path, self.code, self.job_id)


class Reckoning(NamedTuple):
    incidents: tuple[Incident, ...]  # all that were given and the new ones, as they are now
    news: Sequence[Incident] = ()  # to be told now
    good_news: Sequence[Incident] = ()  # people were told of these, and can now hear that they are over


def reconcile(
    wanted: Iterable[Harm],
    known: Sequence[Incident],
    kinds: Collection[IncidentKind],
    now: datetime,
    is_over: bool = True,
) -> Reckoning:
    """Bring the `known` incidents of these `kinds` into line with the harms that are `wanted` now.

    Until all `is_over`, an incident that was told stays on file after its end. For example, a restored file
    is called repaired only when its checksum has been read.
    """
    harms = {harm.key: harm for harm in wanted}
    incidents, news, good_news = list[Incident](), list[Incident](), list[Incident]()

    def keep_open(incident: Incident, harm: Harm) -> None:
        incident = incident._replace(kind=harm.kind, cause=harm.cause, path=harm.path, job_id=harm.job_id)
        if not (incident.told_at or incident.acknowledged_at or harm.is_quiet):
            news.append(incident := incident._replace(told_at=now))
        incidents.append(incident)

    for incident in known:
        if incident.kind not in kinds or incident.closed_at:
            incidents.append(incident)
        elif incident.ended_at is None and incident.key in harms:
            keep_open(incident, harms.pop(incident.key))
        else:
            closed_at = now if is_over or not incident.told_at else None
            incidents.append(incident._replace(ended_at=incident.ended_at or now, closed_at=closed_at))
            good_news += [incident] * bool(closed_at and incident.told_at)
    for harm in harms.values():
        keep_open(harm.incident(now), harm)
    return Reckoning(tuple(incidents), news, good_news)


def acknowledged(
    known: Sequence[Incident],
    which: Callable[[Incident], bool],
    at: datetime | None,
    remark: str | None = None,
) -> tuple[Incident, ...]:
    """The incidents, of which the open ones that `which` picks are acknowledged `at` that time.

    With None for the time, the acknowledgement is taken back, and no alert follows.
    """

    def answered(one: Incident) -> Incident:
        told_at = one.told_at if at else one.told_at or one.acknowledged_at
        return one._replace(acknowledged_at=at, acknowledgement=remark, told_at=told_at)

    return tuple(answered(one) if one.ended_at is None and which(one) else one for one in known)
