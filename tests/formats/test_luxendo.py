"""Whole Luxendo experiments, as real instruments write them."""

import fcntl
import json
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import h5py
import numpy as np
import pytest

from ingestd import formats
from ingestd.samples.luxendo import Run, write_image, write_links
from ingestd.samples.pictures import noise
from tests.support.reading import expect, inspect, pixels, recording, source_of
from tests.support.site import files_opened

STACK = noise((4, 32, 48))


@pytest.fixture
def document(tmp_path):
    return Run(tmp_path).document(0)


@pytest.fixture
def lone(tmp_path):
    return lambda document, data=STACK, **options: write_image(
        tmp_path / "a.lux.h5", data, document, **options
    )


def test_the_real_sidecar(samples, lone):
    real = json.loads((samples / "luxendo/muvi-sidecar.json").read_text())
    found = recording(lone(real, noise((1, 2048, 2048))), zone=ZoneInfo("Europe/Berlin"))
    assert (found.instrument, found.objective, found.size_z) == ("MuVi-SPIM", "CFI Plan Apo 10XC Glyc", 1)
    assert found.acquired_at == datetime(2026, 3, 2, 13, 44, 35, tzinfo=UTC)
    assert [line.wavelength_nm for line in found.illuminations] == [488, 561, 642, 685, None]
    assert (found.lasers[1], found.illuminations[1].power_percent) == (("561 nm", 50, False), 99)
    channel = found.channels[0]
    assert (channel.name, channel.filter, channel.emission_min_nm, channel.exposure_ms) == (
        "current",
        "LP 498",
        498,
        100,
    )
    assert found.stage_positions[0][1:5] == (-17002.225, -5200.1, 25.986, 16.9)
    assert list(found.time_stamps) == []
    point = np.array([100.0, 200.0, 0.0])
    composed = np.array(json.loads(found.metadata)["affine"]) @ [*point, 1]
    for transform in real["processingInformation"]["affine_to_sample"]:
        point = np.array(transform["matrix"]) @ point + transform["translation"]
    np.testing.assert_allclose(composed, point)


def test_a_run_has_one_recording_for_each_image_and_none_for_a_link(tmp_path):
    run = Run(
        tmp_path / "2026-09-10_184731", ("0-BF", "1-GFP µ"), ("0-L26A pos1", "1"), levels=2, sidecars=True
    ).write()
    found = inspect(run.folder, deep=True)
    assert (list(found.findings), len(found.recordings)) == ([], 12)
    assert [link.state for link in found.links] == ["ok"] * 48
    assert list(found.recordings[0].time_stamps) == pytest.approx([0, 0.02, 0.04, 0.06])
    assert found.recordings[0].stage_positions[0].end_z_um == 90


@pytest.mark.parametrize(
    "store",
    [
        lambda text: text,
        lambda text: np.bytes_(text),
        lambda text: np.array([text], h5py.string_dtype()),
        lambda text: np.array([text.encode() + b"\0\0"], f"S{len(text) + 9}"),
    ],
    ids=["variable", "fixed", "one variable", "one fixed with NULs"],
)
def test_metadata_is_any_kind_of_string(lone, document, store):
    with h5py.File(path := lone(None), "a") as file:
        file["metadata"] = store(json.dumps(document))
    assert recording(path).instrument == "MuVi-SPIM"


def test_the_sidecar_stands_in_for_absent_metadata(lone, document, tmp_path):
    path = lone(None)
    expect(path, "suspect", "metadata_missing", "no sidecar")
    (tmp_path / "a.json").write_text(json.dumps(document))
    assert recording(path).voxel_z_um == 2


