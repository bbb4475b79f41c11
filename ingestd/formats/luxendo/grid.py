"""The run as a whole: time × channel × view, and how long it may pause."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from itertools import pairwise
from statistics import median

from ingestd.findings import NOTE, Finding, some
from ingestd.formats.luxendo.files import Cell
from ingestd.model import Pace
from ingestd.text import natural

MAX_TIME_POINTS = 100_000
MAX_INTERVAL_S = 7 * 86_400


def _series(cells: Sequence[Cell]) -> dict[tuple[str, str], dict[str, Cell]]:
    series: dict[tuple[str, str], dict[str, Cell]] = {}
    for cell in cells:
        series.setdefault((cell.view, cell.channel), {})[cell.time_point] = cell
    return series


def _steps(cells: Sequence[Cell]) -> dict[str, int]:
    """Each time point's number: its name where all names are numbers, so that a gap in all series shows."""
    names = sorted({cell.time_point for cell in cells}, key=natural)
    if all(name.isdecimal() and len(name) < 10 for name in names):
        numbers = [int(name) for name in names]
        if max(numbers) - min(numbers) < MAX_TIME_POINTS:
            return dict(zip(names, numbers, strict=True))
    return {name: index for index, name in enumerate(names)}


def check_grid(cells: Sequence[Cell], covered: bool) -> Iterator[Finding]:
    """`covered` says that a main file lists exactly these images, and so vouches for the design."""
    series, steps = _series(cells), _steps(cells)
    names = {step: name for name, step in steps.items()}
    first, last = min(names), max(names)
    for (view, channel), present in sorted(series.items())[:1000]:
        taken = sorted({steps[name] for name in present})
        if len(taken) <= last - first:
            absent = sorted(set(range(first, last + 1)) - set(taken))
            message = f"{view}, channel {channel} lacks {len(absent):,} of {last - first + 1:,} time points: "
            message += some([names.get(step, step) for step in absent[:5]], len(absent))
            planned = _looks_planned(taken, first, last, covered)
            yield Finding.of("grid_hole", ".", message, NOTE if planned else None)
    views, channels = ({key[axis] for key in series} for axis in (0, 1))
    if len(series) < len(views) * len(channels) <= MAX_TIME_POINTS:
        pairs = [f"{v}, channel {c}" for v in sorted(views) for c in sorted(channels) if (v, c) not in series]
        message = f"there is no image at all of {'; '.join(pairs[:3])}" + " and others" * (len(pairs) > 3)
        yield Finding.of("grid_hole", ".", message, NOTE if covered else None)
    repeats = max(cell.repeats or 0 for cell in cells)
    if last - first + 1 < repeats:
        yield Finding.of(
            "run_stopped_early", ".", f"has {last - first + 1:,} of {repeats:,} planned time points"
        )


def _looks_planned(taken: list[int], first: int, last: int, covered: bool) -> bool:
    strides = {later - earlier for earlier, later in pairwise(taken)}
    if len(taken) >= 3 and len(strides) == 1:
        (stride,) = strides
        if stride > 1 and taken[0] - first < stride and last - taken[-1] < stride:
            return True  # every n-th time point
    # An overview taken once, or a run stopped inside its last time point.
    return covered and (taken == [first] or taken == list(range(first, last)))


def interval(cells: Sequence[Cell]) -> float:
    """Seconds between time points: as planned or as measured, whichever is longer."""
    measured = [
        later - earlier
        for present in _series(cells).values()
        for earlier, later in pairwise(sorted(cell.taken for cell in present.values() if cell.taken))
    ]
    planned = max((cell.interval_s or 0 for cell in cells), default=0)
    return min(max(planned, median(measured) if measured else 0), MAX_INTERVAL_S)


def pace(cells: Sequence[Cell]) -> Pace | None:
    """None once the plan is fulfilled. With no plan in the metadata, another time point can always come."""
    steps = _steps(cells)
    images = Counter(steps[cell.time_point] for cell in cells)
    last, planned = max(images), max(cell.repeats or 0 for cell in cells)
    fulfilled = 0 < planned <= last - min(images) + 1 and images[last] >= images[last - 1]
    if fulfilled or not (seconds := interval(cells)):
        return None
    taken = max(cell.taken or 0 for cell in cells)
    return Pace(seconds, datetime.fromtimestamp(taken, UTC) if 0 < taken < 2**37 else None)
