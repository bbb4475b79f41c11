"""A known picture is cut into overlapping tiles as each instrument would, and laid out again."""

import json
import struct
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from ome_types import from_xml

from ingestd.formats import FORMATS
from ingestd.formats.image import Axes
from ingestd.samples import lsm_blocks, visor
from ingestd.samples.lsm import Lsm
from ingestd.samples.luxendo import Run, write_image
from ingestd.samples.pictures import noise
from tests.support.reading import source_of
from tests.support.site import run
from tests.support.stores import arrays, described, transforms

PICTURE = noise((6, 70, 100))
CORNERS = [(0, 0, 0), (0, 0, 44), (0, 30, 0), (0, 30, 44), (2, 0, 0), (2, 0, 44), (2, 30, 0), (2, 30, 44)]
TILE = (4, 40, 56)
NOON = datetime(2025, 3, 1, 12, tzinfo=UTC)


def tile(corner, shape=TILE):
    return PICTURE[tuple(slice(at, at + size) for at, size in zip(corner, shape, strict=True))]


def stitched(images):
    """Each voxel must be met, and wherever tiles overlap they must agree."""
    places = np.array([np.divide(*transforms(image)[::-1])[2:] for image in images])
    corners = places - places.min(axis=0)
    np.testing.assert_allclose(corners, corners.round(), atol=1e-3)
    canvas = np.zeros(corners.round().astype(int).max(axis=0) + images[0]["0"].shape[2:], "uint16")
    for corner, image in zip(corners.round().astype(int), images, strict=True):
        pixels = image["0"][0, 0]
        part = canvas[tuple(slice(at, at + size) for at, size in zip(corner, pixels.shape, strict=True))]
        assert (part == pixels)[part > 0].all()
        part[...] = pixels
    return canvas


def luxendo_stack(folder, pixels, edit, time=0, channel="0", stack="0", camera="left"):
    run = Run(folder, (channel,), (stack,), pixels.shape)
    info = (document := run.document(time))["processingInformation"]
    info["camera"] = info["acquisition"][0]["camera"] = camera
    edit(info)
    write_image(run.path(time).with_name(f"Cam_{camera}_{time:05}.lux.h5"), pixels, document)