@pytest.mark.parametrize(
    ("stamp", "expected"),
    [
        ("2025-05-15T14:32:58.953000Z", (2025, 5, 15, 14, 32, 58, 953_000)),
        ("2025-05-15T10:32:58.953-04:00", (2025, 5, 15, 14, 32, 58, 953_000)),
        ("2020-06-19_144019", (2020, 6, 19, 12, 40, 19)),
        ("2026-03-02 14:44:35", (2026, 3, 2, 13, 44, 35)),
    ],
)
def test_each_spelling_of_a_stamp(lone, document, stamp, expected):
    document["processingInformation"]["acquisition"][0]["time_stamps"] = [stamp]
    assert recording(lone(document), zone=ZoneInfo("Europe/Berlin")).acquired_at == datetime(
        *expected, tzinfo=UTC
    )


@pytest.mark.parametrize(
    ("branch", "expected"), [(None, None), ({"detection": {"filterwheels": ["right"]}}, "LP 656")]
)
def test_the_branch_chooses_the_filter_wheel(lone, document, branch, expected):
    document["metaData"]["filterwheels"].append({"name": "right", "selection": "LP 656"})
    assert recording(lone(document | {"imagingBranch": branch})).channels[0].filter == expected


def test_a_nested_file_holds_many_recordings(tmp_path):
    run = Run(tmp_path)
    with h5py.File(tmp_path / "nested.lux.h5", "w") as file:
        for time in (2, 10):
            group = file.create_group(f"timepoint_{time}/channel_0/left")
            group["Data"], group["metadata"] = run.pixels(time), json.dumps(run.document(time))
        file["timepoint_2/channel_0/alias"] = h5py.SoftLink("left")
    found = inspect(tmp_path / "nested.lux.h5")
    assert (list(found.findings), len(found.recordings), found.links[0].state) == ([], 2, "ok")
    np.testing.assert_array_equal(
        pixels(tmp_path / "nested.lux.h5")[0][:, 0], [run.pixels(2), run.pixels(10)]
    )


def test_a_fused_image_has_several_acquisitions_and_may_be_sparse(tmp_path):
    run = Run(tmp_path / "run", stacks=("0", "1")).write([0])
    fused = run.document(0)
    fused["processingInformation"]["acquisition"] += run.document(0, stack=1)["processingInformation"][
        "acquisition"
    ]
    path = write_image(run.folder / "processed/task/uni_tp-0_ch-0_st-1.lux.h5", STACK, fused)
    with h5py.File(path, "a") as file:
        del file["Data"]
        file.create_dataset("Data", STACK.shape, "uint16", chunks=(4, 16, 16))[:, :16] = 7
    write_links(path.with_name("bdv.h5"), {"t0/s0/0/cells": (f"../../{run.links().popitem()[1][0]}", "Data")})
    expect(run.folder, "ok", "chunks_missing", "3 of 6 chunks", severity="note")
    (found,) = [item for item in inspect(run.folder).recordings if item.kind == "processed"]
    assert [place.x_um for place in found.stage_positions] == [1000, 1400]


def test_levels_may_be_rounded_and_have_old_names(lone, document):
    with h5py.File(path := lone(document, chunks=(4, 16, 16)), "a") as file:
        file["Data222"] = noise((64, 64, 64))
        file["Data"].attrs["element_size_um"] = [2, 0.4, 0.4]
    assert recording(path).size_x == 48


def test_depth_may_differ_between_channels(tmp_path):
    Run(tmp_path / "run", ("0",)).write(main=False)
    Run(tmp_path / "run", ("1",), shape=(1, 32, 48)).write()
    assert list(inspect(tmp_path / "run").findings) == []
    assert [image.shape for image in pixels(tmp_path / "run")] == [(3, 1, 4, 32, 48), (3, 1, 1, 32, 48)]


@pytest.mark.parametrize(
    "options", [{"chunks": None}, {"chunks": (3, 20, 20)}, {"compression": "gzip"}, {"dtype": ">u2"}]
)
def test_each_layout_gives_the_pixels(lone, document, options):
    path = lone(document, **options)
    assert recording(path, deep=True)
    np.testing.assert_array_equal(pixels(path)[0][0, 0], STACK)


def test_the_padding_of_edge_chunks_is_not_a_zero_tail(lone, tmp_path):
    run = Run(tmp_path, shape=(65, 130, 129))
    assert recording(lone(run.document(0), run.pixels(0)), deep=True)


