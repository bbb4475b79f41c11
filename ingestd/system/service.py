"""A loop on a thread of its own, which the daemon can start, watch and stop."""

from __future__ import annotations

import threading
import time

import structlog

from ingestd.errors import Refusal

log = structlog.get_logger()


class Stopped(BaseException):
    """Unwinds a thread that was asked to stop while it was waiting for something else."""


_own = threading.local()


def stop_with(stopping: threading.Event) -> None:
    _own.stopping = stopping


def pause(seconds: float) -> None:
    """Sleep, unless the service that this thread belongs to is asked to stop."""
    if getattr(_own, "stopping", threading.Event()).wait(seconds):
        raise Stopped


def check_stopping() -> bool:
    """For a wait on something else, which is wanted for as long as this returns at all."""
    if hasattr(_own, "stopping"):
        pause(0)
    return True


class Service(threading.Thread):
    vital = True  # whether a stall means that the daemon is stuck, and not merely a share or a mail server

    def __init__(self, name: str) -> None:
        super().__init__(name=name, daemon=True)
        self.stopping = threading.Event()
        self.woken = threading.Event()
        self.beat = time.monotonic()

    def step(self) -> float:
        """Do what is due, and return the seconds until the next step."""
        raise NotImplementedError

    def close(self) -> None:
        """Runs on the thread, however the loop ended."""

    def stop(self) -> None:
        self.stopping.set()
        self.woken.set()

    def run(self) -> None:
        stop_with(self.stopping)
        try:
            try:
                while not self.stopping.is_set():
                    self.woken.clear()
                    idle = self.step()
                    self.beat = time.monotonic() + idle
                    if not self.stopping.is_set():
                        self.woken.wait(idle)
                    self.beat = time.monotonic()
            finally:
                self.close()
        except Stopped:
            pass
        except Exception as error:
            # A daemon that is stopping no longer waits for a database that is down, and that is no failure.
            if not (isinstance(error, Refusal) and self.stopping.is_set()):
                log.exception("a part of the daemon failed", part=self.name)