@pytest.mark.parametrize(("degrees", "flip"), [(0, 1), (0, -1), (16.9, -1), (90, 1), (180, 1)])
def test_a_luxendo_mosaic(convert, tmp_path, degrees, flip):
    """As in the real sidecar: centred, scaled with z backwards, moved by a stage whose x is y, and turned."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    for number, (z, y, x) in enumerate(CORNERS):
        stage = [-5200 + 0.4 * x, -17000 + 0.4 * y, 26 + flip * 2 * z]

        def edit(info, stage=stage):
            info["affine_to_sample"] = [
                {"matrix": np.eye(3).tolist(), "translation": [-27.5, -19.5, 0]},
                {"matrix": np.diag([0.4, 0.4, flip * 2]).tolist(), "translation": stage},
                {"matrix": [[cos, 0, sin], [0, 1, 0], [-sin, 0, cos]], "translation": [98, 0, 450]},
            ]
            for axis, at in zip(
                info["acquisition"][0]["stage_positions"], (stage[1], stage[0]), strict=False
            ):
                axis["start_um"] = at

        luxendo_stack(tmp_path / "run", tile((z, y, x)), edit, stack=str(number))
    store, images = convert(tmp_path / "run")
    np.testing.assert_array_equal(stitched(images), PICTURE)
    is_upright = (degrees, flip) == (0, 1)
    assert images[0].attrs["ingestd"]["translation_along"] == (Axes.SAMPLE if is_upright else Axes.OWN)
    plane = described(store).images[7].pixels.planes[0]
    assert [plane.position_z, plane.position_y, plane.position_x] == pytest.approx(
        transforms(images[7])[1][2:]
    )
    if is_upright:
        assert transforms(images[0])[1][2:] == pytest.approx([476, -17000 - 19.5 * 0.4, -5102 - 27.5 * 0.4])


@pytest.mark.parametrize(
    ("affine", "translation"),
    [([{"matrix": np.diag([0.4, 0.4, 2]).tolist(), "translation": [1, 2, 3]}], [3, 2, 1]), ([], [0, 0, 0])],
)
def test_a_fused_image_goes_by_its_affine_and_never_by_a_stage(convert, tmp_path, affine, translation):
    document = Run(tmp_path, shape=TILE).document(0)
    document["processingInformation"]["acquisition"] *= 2
    document["processingInformation"]["affine_to_sample"] = affine
    _, (image,) = convert(write_image(tmp_path / "fused.lux.h5", tile(CORNERS[0]), document))
    assert transforms(image)[1][2:] == translation
    assert bool(image.attrs["ingestd"]["translation_along"]) == bool(affine)


def test_lsm_positions_and_tiles(convert, tmp_path):
    data = np.array([[tile((z, y, x)) for z in (0, 2)] for _, y, x in CORNERS[:4]])[:, :, None, None]
    tiles, positions = [(0.4 * x, 0.4 * y, 0) for _, y, x in CORNERS[:4]], [(900, -70, 5), (900, -70, 8)]
    offset = {64: struct.pack("<2d", 3e-6, -4e-6)}
    _, images = convert(
        Lsm(data, positions_um=positions, tiles_um=tiles, header=offset).write(tmp_path / "a.lsm")
    )
    np.testing.assert_array_equal(stitched(images), PICTURE)
    assert transforms(images[0])[1][2:] == pytest.approx([5, -74 - 19.5 * 0.4, 903 - 27.5 * 0.4])


def test_a_rotated_lsm_scan_is_laid_out_along_its_own_axes(tmp_path):
    path = Lsm(noise((2, 1, 1, 1, 1, 8, 8)), tiles_um=[(0, 0, 0), (0, 10, 0)]).write(tmp_path / "a.lsm")
    (recording,) = FORMATS["lsm"].reader.inspect(source_of(path)).recordings
    metadata = json.loads(recording.metadata) | {"scan_information": {"rotation": 90}}
    first, second = FORMATS["lsm"].reader.outlines(recording._replace(metadata=json.dumps(metadata)))
    assert np.subtract(second.place[:3], first.place[:3]) == pytest.approx([0, 0, 10])
    assert first.place.axes is Axes.OWN


def test_visor_stacks(convert, tmp_path):
    """Frames advance along the stage's x, and stacks lie side by side along its y."""
    corners = [corner for corner in CORNERS if corner[1] == 0]
    stacks = [
        {"index": index, "label": f"stack_{index}", "position": [20 + 3.5e-3 * z, 61 + 1.03e-3 * x]}
        for index, (z, _, x) in enumerate(corners)
    ]
    data = np.array([[tile(corner, (4, 70, 56))] for corner in corners])
    _, images = convert(visor.write_sample(tmp_path / "a.vsr", [data], visor={"visor_stacks": stacks}))
    np.testing.assert_array_equal(stitched(images), PICTURE)


def stamped(at, name=None):
    def edit(info):
        info["acquisition"][0]["time_stamps"] = [
            (at + timedelta(seconds=0.5 * z)).isoformat() for z in (0, 1)
        ]
        info["time_point"] = info["acquisition"][0]["time_point"] = name or info["time_point"]

    return edit


@pytest.mark.parametrize(("times", "step"), [([0, 10, 20, 620, 630], None), ([0, 60.5, 120, 180], 60)])
@pytest.mark.parametrize("format", ["luxendo", "lsm"])
def test_true_times_are_kept_and_no_step_is_made_up(convert, tmp_path, format, times, step):
    if format == "lsm":
        stamps = {"stamps": lsm_blocks.stamps([5000 + time for time in times])}
        source = Lsm(noise((len(times), 1, 2, 8, 8)), blocks=stamps).write(tmp_path / "a.lsm")
    else:
        for number, time in enumerate(times):
            luxendo_stack(
                source := tmp_path / "run", noise((2, 8, 8)), stamped(NOON + timedelta(seconds=time)), number
            )
    store, (image,) = convert(source)
    axis, pixels = image.attrs["ome"]["multiscales"][0]["axes"][0], described(store).images[0].pixels
    assert image.attrs["ingestd"]["times_s"] == times
    assert (axis.get("unit"), transforms(image)[0][0], pixels.time_increment) == (
        step and "second",
        step or 1,
        step,
    )
    later = 0.5 * (format == "luxendo")
    assert [plane.delta_t for plane in pixels.planes] == [at for time in times for at in (time, time + later)]


