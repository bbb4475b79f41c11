"""An Apprise URL. Any part of one can be a password or a token, so it is never shown."""

from __future__ import annotations

import logging
import re
from hashlib import sha256
from urllib.parse import unquote

from ingestd.alerts.messages import Message
from ingestd.config import Config, ConfigError
from ingestd.system import logs


class Recipient:
    def __init__(self, url: str, key: str) -> None:
        import apprise

        logging.getLogger(
            "apprise"
        ).propagate = False  # it quotes URLs; its reasons come back with each result
        self.key = key
        self.id = sha256(url.encode()).hexdigest()[:12]
        scheme, _, rest = url.partition("://")
        logs.hide([url])
        self._parts = sorted(
            {spell(part) for part in re.findall(r"[^:/@?&=]{4,}", rest) for spell in (str, unquote)}, key=len
        )
        self._apprise = apprise.Apprise(
            asset=apprise.AppriseAsset(app_id="ingestd", app_desc="ingestd", async_mode=False)
        )
        if not rest or not self._apprise.add(url):
            raise ConfigError(
                f"{key}: Apprise does not understand this URL; see docs/configure.md for examples"
            )
        self.name = f"{key} ({scheme})"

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


def recipients(config: Config) -> dict[str, Recipient]:
    """By URL: the general ones, and those of each root."""
    keys = {url: f"alerts.urls[{index}]" for index, url in enumerate(config.alerts.urls)}
    for number, root in enumerate(config.roots):
        for index, url in enumerate(root.alert_urls or ()):
            keys.setdefault(url, f"roots[{number}].alert_urls[{index}]")
    return {url: Recipient(url, key) for url, key in keys.items()}
