"""An Apprise URL. Any part of one can be a password or a token, so it is never shown."""

from __future__ import annotations

import logging
import re
from collections.abc import Mapping, Sequence
from hashlib import sha256
from typing import Any
from urllib.parse import parse_qs, unquote

from ingestd.alerts.messages import Message
from ingestd.config import Config, ConfigError
from ingestd.system import logs

_PATIENCE_SECONDS = 60  # Apprise's 4 s make a slow server's success a failure, and the next try a copy
_LEAST_ROOM = 140


def _service(url: str, key: str) -> Any:
    import apprise

    logging.getLogger("apprise").propagate = False  # it quotes URLs; its reasons come back with each result
    logs.hide([url])
    asset = apprise.AppriseAsset(app_id="ingestd", app_desc="ingestd", async_mode=False)
    service: Any = url.partition("://")[2] and apprise.Apprise.instantiate(url, asset=asset)
    if not isinstance(service, apprise.NotifyBase):
        raise ConfigError(f"{key}: Apprise does not understand this URL; see docs/alerts.md for examples")
    return service


class Recipient:
    """One address of a URL. Apprise calls a URL failed if any one fails, and a retry would reach them all."""

    def __init__(self, url: str, key: str, address: int | None = None) -> None:
        import apprise

        service, (scheme, _, rest) = _service(url, key), url.partition("://")
        self.name, self.id = f"{key} ({scheme})", sha256(url.encode()).hexdigest()[:12]
        if address is not None:
            service.targets = [service.targets[address]]
            self.name = f"{key} ({scheme}, address {address + 1})"
            self.id = sha256(f"{url} {address}".encode()).hexdigest()[:12]
        given = parse_qs(rest.partition("?")[2])
        if "rto" not in given:
            service.socket_read_timeout = _PATIENCE_SECONDS
        if "cto" not in given and scheme.startswith("mailto"):  # which times all of its talk by this one
            service.socket_connect_timeout = _PATIENCE_SECONDS
        self.room = None
        if "overflow" not in given:
            # Escaping makes a text longer, so some room is left, and what is still too long is cut.
            service.overflow_mode = apprise.OverflowMode.TRUNCATE
            self.room = max(_LEAST_ROOM, service.body_maxlen * 9 // 10)
        self._parts = sorted(
            {spell(part) for part in re.findall(r"[^:/@?&=]{4,}", rest) for spell in (str, unquote)}, key=len
        )
        self._apprise = apprise.Apprise(service, asset=service.asset)

    def send(self, message: Message) -> str | None:
        """None if it was delivered, and otherwise why not."""
        with self._apprise.notify(message.body, message.title, message.level, body_format="text") as result:
            if result:
                return None
            reason = (
                " ".join(dict.fromkeys(entry.message for entry in result.logs())) or "it was not accepted"
            )
        for part in reversed(self._parts):
            reason = reason.replace(part, "***")
        return reason[:300]


Recipients = Mapping[str, Sequence[Recipient]]  # by URL


def each_of(recipients: Recipients) -> list[Recipient]:
    return [one for own in recipients.values() for one in own]


def _addresses(url: str, key: str) -> list[Recipient]:
    service = _service(url, key)
    targets = getattr(service, "targets", None)
    if isinstance(targets, list) and 1 < len(targets) <= len(service):  # each is a request of its own
        return [Recipient(url, key, address) for address in range(len(targets))]
    return [Recipient(url, key)]


def recipients(config: Config) -> Recipients:
    """The general ones, and those of each root and group."""
    keys = {url: f"alerts.urls[{index}]" for index, url in enumerate(config.alerts.urls)}
    for number, root in enumerate(config.roots):
        for index, url in enumerate(root.alert_urls or ()):
            keys.setdefault(url, f"roots[{number}].alert_urls[{index}]")
    for number, group in enumerate(config.groups):
        for index, url in enumerate(group.alert_urls):
            keys.setdefault(url, f"groups[{number}].alert_urls[{index}]")
    return {url: _addresses(url, key) for url, key in keys.items()}
