"""Whole experiments, most of them with long runs of zeros that belong there."""

from functools import partial

import h5py
import numpy as np

from benchmarks.accuracy import extents, originals, specimens
from benchmarks.accuracy.case import Group, Kind
from benchmarks.accuracy.originals import FILTERS, LARGE_STACK, planned_run

_OUTLINES = {
    "rectangular ROI": specimens.rectangle,
    "full-width ROI": specimens.band,
    "round ROI": specimens.ellipse,
    "polygon ROI": specimens.polygon,
    "stitched with unscanned tiles": specimens.mosaic,
}
_REAL_PLANES = {"lsm710-3ch": ("u1", 512), "lsm710-16bit": ("<u2", 512), "lsm880-spectral": ("u1", 256)}
_REAL_THUMBNAIL = 128
_RGB_OF_THE_THREE_CHANNELS = np.array([[0, 0, 1], [1, 0, 0], [1, 1, 1]])


def _real_planes(case, name):
    """The channels of a copy and the colours of its thumbnail, as arrays that write through to the file."""
    (path, strips), (dtype, side) = originals.real_lsm(case, name), _REAL_PLANES[name]
    thumbnail = extents.strips(path, of_thumbnails=True)
    return (
        [np.memmap(path, dtype, "r+", at, (side, side)) for at, _ in strips],
        [np.memmap(path, "u1", "r+", at, (_REAL_THUMBNAIL,) * 2) for at, _ in thumbnail],
    )


def _real_within(outline, case):
    channels, thumbnail = _real_planes(case, case.in_turn(list(_REAL_PLANES)))
    inside = outline(case, *channels[0].shape)
    for plane in (*channels, *thumbnail):
        step = len(inside) // len(plane)
        plane *= inside[::step, ::step]


def _real_with_a_blank_channel(case):
    channels, thumbnail = _real_planes(case, "lsm710-3ch")
    case.in_turn(channels)[:] = 0
    step = len(channels[0]) // _REAL_THUMBNAIL
    mixed = np.tensordot(_RGB_OF_THE_THREE_CHANNELS.T, np.array(channels)[:, ::step, ::step], 1)
    for colour, values in zip(thumbnail, mixed, strict=True):
        colour[:] = values.clip(0, 255)


def _stack(case):
    detector = case.any_of(("analogue", "clipped"))
    return specimens.confocal(case, (3, 3, 256, 256), case.any_of(("uint8", "uint16")), detector)


def _written_within(outline, case):
    originals.lsm_of(case, _stack(case) * outline(case, 256, 256), lzw=case.index % 5 == 4)


def _blank_channel(case):
    pixels = _stack(case)
    pixels[case.in_turn((0, 1, 2, slice(1, 3)))] = 0
    originals.lsm_of(case, pixels)


def _thresholded(case):
    pixels = _stack(case)
    bright = pixels > pixels.max() * case.random.uniform(0.3, 0.7)
    originals.lsm_of(case, case.in_turn((pixels * bright, bright.astype("uint8") * 255)))


