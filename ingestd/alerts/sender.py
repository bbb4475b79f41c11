"""Emptying the outbox. The first alert leaves at once, and a burst folds into digests."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

import structlog

from ingestd.alerts.messages import IN_FULL, compose, in_order
from ingestd.alerts.recipients import Recipient
from ingestd.catalogue import kept, outbox
from ingestd.catalogue.database import Catalogue
from ingestd.catalogue.roots import Claimed
from ingestd.config import Config
from ingestd.system.service import Service

PROMPT_MESSAGES = 5  # then one for each `digest_seconds`
_MOST_IN_A_DIGEST = 20_000

log = structlog.get_logger()


@dataclass
class Pace:
    """When a recipient may be written to again."""

    digest_seconds: float
    next_at: float = 0
    _recent: float = 0  # messages sent lately; one is forgotten in each `digest_seconds`
    _sent_at: float = 0
    _failures: int = 0

    def sent(self, now: float) -> None:
        forgotten = (now - self._sent_at) / self.digest_seconds if self.digest_seconds else self._recent
        self._recent, self._sent_at, self._failures = (
            min(max(0, self._recent - forgotten) + 1, PROMPT_MESSAGES),
            now,
            0,
        )
        prompt = self._recent <= PROMPT_MESSAGES - 1
        self.next_at = now + (min(self.digest_seconds, 2**self._recent) if prompt else self.digest_seconds)

    def failed(self, now: float) -> None:
        self.next_at = now + min(2**self._failures, 120)
        self._failures = min(self._failures + 1, 10)


class AlertSender(Service):
    vital = False

    def __init__(
        self,
        catalogue: Catalogue,
        roots: Sequence[Claimed],
        config: Config,
        recipients: Mapping[str, Recipient],
    ) -> None:
        super().__init__("alerts")
        self._catalogue, self._page_url = catalogue, config.web.url
        self._by_root = {
            id: [recipients[url] for url in config.alert_urls(str(root.path))] for id, root in roots
        }
        self._paces = {recipient: Pace(config.alerts.digest_seconds) for recipient in recipients.values()}
        self._settled = False

    def step(self) -> float:
        if not self._settled:  # the list of recipients may have shrunk
            for id, own in self._by_root.items():
                if own:
                    self._catalogue.write(outbox.settle, id, [recipient.id for recipient in own])
            self._settled = True
        for recipient, pace in self._paces.items():
            if time.monotonic() >= pace.next_at:
                self._deliver(recipient, pace)
        return 1

    def _with_fresh_advice(self, alerts: Sequence[outbox.Waiting]) -> list[outbox.Waiting]:
        """A whole copy may have been found, or lost, since an alert was raised."""
        advising = [alert for alert in in_order(alerts)[:IN_FULL] if "rescue" in alert.details]
        ids = [alert.experiment_id for alert in advising if alert.experiment_id]
        rescues = self._catalogue.read(kept.rescues, ids, datetime.now(UTC)) if ids else {}
        return [
            alert._replace(details={**alert.details, "rescue": rescue._asdict()})
            if alert in advising and (rescue := rescues.get(alert.experiment_id or 0))
            else alert
            for alert in alerts
        ]

    def _deliver(self, recipient: Recipient, pace: Pace) -> None:
        roots = [id for id, own in self._by_root.items() if recipient in own]
        if not (alerts := self._catalogue.read(outbox.waiting, roots, recipient.id, _MOST_IN_A_DIGEST)):
            return
        error = recipient.send(compose(self._with_fresh_advice(alerts), self._page_url))
        # A crash just here repeats the message, which is the lesser evil.
        everyone = {id: [other.id for other in self._by_root[id]] for id in roots}
        self._catalogue.write(outbox.attempted, [alert.id for alert in alerts], recipient.id, error, everyone)
        if error:
            pace.failed(time.monotonic())
            log.warning("alerts were not delivered, and will be tried again", to=recipient.name, reason=error)
        else:
            pace.sent(time.monotonic())
            log.info("alerts delivered", to=recipient.name, count=len(alerts))
