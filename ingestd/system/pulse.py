"""What systemd hears while the main thread waits for something else."""

from __future__ import annotations

from collections.abc import Callable

from ingestd.system import systemd
from ingestd.system.service import Service


class Pulse(Service):
    """Feeds the watchdog while `is_well`, and keeps the line that `systemctl status` shows up to date."""

    def __init__(self, is_well: Callable[[], bool], trouble: Callable[[], str]) -> None:
        super().__init__("pulse")
        self._is_well, self._trouble, self._said = is_well, trouble, ""
        self._feed_every = systemd.watchdog_seconds()

    def step(self) -> float:
        if (trouble := self._trouble()) or self._said:
            # Ready, and again and again, because neither a boot nor a later reload may wait for a database.
            systemd.notify("READY=1", f"STATUS={trouble}")
            self._said = trouble
        if self._feed_every and self._is_well():
            systemd.notify("WATCHDOG=1")
        return min(1, self._feed_every / 4) if self._feed_every else 1
