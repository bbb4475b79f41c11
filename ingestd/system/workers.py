"""A subprocess that runs our functions, and may crash or hang without taking anything else along."""

from __future__ import annotations

import ctypes
import os
import select
import signal
import socket
import subprocess
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import NamedTuple, Protocol, TypeVar

from ingestd.system import memory


class Tick(Protocol):
    def __call__(self, size: int = 0, /) -> None:
        """A sign of life. The `size` of what was just read lets the caller of `map` set the pace."""


Item = TypeVar("Item")
Result = TypeVar("Result")

_PR_SET_PDEATHSIG = 1
_TICK_SECONDS = 0.2
_PACED_BYTES = 8 << 20  # between two questions whether to go on
_START = (
    "import sys; sys.path[:] = sys.argv[4:]; import {}; "
    "ingestd.system.workers.serve(*map(int, sys.argv[1:4]))"
)

_Running = tuple["subprocess.Popen[bytes]", Connection]
_spare: list[_Running] = []


class Lost(NamedTuple):
    """Stands in for the result of a call that did not return."""

    hung: bool
    reason: str


def _spawn(nice: int, *modules: str) -> _Running:
    ours, theirs = socket.socketpair()
    with ours, theirs:
        theirs.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4 << 20)
        code, numbers = _START.format(", ".join([__name__, *modules])), (theirs.fileno(), os.getpid(), nice)
        process = subprocess.Popen(
            [sys.executable, "-P", "-c", code, *map(str, numbers), *sys.path],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            pass_fds=[theirs.fileno()],
            start_new_session=True,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "NOTIFY_SOCKET": ""},
        )
        return process, Connection(ours.detach())


def warm_up(*modules: str) -> None:
    """Start the next worker now, so that it imports these while this process imports its own."""
    _spare.append(_spawn(0, *modules))


class Worker:
    """Starts on first use. It dies with the thread that started it, so use it from one thread."""

    def __init__(self, nice: int = 0) -> None:
        self._nice = nice
        self._running: _Running | None = None

    def start(self) -> Connection:
        if self._running and self._running[0].poll() is not None:
            self.close()  # it died while idle, which is no item's fault
        if self._running is None:
            with suppress(IndexError):
                self._running = None if self._nice else _spare.pop()
            self._running = self._running or _spawn(self._nice)
        return self._running[1]

    def map(
        self,
        function: Callable[[Item, Tick], Result],
        items: Sequence[Item],
        timeout: float | None = None,
        wanted: Callable[[], bool] = lambda: True,
        pace: Callable[[int], None] = lambda size: None,
    ) -> Iterator[Result | Lost]:
        """One result an item, in order. `timeout` counts from the function's last tick."""
        done = 0
        while done < len(items):
            try:
                channel = self.start()
                channel.send((function, items[done:]))
                while done < len(items):
                    result = _receive(channel, timeout, wanted, pace)
                    done += 1
                    yield result  # type: ignore[misc]
            except (EOFError, OSError) as error:
                ending = self.close()
                done += 1
                yield (
                    Lost(True, str(error))
                    if isinstance(error, TimeoutError)
                    else Lost(False, ending or str(error))
                )

    def close(self) -> str | None:
        """End the process and its children, and say how it ended."""
        if self._running is None:
            return None
        (process, channel), self._running = self._running, None
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        channel.close()
        try:
            code = process.wait(1)
        except subprocess.TimeoutExpired:
            return "is stuck in the kernel"  # on a hung share; subprocess reaps it when it lets go
        return (
            f"was killed by signal {-code} ({signal.strsignal(-code)})" if code < 0 else f"exited with {code}"
        )


def _receive(
    channel: Connection, timeout: float | None, wanted: Callable[[], bool], pace: Callable[[int], None]
) -> object:
    heard, poller = time.monotonic(), select.poll()  # `channel.poll` costs more than a small result does
    poller.register(channel, select.POLLIN)
    while wanted():
        if poller.poll(1000 * _TICK_SECONDS):
            if isinstance(message := channel.recv(), tuple):
                return message[0]
            if message:
                pace(message)
                channel.send(None)
            heard = time.monotonic()
        elif timeout is not None and time.monotonic() - heard > timeout:
            raise TimeoutError(f"made no progress for {timeout:g} s")
    raise TimeoutError("was stopped")


def die_with_parent() -> None:
    with suppress(AttributeError):
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def serve(descriptor: int, parent: int, nice: int) -> None:
    die_with_parent()
    if os.getppid() != parent:
        return
    os.nice(nice)
    memory.collect_seldom()
    channel, ticked, unpaced = Connection(descriptor), 0.0, 0

    def tick(size: int = 0, /) -> None:
        nonlocal ticked, unpaced
        unpaced += size
        if unpaced >= _PACED_BYTES or time.monotonic() - ticked > _TICK_SECONDS:
            channel.send(unpaced)
            if unpaced:
                channel.recv()
            ticked, unpaced = time.monotonic(), 0

    with suppress(EOFError, ConnectionError):
        while True:
            function, items = channel.recv()
            for item in items:
                unpaced = 0
                try:
                    result = function(item, tick)
                except Exception as error:
                    place = traceback.extract_tb(error.__traceback__)[-1]
                    result = Lost(False, f"raised {error!r:.300} in {place.name}, line {place.lineno}")
                channel.send((result,))