@pytest.mark.parametrize("name", ["main.lux.h5", "main_processed.lux.h5", "MAIN_RAW.LUX.H5"])
def test_each_name_of_a_main_file(tmp_path, name):
    run = Run(tmp_path / "run").write(main=False)
    write_links(run.folder / name, run.links())
    assert list(inspect(run.folder / name).findings) == []


def test_with_no_main_file_it_may_pause_for_three_intervals(tmp_path):
    run = Run(tmp_path / "run", interval_s=1800, planned=96).write(range(4), main=False)
    assert expect(run.folder, "ok", "main_file_missing").unfinished
    assert inspect(run.folder).patience_s == pytest.approx(5400, rel=0.02)
    run.write_main()
    assert inspect(run.folder).patience_s == 0
    expect(run.folder, "ok", "run_stopped_early", "4 of 96")


def test_a_file_that_a_writer_has_locked_is_read_and_no_lock_is_taken(lone, document):
    path = lone(document)
    with path.open("rb") as writer:
        fcntl.flock(writer, fcntl.LOCK_EX)
        assert recording(path)

    def try_to_lock():
        with path.open("rb") as writer:
            fcntl.flock(writer, fcntl.LOCK_EX | fcntl.LOCK_NB)

    assert recording(path, tick=try_to_lock)


def test_a_writer_that_died_after_a_flush_left_a_whole_file(lone, document, tmp_path):
    with h5py.File(lone(document), "a") as file:
        file.flush()
        (tmp_path / "left.lux.h5").write_bytes((tmp_path / "a.lux.h5").read_bytes())
    assert recording(tmp_path / "left.lux.h5")


def test_each_file_is_opened_once_and_then_only_when_it_changes(tmp_path):
    run = Run(tmp_path / "run", sidecars=True).write()
    with files_opened(tmp_path) as opened:
        first = inspect(run.folder)
    assert len(opened) == len(set(opened)) == 13
    run.write([3])
    with files_opened(tmp_path) as opened:
        second = formats.inspect(source_of(run.folder, memos=first.memos))
    assert sorted(name.rpartition("/")[2] for name in opened) == [
        *["Cam_left_00003.json"] * 2,
        *["Cam_left_00003.lux.h5"] * 2,
        "main_raw.lux.h5",
    ]
    assert (len(second.recordings), len(second.kept), list(second.findings)) == (2, 6, [])


def test_an_image_is_processed_if_fused_named_uni_under_processed_or_beside_raw(tmp_path):
    made = Run(tmp_path / "run", ("0",)).write([0])
    for path in ("raw/uni_a", "processed/b", "analysis/c"):
        write_image(made.folder / f"{path}.lux.h5", made.pixels(0), made.document(0))
    (fused := made.document(0))["processingInformation"]["acquisition"] *= 2
    write_image(made.folder / "raw/fused.lux.h5", made.pixels(0), fused)
    assert {item.name: item.kind for item in inspect(made.folder).recordings} == {
        "raw/stack_0_channel_0_obj_left/Cam_left_00000": "raw",
        **dict.fromkeys(("raw/uni_a", "processed/b", "analysis/c", "raw/fused"), "processed"),
    }


def test_the_fields_of_2023_and_the_stages_way_are_kept_and_the_stamps_are_not_in_the_metadata(tmp_path):
    made = Run(tmp_path)
    fields = {"image_id": "id-1", "pm": "ablation", "stack_scan_id": "scan-2"}
    (document := made.document(0))["processingInformation"] |= fields
    item = recording(write_image(tmp_path / "a.lux.h5", made.pixels(0), document))
    assert (item.image_id, item.photo_manipulation, item.stack_scan_id) == tuple(fields.values())
    assert (item.objective, item.magnification, item.numerical_aperture) == ("16x/0.8", 16, 0.8)
    assert item.stage_positions == [("0", 1000, -250, 50, 45, 1000, -250, 90, 45)]
    assert (len(item.time_stamps), "time_stamps" in item.metadata) == (4, False)
