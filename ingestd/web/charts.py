"""The geometry of the charts. Places are fractions from 0 to 1; the templates draw them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import date
from itertools import pairwise
from operator import itemgetter
from statistics import median
from typing import Any, NamedTuple

from ingestd.model import Recording
from ingestd.text import natural

Data = dict[str, Any]

_MOST_POINTS = 400
_MOST_COLUMNS = 120
_MOST_ROWS = 60
_MOST_LINES = 4


class Bar(NamedTuple):
    day: date
    size: int
    height: float


def bars(days: Sequence[tuple[date, int]]) -> list[Bar]:
    top = max((size for _, size in days), default=0) or 1
    return [Bar(day, size, size / top) for day, size in days]


def months(amounts: Mapping[str, float]) -> list[tuple[str, float, float]]:
    """The name, amount and height of each month up to the last: at least a year's, the empty ones too."""
    numbers = [12 * int(name[:4]) + int(name[5:]) - 1 for name in amounts]
    if len(numbers) < 2 or not (top := max(amounts.values())):
        return []
    last = max(numbers)
    span = range(min(last - 11, *(number for number in numbers if number > last - _MOST_COLUMNS)), last + 1)
    names = [f"{number // 12:04}-{number % 12 + 1:02}" for number in span]
    return [(name, amounts.get(name, 0), amounts.get(name, 0) / top) for name in names]


def stage_map(places: Sequence[Data]) -> Data | None:
    """Both axes get one scale, so that a square grid of tiles looks square."""
    if len({(place["x_um"], place["y_um"]) for place in places}) < 2:
        return None
    (left, right), (top, bottom) = (
        (min(values), max(values)) for values in ([p[key] for p in places] for key in ("x_um", "y_um"))
    )
    span = max(right - left, bottom - top, 1)
    points = [
        (0.5 + (p["x_um"] - (left + right) / 2) / span, 0.5 + (p["y_um"] - (top + bottom) / 2) / span, p)
        for p in places
    ]
    return {"points": points, "x": (left, right), "y": (top, bottom)}


def _series(cells: Sequence[Data]) -> dict[tuple[str, str], dict[str, Data]]:
    series: dict[tuple[str, str], dict[str, Data]] = {}
    for cell in cells:
        series.setdefault((cell["view"] or "", cell["name"] or ""), {})[cell["time_point"]] = cell
    return series


def intervals(cells: Sequence[Data], recordings: Sequence[Recording]) -> Data | None:
    """Between time points where each is a recording, and otherwise between the first recording's stamps."""
    longest = max(_series(cells).values(), key=len, default={})
    times = sorted(cell["acquired_at"].timestamp() for cell in longest.values() if cell["acquired_at"])
    stamps = times if len(times) > 2 else recordings[0].time_stamps if recordings else ()
    gaps = [later - earlier for earlier, later in pairwise(stamps)]
    if len(gaps) < 2:
        return None
    step, top = -(-len(gaps) // _MOST_POINTS), max(*gaps, 1e-9)
    worst = [
        max(gaps[start : start + step]) for start in range(0, len(gaps), step)
    ]  # a stall must stay visible
    points = [(index / (len(worst) - 1), max(gap, 0) / top) for index, gap in enumerate(worst)]
    return {
        "points": points,
        "count": len(gaps),
        "least": min(gaps),
        "median": median(gaps),
        "most": max(gaps),
    }


def grid(cells: Sequence[Data]) -> Data | None:
    """A row for each view and channel. In a long run a column is several time points, and shows any hole."""
    series = _series(cells)
    names = sorted({cell["time_point"] for cell in cells}, key=natural)
    if len(names) < 2:
        return None
    if all(name.isdecimal() and len(name) < 6 for name in names):
        spelt = {int(name): name for name in names}
        names = [spelt.get(number, str(number)) for number in range(min(spelt), max(spelt) + 1)]
    step = -(-len(names) // _MOST_COLUMNS)
    columns = [names[start : start + step] for start in range(0, len(names), step)]
    fewest_first = sorted(series, key=lambda key: len(series[key]))[:_MOST_ROWS]
    rows = [
        (
            f"{key[0]} · {key[1]}",
            [(column[0], all(name in series[key] for name in column)) for column in columns],
        )
        for key in sorted(fewest_first, key=lambda key: natural(" ".join(key)))
    ]
    holes = len(series) * len(names) - sum(map(len, series.values()))
    return {
        "rows": rows,
        "first": names[0],
        "last": names[-1],
        "holes": holes,
        "hidden": len(series) - len(rows),
    }


def signal(contrast: Mapping[str, Sequence[float]]) -> list[Data]:
    """Each series against its own best, so that a dim channel's fall shows too. The lowest come first."""
    lines = []
    for name, values in contrast.items():
        step, top = -(-len(values) // _MOST_POINTS), max(*values, 1e-9)
        least = [min(values[start : start + step]) for start in range(0, len(values), step)]
        if len(least) > 1:
            points = [(index / (len(least) - 1), value / top) for index, value in enumerate(least)]
            lines.append({"name": name, "points": points, "share": values[-1] / top})
    return sorted(lines, key=itemgetter("share"))[:_MOST_LINES]
