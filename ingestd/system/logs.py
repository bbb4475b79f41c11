"""Logs on stderr: readable on a terminal, JSON elsewhere, and never with a secret."""

from __future__ import annotations

import logging
import os
import re
import sys
from collections.abc import Iterable
from contextlib import suppress
from typing import Any
from urllib.parse import quote, unquote

import structlog
from structlog.typing import EventDict, Processor

from ingestd.text import one_line

_PRIORITIES = {"critical": 2, "exception": 3, "error": 3, "warning": 4}
_secrets: list[str] = []
_USER_INFO = re.compile(r"(?<=://)[^\s/]+(?=@)")


def hide(secrets: Iterable[str]) -> None:
    spellings = {spell(secret) for secret in secrets if secret for spell in (str, quote, unquote)}
    _secrets[:] = sorted({*_secrets, *spellings}, key=len, reverse=True)


def scrubbed(text: str) -> str:
    for secret in _secrets:
        text = text.replace(secret, "***")
    return _USER_INFO.sub("***", text) if "@" in text else text


def _tidy(_logger: Any, _method: str, event: EventDict) -> EventDict:
    for key, value in event.items():
        if not isinstance(value, int | float | None):
            event[key] = scrubbed(value if key == "exception" else one_line(value))
    return event


class _Foreign(logging.Handler):
    """Libraries' warnings, in our form."""

    def emit(self, record: logging.LogRecord) -> None:
        structlog.get_logger().warning(record.getMessage(), logger=record.name, exc_info=record.exc_info)


class _Stderr:
    """Looks the stream up each time, since a progress bar swaps it to keep its own line."""

    def write(self, line: str) -> None:
        with suppress(OSError):  # a full or closed log must not stop the work
            sys.stderr.write(f"{line}\n")

    debug = info = warning = error = critical = exception = write


def _goes_to_the_journal() -> bool:
    try:
        stream = os.fstat(sys.stderr.fileno())
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


def _with_priority(_logger: Any, level: str, line: Any) -> str:
    """The journal takes this prefix off again."""
    return f"<{_PRIORITIES.get(level, 6)}>{line}"


def configure() -> None:
    terminal = sys.stderr.isatty()
    processors: list[Processor] = [
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="%H:%M:%S" if terminal else "iso", utc=not terminal),
        structlog.processors.format_exc_info,
        _tidy,
        structlog.dev.ConsoleRenderer(sort_keys=False, exception_formatter=structlog.dev.plain_traceback)
        if terminal
        else structlog.processors.JSONRenderer(),
        *([_with_priority] if _goes_to_the_journal() else []),
    ]
    structlog.configure(
        processors=processors,
        wrapper_class=structlog.make_filtering_bound_logger(logging.INFO),
        logger_factory=lambda *_: _Stderr(),
        cache_logger_on_first_use=True,
    )
    logging.basicConfig(handlers=[_Foreign()], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