def _unscanned_tiles(case):
    tiles = np.stack([specimens.confocal(case, (2, 1, 256, 256), "uint8") for _ in range(6)])
    tiles[case.in_turn(([0], [5], [2, 3], [3, 4, 5]))] = 0
    places = [(102.4 * (tile % 3), 102.4 * (tile // 3), 0) for tile in range(6)]
    originals.lsm_of(case, tiles[:, None, None], tiles_um=places)


def _1994_within_an_outline(case):
    originals.lsm_1994(case, case.in_turn(list(_OUTLINES.values()))(case, 512, 512))


def _one_image(case, pixels, storage=None):
    run = planned_run(case, pixels.shape, channels=("0",), storage=storage, picture=lambda *_: pixels)
    return run.write((0,))


def _padded_levels(case):
    pixels = specimens.camera(case, (case.between(20, 50), 128, 128))
    path = (run := _one_image(case, pixels)).path(0)
    if case.index % 2:
        path = originals.add_processed(run, pixels)
    with h5py.File(path, "a") as file:
        for step in (2, 4):
            level = pixels[::step, ::step, ::step]
            padded = np.pad(level, [(0, -size % 64) for size in level.shape])
            file.create_dataset(f"Data_{step}_{step}_{step}", data=padded, chunks=(64, 64, 64))


def _sparse_fusion(case):
    """Its writer skips the chunks that would be black."""
    with h5py.File(originals.processed_luxendo(case).path, "a") as file:
        pixels = file.pop("Data")[:]
        data = file.create_dataset("Data", pixels.shape, pixels.dtype, chunks=(16, 16, 16))
        for chunk in data.iter_chunks():
            if pixels[chunk].any():
                data[chunk] = pixels[chunk]


def _edge_chunks(case):
    shape = (case.in_turn((20, 64, 66)), case.between(65, 127), case.between(65, 127))
    _one_image(case, specimens.camera(case, shape))


def _compressed(case):
    write = originals.raw_luxendo if case.index < len(FILTERS) else originals.processed_luxendo
    write(case, case.in_turn(list(FILTERS.values())))


def _without_offset(case, shape):
    """The offset is taken off exactly, or with a margin that leaves most of the background zero."""
    return specimens.camera(case, shape, offset=case.in_turn((0, -3, -8)))


def _with_dead_columns(case, shape):
    pixels, first = specimens.camera(case, shape), case.between(0, shape[-1] - 4)
    pixels[..., first : first + case.in_turn((1, 2, 4))] = 0
    return pixels


def _luxendo_from(sensor, shape, case):
    _one_image(case, sensor(case, shape))


def _visor_from(sensor, case):
    originals.visor_sample(case, [sensor(case, (1, 1, 16, 256, 64))])


def _short_stack(case):
    """Stacks share one array, which is as deep as the longest."""
    pixels = originals.visor_pixels(case)
    pixels[case.between(0, 1), :, case.in_turn((32, 40, 47, 16, 21)) :] = 0
    originals.visor_sample(case, [pixels])


def _masked_compressed_image(case):
    pixels = originals.visor_pixels(case, side=128)
    sample = originals.visor_sample(case, [pixels])
    originals.add_compressed_image(case, sample, pixels * specimens.ellipse(case, 128, 128))


KINDS = [
    Kind(Group.PLAIN, "lsm", "real", 4, originals.real_lsm),
    Kind(Group.PLAIN, "lsm", "written", 4, originals.lsm),
    Kind(Group.PLAIN, "lsm", "LZW", 3, partial(originals.lsm, lzw=True)),
    Kind(Group.PLAIN, "lsm-tiff", "written", 4, originals.lsm_1994),
    Kind(Group.PLAIN, "luxendo", "raw", 5, originals.raw_luxendo),
    # The control for the damaged runs that have none: its absence alone must not be what gets them caught.
    Kind(Group.PLAIN, "luxendo", "no main file", 4, lambda case: planned_run(case).write(main=False)),
    Kind(Group.PLAIN, "luxendo", "compressed", 8, _compressed),
    Kind(Group.PLAIN, "visor", "real", 2, originals.real_visor),
    Kind(Group.PLAIN, "visor", "written", 4, originals.visor_sample),
    *(
        Kind(Group.BLACK, "lsm", f"{name}, {source}", count, partial(write, outline))
        for name, outline in _OUTLINES.items()
        for source, count, write in (("real", 3, _real_within), ("written", 5, _written_within))
    ),
    Kind(Group.BLACK, "lsm", "blank channel, real", 3, _real_with_a_blank_channel),
    Kind(Group.BLACK, "lsm", "blank channel, written", 8, _blank_channel),
    Kind(Group.BLACK, "lsm", "mask", 6, _thresholded),
    Kind(Group.BLACK, "lsm", "unscanned tiles", 4, _unscanned_tiles),
    Kind(Group.BLACK, "lsm", "dark photon counting", 10, partial(originals.lsm, detector="counting")),
    Kind(Group.BLACK, "lsm-tiff", "ROI", 5, _1994_within_an_outline),
    Kind(Group.BLACK, "luxendo", "fused corners", 10, originals.processed_luxendo),
    Kind(Group.BLACK, "luxendo", "sparse fusion", 2, _sparse_fusion),
    Kind(Group.BLACK, "luxendo", "padded pyramid levels", 4, _padded_levels),
    Kind(Group.BLACK, "luxendo", "edge chunks", 6, _edge_chunks),
    Kind(Group.BLACK, "luxendo", "no camera offset", 6, partial(_luxendo_from, _without_offset, LARGE_STACK)),
    Kind(
        Group.BLACK, "luxendo", "dead columns", 3, partial(_luxendo_from, _with_dead_columns, (8, 256, 256))
    ),
    Kind(Group.BLACK, "visor", "no camera offset", 3, partial(_visor_from, _without_offset)),
    Kind(Group.BLACK, "visor", "dead columns", 3, partial(_visor_from, _with_dead_columns)),
    Kind(Group.BLACK, "visor", "short stack", 5, _short_stack),
    Kind(Group.BLACK, "visor", "masked compressed image", 2, _masked_compressed_image),
]
