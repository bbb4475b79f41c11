"""Deciding whether a root's data has waited too long for its copy."""

from __future__ import annotations

from datetime import datetime, timedelta

from ingestd.catalogue.db.database import Catalogue, Transaction, lock
from ingestd.catalogue.read import backlog
from ingestd.catalogue.store import incidents, outbox
from ingestd.lifecycle.facts import Alert, IncidentKind
from ingestd.lifecycle.telling import harms
from ingestd.lifecycle.telling.incidents import Harm

UNCOPIED = IncidentKind.UNCOPIED


def check(catalogue: Catalogue, root_id: int, within_hours: float | None, now: datetime) -> None:
    """The counting can take seconds, and so comes before the lock."""
    size_bytes, since, oldest = (
        catalogue.read(backlog.uncopied, root_id) if within_hours else backlog.Uncopied()
    )
    wanted = []
    if within_hours and since and now >= since + timedelta(hours=within_hours):
        wanted = [harms.of_backlog(size_bytes, since, oldest or "")]
    causes = [one.cause for one in catalogue.read(incidents.open_of_root, root_id, UNCOPIED)]
    if causes != [harm.cause for harm in wanted]:
        catalogue.write(_record, root_id, wanted, now)


def _record(db: Transaction, root_id: int, wanted: list[Harm], now: datetime) -> None:
    lock(db)
    news = incidents.of_root(db, root_id, UNCOPIED, wanted, now).news
    outbox.post(db, [Alert(root_id, None, UNCOPIED, now, {"reason": one.cause}) for one in news])
