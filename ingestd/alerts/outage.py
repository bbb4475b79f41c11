"""Word of a catalogue that is full or down. It cannot go through the outbox, which lies in there."""

from __future__ import annotations

import time

from ingestd.alerts.messages import Message, about_the_catalogue
from ingestd.alerts.pace import SendingPace
from ingestd.alerts.recipients import Recipient
from ingestd.catalogue.db.database import Catalogue
from ingestd.system.service import Service

_OVER_AFTER_SECONDS = 5  # of no waiting, since one call's success says little of the next


class OutageTeller(Service):
    vital = False

    def __init__(self, catalogue: Catalogue, recipient: Recipient, after_seconds: float) -> None:
        super().__init__(f"outage to {recipient.name}")
        self._catalogue, self._recipient, self._after = catalogue, recipient, after_seconds
        self._pace, self._told = SendingPace(0), False

    def step(self) -> float:
        now, outage = time.monotonic(), self._catalogue.outage()
        if outage and not self._told and outage.seconds >= self._after:
            self._told = self._send(about_the_catalogue(str(self._catalogue), outage.reason))
        elif self._told and not outage and now > self._catalogue.waited_at + _OVER_AFTER_SECONDS:
            self._told = not self._send(about_the_catalogue(str(self._catalogue), None))
        return max(1, self._pace.next_at - time.monotonic())

    def _send(self, message: Message) -> bool:
        error = self._recipient.send(message)
        (self._pace.failed if error else self._pace.sent)(time.monotonic())
        return error is None
