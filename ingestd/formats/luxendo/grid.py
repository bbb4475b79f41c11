"""The run as a whole: time × channel × view, and how long it may pause."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from itertools import pairwise
from statistics import median
from typing import NamedTuple

from ingestd.findings import NOTE, Finding, some
from ingestd.model import Pace, Progress
from ingestd.text import natural

MAX_TIME_POINTS = 100_000
MAX_INTERVAL_S = 7 * 86_400


class Cell(NamedTuple):
    """An image's place in the run."""

    group: str
    kind: str
    time_point: str
    channel: str
    view: str
    optics: str  # the part of `view` that names its objective and camera
    numbers: dict[str, int]  # those parts of its place that its own metadata gives as numbers
    taken: float | None  # Unix time
    interval_s: float | None  # as planned
    repeats: int | None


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
            planned = covered or _is_every_nth(taken, first, last)
            yield Finding.of("grid_hole", ".", message, NOTE if planned else None)
    taken_as = _by_stack(cells) or series.keys()
    views, channels = ({key[axis] for key in taken_as} for axis in (0, 1))
    if len(taken_as) < len(views) * len(channels) <= MAX_TIME_POINTS:
        pairs = [
            f"{v}, channel {c}" for v in sorted(views) for c in sorted(channels) if (v, c) not in taken_as
        ]
        message = f"there is no image at all of {'; '.join(pairs[:3])}" + " and others" * (len(pairs) > 3)
        yield Finding.of("grid_hole", ".", message, NOTE if covered else None)
    repeats = max(cell.repeats or 0 for cell in cells)
    if last - first + 1 < repeats:
        yield Finding.of(
            "run_stopped_early", ".", f"has {last - first + 1:,} of {repeats:,} planned time points"
        )


def _by_stack(cells: Sequence[Cell]) -> set[tuple[str, str]]:
    """Stack and channel, if each channel has a camera of its own, which so is no view of its own."""
    if len({(cell.channel, cell.optics) for cell in cells}) > len({cell.channel for cell in cells}):
        return set()
    return {(cell.view.removesuffix(cell.optics).strip(), cell.channel) for cell in cells}


def _is_every_nth(taken: list[int], first: int, last: int) -> bool:
    strides = {later - earlier for earlier, later in pairwise(taken)}
    stride = max(strides, default=0)
    return len(taken) >= 3 and len(strides) == 1 and stride > max(1, taken[0] - first, last - taken[-1])


def interval(cells: Sequence[Cell]) -> float:
    """Seconds between time points: as planned or as measured, whichever is longer."""
    measured = [
        later - earlier
        for present in _series(cells).values()
        for earlier, later in pairwise(sorted(cell.taken for cell in present.values() if cell.taken))
    ]
    planned = max((cell.interval_s or 0 for cell in cells), default=0)
    return min(max(planned, median(measured) if measured else 0), MAX_INTERVAL_S)


def pace(cells: Sequence[Cell], so_far: Progress) -> Pace | None:
    """None once the plan is fulfilled. With no plan in the metadata, another time point can always come."""
    steps = _steps(cells)
    images = Counter(steps[cell.time_point] for cell in cells)
    fulfilled = 0 < (so_far.planned or 0) <= so_far.taken and images[max(images)] >= images[max(images) - 1]
    return None if fulfilled or not so_far.interval_s else Pace(so_far.interval_s, so_far.last_at)


def progress(cells: Sequence[Cell]) -> Progress:
    steps, taken = _steps(cells).values(), max(cell.taken or 0 for cell in cells)
    return Progress(
        max(steps) - min(steps) + 1,
        max(cell.repeats or 0 for cell in cells) or None,
        interval(cells) or None,
        datetime.fromtimestamp(taken, UTC) if 0 < taken < 2**37 else None,
        len(cells),
    )
