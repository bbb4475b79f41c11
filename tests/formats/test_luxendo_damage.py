"""One test for each kind of damage to a Luxendo experiment."""

import os
import shutil

import h5py
import pytest

from ingestd.samples.luxendo import Run, write_image, write_links
from ingestd.samples.pictures import noise
from tests.support.reading import cut, expect, inspect, patch, zero_from
from tests.support.site import files_opened

LINK = "timepoint_1/channel_0/raw_0/Data"


@pytest.fixture
def run(tmp_path):
    return Run(tmp_path / "run").write()


@pytest.fixture
def large(tmp_path):
    return Run(tmp_path / "large", ("0",), shape=(70, 130, 128)).write([0])


def relink(run, link):
    with h5py.File(run.folder / "main_raw.lux.h5", "a") as file:
        del file[LINK]
        file[LINK] = link


def relative(run):
    return str(run.path(1).relative_to(run.folder))


def replace_data(path, **options):
    with h5py.File(path, "a") as file:
        del file["Data"]
        file.create_dataset("Data", **options)


def test_a_deleted_file_is_missed_although_hdf5_would_find_a_namesake(run, tmp_path, monkeypatch):
    monkeypatch.chdir(Run(tmp_path / "other").write().folder)
    run.path(1).unlink()
    finding = expect(run.folder, "broken", "link_target_missing", relative(run), LINK)
    assert finding.path == "main_raw.lux.h5"
    assert sum(link.state == "missing" for link in inspect(run.folder).links) == 2


@pytest.mark.parametrize(
    "name", ["raw/Cam_left_00001.lux.h5", "raw/stack_0_channel_0_obj_left/good one.lux.h5"]
)
def test_a_moved_or_renamed_file_is_named(run, name):
    run.path(1).rename(run.folder / name)
    expect(run.folder, "broken", "link_target_missing", f"moved or renamed to {name}")


def test_a_link_to_a_dataset_that_is_gone(run):
    relink(run, h5py.ExternalLink(relative(run), "Gone"))
    expect(run.folder, "broken", "link_dataset_missing", "holds no /Gone")


def test_a_dangling_soft_link(run):
    relink(run, h5py.SoftLink("/nowhere"))
    expect(run.folder, "broken", "link_dataset_missing", "holds no /nowhere")


@pytest.mark.parametrize("link", [h5py.SoftLink(f"/{LINK}"), h5py.ExternalLink("main_raw.lux.h5", LINK)])
def test_a_loop(run, link):
    relink(run, link)
    expect(run.folder, "broken", "link_loop", "circle")


def test_an_absolute_link_is_judged_by_this_copy(run, tmp_path):
    relink(run, h5py.ExternalLink(str(run.path(1)), "Data"))
    copy = shutil.copytree(run.folder, tmp_path / "copy")
    expect(copy, "suspect", "link_absolute", "absolute path")
    (copy / relative(run)).unlink()
    expect(copy, "broken", "link_target_missing", str(run.path(1)))


def test_a_link_out_of_the_experiment_is_not_opened(run, tmp_path):
    shutil.copy(run.path(1), tmp_path / "elsewhere.lux.h5")
    relink(run, h5py.ExternalLink("../elsewhere.lux.h5", "Data"))
    with files_opened(tmp_path) as opened:
        expect(run.folder, "suspect", "link_outside", "../elsewhere.lux.h5")
    assert "elsewhere.lux.h5" not in opened


@pytest.mark.parametrize("spell", [str.upper, lambda path: path.replace("/", "\\")])
def test_a_link_in_another_case_or_slash(run, spell):
    relink(run, h5py.ExternalLink(spell(relative(run)), "Data"))
    expect(run.folder, "suspect", "link_inexact", relative(run))


@pytest.mark.parametrize("name", ["bdv.h5", "run.ims"])
def test_a_viewers_links_are_checked_too(run, name):
    write_links(run.folder / name, {"t0/cells": ("raw/gone.lux.h5", "Data")})
    assert expect(run.folder, "broken", "link_target_missing", "raw/gone.lux.h5").path == name


def test_a_raw_file_that_no_main_file_lists(run):
    run.write_time_point(3)
    expect(run.folder, "suspect", "raw_file_unlisted", "2 of 8 raw files")


def test_a_hole_in_the_grid(run):
    run.path(1, channel=1).unlink()
    (run.folder / "main_raw.lux.h5").unlink()
    expect(run.folder, "suspect", "grid_hole", "channel 1 lacks 1 of 3 time points: 1")
    run.write_main()
    expect(run.folder, "ok", "grid_hole", "channel 1 lacks 1 of 3 time points: 1")


def test_a_time_point_that_all_channels_lack(tmp_path):
    expect(
        Run(tmp_path / "run").write([0, 1, 3], main=False).folder, "suspect", "grid_hole", "time points: 2"
    )


def test_a_channel_taken_every_other_time_point_is_a_note(tmp_path):
    Run(tmp_path / "run", ("0",)).write(range(6), main=False)
    expect(Run(tmp_path / "run", ("1",)).write([0, 2, 4]).folder, "ok", "grid_hole", severity="note")


def test_a_file_cut_by_one_byte(run):
    os.truncate(run.path(1), run.path(1).stat().st_size - 1)
    assert expect(run.folder, "broken", "file_truncated", "1 bytes are lost").path == relative(run)


