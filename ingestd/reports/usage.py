"""Who used which instrument, when, and for how long."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from operator import attrgetter
from typing import NamedTuple

from ingestd.model import Use


class Total(NamedTuple):
    name: str | None
    acquisitions: int
    hours: float
    size_bytes: int


def instrument_name(model: str | None, serial_number: str | None) -> str | None:
    return f"{model} {serial_number}" if model and serial_number else model


_NAMES: dict[str, Callable[[Use], str | None]] = {
    "instrument": lambda use: instrument_name(use.instrument, use.serial_number),
    "operator": attrgetter("operator"),
    "group": attrgetter("group_name"),
    "month": attrgetter("month"),
}


def in_order(uses: Iterable[Use]) -> list[Use]:
    return sorted(uses, key=lambda use: [name or "" for name in use[:5]])


def _total(name: str | None, uses: Sequence[Use]) -> Total:
    return Total(name, *(sum(map(attrgetter(field), uses)) for field in Total._fields[1:]))


class Report(NamedTuple):
    all: Total
    by: dict[str, list[Total]]  # months in order, and the rest with the most acquisitions first

    @classmethod
    def of(cls, uses: Sequence[Use]) -> Report:
        by = {}
        for kind, name_of in _NAMES.items():
            groups = defaultdict(list)
            for use in uses:
                groups[name_of(use)].append(use)
            totals = sorted((_total(*group) for group in groups.items()), key=lambda total: total.name or "")
            by[kind] = totals if kind == "month" else sorted(totals, key=lambda total: -total.acquisitions)
        return cls(_total(None, uses), by)


def by_year(uses: Sequence[Use]) -> dict[str, Report]:
    """The latest first. Under "" are all, those with no date too."""
    years = defaultdict(list)
    for use in uses:
        years[(use.month or "")[:4]].append(use)
    return {year: Report.of(own) for year, own in sorted((years | {"": uses}).items(), reverse=True)}
