"""A paragraph for a paper's methods. Each sentence is left out unless the files bear it out."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from itertools import pairwise
from statistics import mean, median

from ingestd.catalogue.db.database import Catalogue
from ingestd.catalogue.read import queries
from ingestd.catalogue.store import recordings
from ingestd.formats.values import from_json
from ingestd.model import SPECTRUM_BANDS, Channel, Illumination, Recording
from ingestd.text import human_duration, rounded

_MEDIA = {"oil", "water", "glycerol"}


def of_experiment(catalogue: Catalogue, id: int) -> str:
    setups = catalogue.read(recordings.load, catalogue.read(queries.first_time_point, id))
    return paragraph(list(setups.values()), catalogue.read(queries.layout, id)["cells"])


def paragraph(setups: Sequence[Recording], cells: Sequence[queries.Data]) -> str:
    """`setups` are the recordings of one time point, and `cells` those of all, where each has its own."""
    # A VISoR sample keeps the takes that were not selected.
    setups = [item for item in setups if from_json(item.metadata).get("selected_channels")] or setups
    sentences = [
        *map(_instrument, setups),
        *(sentence for item in setups for sentence in _channels(item)),
        *map(_geometry, setups),
        *_timing(setups, cells),
    ]
    return " ".join(dict.fromkeys(filter(None, sentences)))


def _listed(words: Iterable[str | None]) -> str:
    *first, last = list(dict.fromkeys(filter(None, words))) or [""]
    return f"{', '.join(first)} and {last}" if first else last


def _in_brackets(words: Iterable[object]) -> str:
    return f" ({text})" if (text := ", ".join(map(str, filter(None, words)))) else ""


def _instrument(item: Recording) -> str | None:
    where = item.instrument and f" on the {item.instrument}" + _in_brackets(
        [item.serial_number and f"serial number {item.serial_number}"]
    )
    lens = item.objective and f" with the objective {item.objective}" + _in_brackets(
        [
            item.magnification and f"{item.magnification:g}×",
            item.numerical_aperture and f"NA {item.numerical_aperture:g}",
            item.immersion in _MEDIA and f"{item.immersion} immersion",
        ]
    )
    zoom = f" at zoom {rounded(item.zoom)}" if item.zoom else None
    return f"Images were acquired{''.join(filter(None, (where, lens, zoom)))}." if where or lens else None


def _line(line: Illumination) -> str | None:
    powers = (
        line.power_percent and f"{rounded(line.power_percent)}%",
        line.power_mw and f"{rounded(line.power_mw)} mW",
    )
    return f"{line.wavelength_nm:.0f} nm{_in_brackets(powers)}" if line.wavelength_nm else None


def _band(low: float | None, high: float | None) -> str | None:
    if low and high:
        return f"at {low:.0f}–{high:.0f} nm"
    return f"above {low:.0f} nm" if low else f"below {high:.0f} nm" if high else None


def _channels(item: Recording) -> Iterator[str]:
    for track in dict.fromkeys(channel.track for channel in item.channels):
        own = [channel for channel in item.channels if channel.track == track]
        lit = _listed(_line(line) for line in item.illuminations if line.in_use and line.track == track)
        bands = [channel for channel in own if channel.emission_min_nm and channel.emission_max_nm]
        if len(bands) >= SPECTRUM_BANDS:
            low, high = min(c.emission_min_nm or 0 for c in bands), max(c.emission_max_nm or 0 for c in bands)
            spectrum = bands[0]._replace(emission_min_nm=low, emission_max_nm=high)
            yield from _channel(f"A spectrum of {len(bands)} bands", spectrum, lit)
            own = [channel for channel in own if channel not in bands]
        for channel in own:
            name = channel.label or channel.name
            subject = f"Channel {name}{_in_brackets([channel.dye])}" if name else channel.dye or "The image"
            yield from _channel(subject, channel, lit)


def _channel(subject: str, channel: Channel, lit: str) -> Iterator[str]:
    """A track's lines are all on at once, and the file does not say which of them excites what."""
    band, filter_ = _band(channel.emission_min_nm, channel.emission_max_nm), channel.filter
    detection = f"{band}{_in_brackets([filter_])}" if band else filter_ and f"through the filter {filter_}"
    settings = _listed(
        [
            f"a pinhole of {rounded(channel.pinhole_um)} µm" if channel.pinhole_um else None,
            f"an exposure of {channel.exposure_ms:g} ms" if channel.exposure_ms else None,
        ]
    )
    if deeds := _listed([lit and f"illuminated at {lit}", detection and f"detected {detection}"]):
        yield f"{subject} was {deeds}{f', with {settings}' * bool(settings)}."


def _geometry(item: Recording) -> str | None:
    if not (item.size_x and item.size_y):
        return None
    axes = [(item.size_x, item.voxel_x_um), (item.size_y, item.voxel_y_um), (item.size_z, item.voxel_z_um)]
    sizes, steps = zip(*(axes[:1] + [axis for axis in axes[1:] if axis[0] > 1]), strict=True)
    subject, unit = (
        ("Stacks", "voxels") if item.size_z > 1 else ("Images" if item.size_y > 1 else "Lines", "pixels")
    )
    spacing = f" of {' × '.join(map(rounded, steps))} µm" if all(steps) else ""
    places = _listed(
        f"{count} {word}" for count, word in ((item.size_p, "positions"), (item.size_m, "tiles")) if count > 1
    )
    return f"{subject} had {' × '.join(map(str, sizes))} {unit}{spacing}{f', at {places}' * bool(places)}."


def _timing(setups: Sequence[Recording], cells: Sequence[queries.Data]) -> Iterator[str]:
    series: dict[tuple[str, str], list[datetime | None]] = defaultdict(list)
    for cell in cells:
        series[cell["view"], cell["name"]].append(cell["acquired_at"])
    if series:
        longest = max((series[key] for key in sorted(series, key=str)), key=len)
        yield from _series("time points", len(longest), sorted({at.timestamp() for at in longest if at}))
        if any(len(other) < len(longest) for other in series.values()):
            yield "Some views or channels have fewer."
    # The header of an aborted scan gives its plan, and then there are fewer stamps.
    elif setups and not 0 < len((item := setups[0]).time_stamps) < item.size_t:
        is_line = item.size_y == item.size_z == 1
        yield from _series("lines" if is_line else "time points", item.size_t, item.time_stamps)


def _series(what: str, count: int, stamps: Sequence[float]) -> Iterator[str]:
    if count < 2:
        return
    gaps = [later - earlier for earlier, later in pairwise(stamps)] if len(stamps) == count else []
    if not gaps or min(gaps) <= 0:
        yield f"{count:,} {what} were recorded."
        return
    usual, span = median(gaps), human_duration(stamps[-1] - stamps[0])
    pace = f"every {human_duration(mean(gaps))}"
    if not all(abs(gap - usual) <= usual / 10 for gap in gaps):
        pace = f"at intervals of {human_duration(min(gaps))} to {human_duration(max(gaps))}"
        pace += f" (median {human_duration(usual)})"
    yield f"{count:,} {what} were recorded over {span}, {pace}."