@pytest.mark.parametrize(
    ("fraction", "code", "words"), [(0, "file_not_recognised", "zeros"), (0.02, "hdf5_invalid", "HDF5")]
)
def test_zeroed_structure(run, fraction, code, words):
    zero_from(run.path(1), fraction)
    expect(run.folder, "broken", code, words)


def test_a_cut_main_file(run):
    cut(run.folder / "main_raw.lux.h5", 0.5)
    expect(run.folder, "broken", "file_truncated")


@pytest.mark.parametrize("chunks", [(4, 16, 16), None])
def test_pixels_that_were_never_written(run, chunks):
    replace_data(run.path(1), shape=run.shape, dtype="uint16", chunks=chunks)
    expect(run.folder, "broken", "chunks_missing", "were never written")


def test_a_chunk_past_the_end(large):
    path = large.path(0)
    size = path.stat().st_size - 1000
    os.truncate(path, size)
    patch(path, 40, size.to_bytes(8, "little"))  # the superblock's end of file
    expect(large.folder, "broken", "file_truncated", "past the end")


@pytest.mark.parametrize("chunks", [(64, 64, 64), (70, 64, 64), None])
def test_a_zero_tail_in_camera_data_is_an_error(large, chunks):
    write_image(large.path(0), large.pixels(0), large.document(0), chunks=chunks)
    zero_from(large.path(0), 0.5)
    expect(large.folder, "broken", "zero_filled", "which no camera gives")


@pytest.mark.parametrize("share", [0.3, 0.45], ids=["in a full chunk", "in one that is mostly padding"])
def test_a_zero_tail_in_a_processed_image_is_a_warning(large, share):
    zero_from(write_image(large.folder / "processed/a/b.lux.h5", large.pixels(0), large.document(0)), share)
    expect(large.folder, "suspect", "zero_filled", "are zeros")


def test_zeros_in_the_middle_take_a_deep_check(large):
    patch(large.path(0), 100_000, bytes(200_000))
    assert inspect(large.folder).state == "ok"
    expect(large.folder, "broken", "zero_filled", "100,000 voxels are zeros, at z = 11", deep=True)


def test_compressed_pixels_that_do_not_decode(large):
    write_image(large.path(0), large.pixels(0), large.document(0), compression="gzip")
    zero_from(large.path(0), 0.5)
    expect(large.folder, "broken", "pixels_undecodable", "does not decode")


@pytest.mark.parametrize(
    ("data", "state", "words"),
    [
        (noise((3, 32, 48)), "broken", "(3, 32, 48), but its metadata says (4, 32, 48)"),
        (noise((4, 30, 48)), "suspect", "(4, 30, 48)"),
        (noise((4, 32, 48), "uint8"), "suspect", "uint8, not uint16"),
    ],
)
def test_shape_and_type_against_the_metadata(run, data, state, words):
    replace_data(run.path(1), data=data)
    expect(run.folder, state, "shape_mismatch", words)


def test_metadata_that_is_not_json(run):
    with h5py.File(run.path(1), "a") as file:
        file["metadata"][()] = '{"processingInformation": {'
    expect(run.folder, "broken", "metadata_invalid", "not valid JSON")


def test_a_file_with_no_image(tmp_path):
    h5py.File(tmp_path / "a.lux.h5", "w").close()
    expect(tmp_path / "a.lux.h5", "broken", "no_image", "no dataset named Data")


def test_pixels_kept_in_another_file_are_not_read(run):
    replace_data(run.path(1), shape=run.shape, dtype="uint16", external=[("elsewhere.raw", 0, 99_999)])
    expect(run.folder, "suspect", "link_outside", "in other files")


def test_an_absurd_number_of_chunks(run):
    replace_data(run.path(1), shape=(10**5,) * 3, dtype="uint16", chunks=(1, 1, 1))
    expect(run.folder, "broken", "limit_exceeded", "chunks; the limit")


def test_a_symbolic_link_out_of_the_root_is_reported(run, tmp_path):
    run.path(1).rename(tmp_path / "moved.h5")
    run.path(1).symlink_to(tmp_path / "moved.h5")
    assert expect(run.folder, "broken", "symlink_not_followed", "was not checked").path == relative(run)


@pytest.mark.parametrize("name", ["{}.part", ".{}.Xy12zz"])
def test_a_copy_that_left_only_its_temporary_file(tmp_path, name):
    path = Run(tmp_path / "run", ("0",)).write(main=False).path(2)
    path.rename(path.with_name(name.format(path.name)))
    expect(tmp_path / "run", "suspect", "file_unfinished", f"{path.name} is not there")


def test_the_links_of_an_ims_file_are_checked_too(tmp_path):
    made = Run(tmp_path / "run", ("0",)).write([0])
    write_links(made.folder / "view.ims", {"DataSet/Data": ("raw/lost.lux.h5", "Data")})
    assert [(item.code, item.path) for item in inspect(made.folder).findings] == [
        ("link_target_missing", "view.ims")
    ]


def test_every_nth_time_point_is_a_note_even_with_no_main_file(tmp_path):
    Run(tmp_path / "run", ("0",)).write(range(5), main=False)
    made = Run(tmp_path / "run", ("1",)).write([0, 2, 4], main=False)
    severities = [item.severity for item in inspect(made.folder).findings if item.code == "grid_hole"]
    made.write([1], main=False)
    severities += [item.severity for item in inspect(made.folder).findings if item.code == "grid_hole"]
    assert severities == ["note", "warning"]