def test_time_points_are_in_the_order_of_their_stamps(convert, tmp_path):
    for minute, name in enumerate(("First", "Second", "Third", "Fourth")):
        document = Run(tmp_path, shape=(2, 8, 8)).document(0)
        stamped(NOON + timedelta(minutes=minute), name)(document["processingInformation"])
        write_image(
            tmp_path / f"run/raw/a/{name}.lux.h5", np.full((2, 8, 8), 100 + minute, "uint16"), document
        )
    assert arrays(convert(tmp_path / "run")[0])[0][:, 0, 0, 0, 0].tolist() == [100, 101, 102, 103]


def test_numbered_time_points_stay_in_order_when_the_clocks_go_back(tmp_path):
    for number, wall in enumerate(("02:10", "02:50", "02:30")):
        at = datetime.fromisoformat(f"2025-10-26T{wall}")
        luxendo_stack(tmp_path / "run", np.full((2, 8, 8), 100 + number, "uint16"), stamped(at), number)
    with FORMATS["luxendo"].reader.images(source_of(tmp_path / "run", zone=ZoneInfo("Europe/Berlin"))) as (
        image,
    ):
        assert image.read(tuple(map(slice, (0,) * 5, (3, 1, 1, 1, 1)))).ravel().tolist() == [100, 101, 102]


@pytest.mark.parametrize(
    ("channel", "shift", "counts"),
    [("1", 0, [2]), ("0", 0, [1, 1]), ("1", 5, [1, 1])],
    ids=["one", "alike", "apart"],
)
def test_two_cameras_make_one_image_only_with_other_channels_of_one_place(
    convert, tmp_path, channel, shift, counts
):
    def moved(info):
        info["affine_to_sample"][1]["translation"][0] += shift

    luxendo_stack(tmp_path / "run", tile(CORNERS[0]), lambda info: None, camera="long")
    luxendo_stack(tmp_path / "run", tile(CORNERS[1]), moved, channel=channel, camera="short")
    found = arrays(convert(tmp_path / "run")[0])
    assert [pixels.shape[1] for pixels in found] == counts
    np.testing.assert_array_equal(np.concatenate(found, axis=1)[0], [tile(CORNERS[0]), tile(CORNERS[1])])


@pytest.mark.parametrize(("width", "lines", "count"), [(1, 3, 1200), (500, 1, 300), (500, 1, 500)])
def test_a_point_scans_padding_is_no_data(convert, tmp_path, width, lines, count):
    values = noise((lines, 1, 1, 1, 500), "uint8")
    sizes = {8: struct.pack("<i", width), 24: struct.pack("<i", count)}
    store, _ = convert(Lsm(values, 10, header=sizes, blocks={"stamps": None}).write(tmp_path / "a.lsm"))
    np.testing.assert_array_equal(arrays(store)[0].ravel(), values.ravel()[:count])


def test_each_stacks_planes_have_its_own_place(tmp_path):
    made = Run(tmp_path / "run", ("0",))
    for time in range(2):
        document = made.document(time)
        document["processingInformation"]["affine_to_sample"][-1]["translation"][0] += 100 * time
        write_image(made.path(time), made.pixels(time), document)
    store = tmp_path / "a.ome.zarr"
    assert run("convert", made.folder, store).code == 0
    (image,) = from_xml((store / "OME/METADATA.ome.xml").read_text()).images
    first, second = (plane.position_x for plane in image.pixels.planes if plane.the_z == 0)
    assert second - first == pytest.approx(100)
