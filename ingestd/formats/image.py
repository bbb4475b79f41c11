"""What a format hands to a converter: pixels, and where and when they were taken."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from enum import Enum, StrEnum, auto
from typing import TYPE_CHECKING, Any, NamedTuple

from ingestd.formats.lens import Lens
from ingestd.formats.particulars import tidied
from ingestd.model import Recording, StagePosition

if TYPE_CHECKING:
    from numpy.typing import NDArray

Region = tuple[slice, slice, slice, slice, slice]  # t, c, z, y, x; explicit bounds, no steps
Shape = tuple[int, int, int, int, int]

MOST_IMAGES = 100_000  # of one recording, when its header alone speaks for them


class Axes(StrEnum):
    """What an image's origin is measured along."""

    SAMPLE = "the sample's axes"
    OWN = (
        "the image's own axes, which are turned or flipped against the sample's; "
        "so it lies right only against images that are turned alike"
    )


class Place(NamedTuple):
    """The centre of the first voxel."""

    z_um: float
    y_um: float
    x_um: float
    axes: Axes = Axes.SAMPLE

    @property
    def origin_um(self) -> tuple[float, float, float]:
        return self.z_um, self.y_um, self.x_um


class Grain(Enum):
    """What the source can give without reading much else."""

    PLANES = auto()
    CUBES = auto()  # any aligned block of 64³
    BLOCKS = auto()  # only larger ones


def no_pixels(region: Region) -> NDArray[Any]:
    raise TypeError("an outline has no pixels")


class Image(NamedTuple):
    """What becomes one image of an output. `read` may be called from several threads."""

    name: str
    shape: Shape
    dtype: str
    read: Callable[[Region], NDArray[Any]]
    recording: Recording  # with the channels' names as a viewer should show them
    place: Place | None = None
    stage: StagePosition | None = None
    lens: Lens = Lens()
    times_s: Sequence[
        float
    ] = ()  # of each time point, after the recording's start; empty unless all are known
    plane_times_s: Mapping[
        tuple[int, int], Sequence[float]
    ] = {}  # by t and c: of each plane, or of the first
    places: Mapping[tuple[int, int], Place | None] = {}  # by t and c, where each stack has its own
    planned_interval_s: float | None = None
    grain: Callable[[], Grain] = lambda: Grain.PLANES  # finding out may open a file
    attributes: Mapping[str, Any] = {}

    @classmethod
    def outline(cls, recording: Recording) -> Image:
        r = tidied(recording)
        shape = r.size_t, r.size_c, r.size_z, r.size_y or 1, r.size_x or 1
        return cls(r.name, shape, r.dtype or "uint16", no_pixels, r, lens=Lens.named(r.objective))

    @property
    def interval_s(self) -> float | None:
        """The step between its time points. None if no one step would put each of them near its time."""
        if len(times := self.times_s) < 2:
            return self.planned_interval_s
        step = (times[-1] - times[0]) / (len(times) - 1)
        tolerance = step * max(0.1, 0.01 * len(times))
        is_even = all(abs(time - times[0] - index * step) <= tolerance for index, time in enumerate(times))
        return step if is_even and step > 0 else None
