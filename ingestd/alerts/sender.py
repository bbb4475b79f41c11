"""Emptying the outbox. Each recipient has a sender of its own, so that a dead one delays no other."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from itertools import product

import structlog

from ingestd.alerts.messages import IN_FULL, compose, in_order
from ingestd.alerts.pace import SendingPace
from ingestd.alerts.recipients import Recipient, Recipients, each_of
from ingestd.catalogue.db.database import Catalogue
from ingestd.catalogue.store import kept, outbox
from ingestd.catalogue.store.roots import Claimed
from ingestd.config import Config
from ingestd.system.service import Service

_MOST_IN_A_DIGEST = 20_000

log = structlog.get_logger()


def _audiences(roots: Sequence[Claimed], config: Config, recipients: Recipients) -> Iterator[outbox.Audience]:
    groups = sorted({group.name for group in config.groups if group.alert_urls})
    for (id, root), group in product(roots, [None, *groups]):
        ids = [one.id for url in config.alert_urls(str(root.path), group) for one in recipients[url]]
        yield outbox.Audience(id, group, groups, ids)


class AlertSender(Service):
    vital = False

    def __init__(
        self,
        catalogue: Catalogue,
        roots: Sequence[Claimed],
        config: Config,
        recipients: Recipients,
        own: Recipient,
    ) -> None:
        super().__init__(f"alerts to {own.name}")
        self._catalogue, self._page_url, self._recipient = catalogue, config.web.url, own
        self._audiences = [one for one in _audiences(roots, config, recipients) if own.id in one.recipients]
        self._summarised = {root.name for _, root in roots if root.missing == "summary"}
        self._pace, self._settled = SendingPace(config.alerts.digest_seconds), False

    def step(self) -> float:
        if not self._settled:  # the list of recipients may have shrunk
            self._catalogue.write(outbox.settle, self._audiences)
            self._settled = True
        if time.monotonic() >= self._pace.next_at:
            self._deliver(self._recipient, self._pace)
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

    def _deliver(self, recipient: Recipient, pace: SendingPace) -> None:
        waiting = self._catalogue.read(outbox.waiting, self._audiences, recipient.id, _MOST_IN_A_DIGEST)
        if later := {one.id for one in waiting if one.kind == "missing" and one.root in self._summarised}:
            self._catalogue.write(outbox.leave_to_the_summary, list(later))
        if not (alerts := [one for one in waiting if one.id not in later]):
            return
        error = recipient.send(compose(self._with_fresh_advice(alerts), self._page_url, recipient.room))
        # A crash just here repeats the message, which is the lesser evil.
        self._catalogue.write(
            outbox.attempted, [alert.id for alert in alerts], recipient.id, error, self._audiences
        )
        if error:
            pace.failed(time.monotonic())
            log.warning("alerts were not delivered, and will be tried again", to=recipient.name, reason=error)
        else:
            pace.sent(time.monotonic())
            log.info("alerts delivered", to=recipient.name, count=len(alerts))


def send_once(catalogue: Catalogue, roots: Sequence[Claimed], config: Config, recipients: Recipients) -> None:
    senders = [AlertSender(catalogue, roots, config, recipients, one) for one in each_of(recipients)]
    with ThreadPoolExecutor(len(senders) or 1) as threads:
        list(threads.map(AlertSender.step, senders))
