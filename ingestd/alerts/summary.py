"""Posting the daily summary when it is due. One that was missed comes at the next start."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

from ingestd.catalogue.db.database import Catalogue
from ingestd.catalogue.read import summaries
from ingestd.system.service import Service


def last_due(time_of_day: str, now: datetime) -> datetime:
    """On this host's wall clock."""
    hour, minute = map(int, time_of_day.split(":"))
    today = now.astimezone().replace(hour=hour, minute=minute, second=0, microsecond=0, tzinfo=None)
    return next(due for days in (0, 1) if (due := (today - timedelta(days)).astimezone(UTC)) <= now)


class SummaryPoster(Service):
    vital = False

    def __init__(self, catalogue: Catalogue, root_ids: Sequence[int], time_of_day: str) -> None:
        super().__init__("summary")
        self._catalogue, self._root_ids, self._time_of_day = catalogue, root_ids, time_of_day
        self._done: datetime | None = None

    def step(self) -> float:
        now = datetime.now(UTC)
        if (due := last_due(self._time_of_day, now)) != self._done:
            lasts = {id: self._catalogue.read(summaries.last_at, id, now) for id in self._root_ids}
            if owed := [id for id, last in lasts.items() if last is None or last < due]:
                self._catalogue.write(summaries.post, owed, now)
            self._done = due
        return 20
