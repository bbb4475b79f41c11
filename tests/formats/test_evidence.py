"""What an experiment's parts say of each other, and what the loss of each weighs."""

import json
import shutil
import subprocess
import sys
import tarfile
import unicodedata

import h5py
import numpy as np
import pytest
import zarr

from ingestd import formats
from ingestd.samples import visor
from ingestd.samples.luxendo import Run, write_image, write_links
from ingestd.samples.pictures import noise
from tests.support.reading import cut, expect, images, inspect, pixels, source_of

RAW, COMPRESSED = "visor_raw_images/slice_1_10x.zarr", "visor_compr_images/x.zarr"
SLICE = noise((2, 2, 4, 16, 16))


@pytest.fixture
def run(tmp_path):
    return Run(tmp_path / "run", shape=(6, 32, 48), sidecars=True).write()


@pytest.fixture
def sample(tmp_path):
    return visor.write_sample(tmp_path / "a.vsr", [SLICE])


def rewrite(run, change):
    document = run.document(1)
    change(document["processingInformation"]["acquisition"][0])
    write_image(run.path(1), run.pixels(1), document, sidecar=True)


def sidecar(path):
    return path.with_name(path.name.replace(".lux.h5", ".json"))


@pytest.mark.parametrize("times", [[0], [2], [0, 1, 2]])
def test_sidecars_whose_images_are_gone(run, times):
    (run.folder / "main_raw.lux.h5").unlink()
    for time in times:
        run.path(time).unlink()
        run.path(time, 1).unlink()
    expect(run.folder, "broken", "sidecar_orphaned", "its image is not there")


def test_a_sidecar_is_known_by_its_content_too_and_other_json_is_nothing(run):
    (run.folder / "raw/notes.json").write_text('{"by": "me"}')
    assert inspect(run.folder).findings == ()
    shutil.copy(sidecar(run.path(0)), run.folder / "raw/overview.json")
    assert expect(run.folder, "suspect", "sidecar_orphaned").path == "raw/overview.json"


def test_an_image_copied_over_another_contradicts_its_name_sidecar_and_link(run):
    shutil.copy(run.path(0), run.path(1))
    for words in (
        "time point 0, not 1 as its name",
        "but 1 in Cam_left_00001.json",
        "as the link timepoint_1/",
    ):
        expect(run.folder, "suspect", "metadata_contradicts", words)


@pytest.mark.parametrize("channel", ["0-BF", "GFP", "2-488"])
def test_a_name_that_the_user_gave_contradicts_nothing(tmp_path, channel):
    made = Run(tmp_path / "run", (channel,))
    document = made.document(0)
    document["processingInformation"]["channel"] = channel.rpartition("-")[2]
    write_image(made.path(0), made.pixels(0), document)
    made.write_main()
    assert inspect(made.folder).findings == ()


def test_dropped_frames(run):
    rewrite(run, lambda said: said.update(number_planes=9))
    expect(run.folder, "suspect", "frames_dropped", "6 planes, but its number_planes is 9")
    rewrite(run, lambda said: said.update(time_stamps=said["time_stamps"][:4]))
    expect(run.folder, "suspect", "frames_dropped", "4 time stamps for 6 planes")
    rewrite(run, lambda said: said.update(time_stamps=[*said["time_stamps"][:5], "2024-05-17T09:30:09Z"]))
    expect(run.folder, "ok", "frames_dropped", "after z = 4")
    rewrite(run, lambda said: said.update(time_stamps=said["time_stamps"][::5]))
    assert inspect(run.folder).findings == ()


def test_pixels_and_metadata_that_are_links_into_another_file(tmp_path):
    made = Run(tmp_path / "run", ("0",))
    store = write_image(made.path(0).with_name("pixels.h5"), made.pixels(0), made.document(0))
    write_links(made.path(0), {name: (store.name, name) for name in ("Data", "metadata")})
    made.write_main()
    first = inspect(made.folder, deep=True)
    assert (first.findings, [item.instrument for item in first.recordings]) == ((), ["MuVi-SPIM"])
    np.testing.assert_array_equal(pixels(made.folder)[0][0, 0], made.pixels(0))
    cut(store, 0.5)
    assert formats.inspect(source_of(made.folder, memos=first.memos)).state == "broken"
    write_image(store, made.pixels(0) * (np.arange(4) != 1)[:, None, None], made.document(0))
    assert expect(made.folder, "broken", "zero_filled", deep=True).path.endswith("pixels.h5")


def test_a_file_that_its_writer_never_closed(run):
    dying = """
import h5py, os, sys
with h5py.File(sys.argv[1]) as old:
    items = {name: old[name][()] for name in old}
file = h5py.File(sys.argv[1], "w", libver="latest")
file.update(items)
file.flush()
os._exit(0)
"""
    subprocess.run([sys.executable, "-c", dying, run.path(1)], check=True)
    expect(run.folder, "suspect", "file_left_open", "never closed")


def test_one_camera_for_each_channel_is_no_hole(tmp_path):
    made = Run(tmp_path / "run")
    for channel, camera in enumerate(("long", "short")):
        document = made.document(0, channel)
        document["processingInformation"]["camera"] = camera
        write_image(made.path(0, channel), made.pixels(0), document)
    assert [finding.code for finding in inspect(made.folder).findings] == ["main_file_missing"]


@pytest.mark.parametrize("place", ["analysis/mask.lux.h5", "processed/fused/a.lux.h5"])
def test_damage_to_what_can_be_made_again_leaves_the_rest_to_be_converted(run, place):
    cut(write_image(run.folder / place, run.pixels(0), run.document(0)), 0.5)
    assert expect(run.folder, "suspect", "file_truncated").path == place
    assert [image.shape for image in pixels(run.folder)] == [(3, 2, 6, 32, 48)]
    shutil.rmtree(run.folder / "raw")
    (run.folder / "main_raw.lux.h5").unlink()
    (run.folder / "raw").mkdir()
    assert inspect(run.folder / place).state == "broken"


def test_a_deleted_processed_folder_is_a_note_and_a_part_of_it_a_warning(run):
    names = [f"processed/fused/{number}.lux.h5" for number in range(2)]
    for name in names:
        write_image(run.folder / name, run.pixels(0), run.document(0))
    write_links(
        run.folder / "main_processed.lux.h5", {f"{n}/Data": (name, "Data") for n, name in enumerate(names)}
    )
    (run.folder / names[0]).unlink()
    expect(run.folder, "suspect", "link_target_missing", names[0])
    shutil.rmtree(run.folder / "processed")
    expect(run.folder, "ok", "link_target_missing", names[1])


def test_accents_in_another_form(tmp_path, sample):
    name = "H\u00e4lfte"
    made = Run(tmp_path / "run", (name,)).write([0])
    (sample / RAW).rename(sample / f"visor_raw_images/{name}.zarr")
    visor.write_json(sample / "visor_raw_images/selected.json", [{"name": name}])
    for folder in (made.path(0).parent, sample / f"visor_raw_images/{name}.zarr"):
        folder.rename(folder.with_name(unicodedata.normalize("NFD", folder.name)))
    for experiment in (made.folder, sample):
        expect(experiment, "ok", "link_inexact", "another form of its accents")


@pytest.mark.parametrize(
    ("name", "state"),
    [
        ("slice_1_10x_1", "ok"),
        ("slice_2_10x", "suspect"),
        ("slice_1_40x", "suspect"),
        ("slice_1_10x_4a90", "suspect"),
    ],
)
def test_an_aborted_take_that_is_not_selected(sample, name, state):
    shutil.rmtree(shutil.copytree(sample / RAW, sample / f"visor_raw_images/{name}.zarr") / "0/c/1")
    expect(sample, state, "shard_missing", "2 of 4 shards")
    with images(sample) as found:
        assert [image.attributes["path"] for image in found] == [RAW] * 2


def compress(sample, channels=("488", "561")):
    return visor.write_image(
        sample / COMPRESSED, SLICE, visor={"sources": [{"path": RAW, "channels": channels}]}
    )


@pytest.mark.parametrize(("channels", "state"), [(["488", "561"], "ok"), (["488"], "suspect")])
def test_raw_images_deleted_after_compression(sample, channels, state):
    compress(sample, channels)
    shutil.rmtree(sample / RAW)
    expect(sample, state, "reference_missing", RAW)
    assert len(pixels(sample)) == 2
    cut(sample / COMPRESSED / "0/c/0/0/0/0/0", 0.5)  # now the only data
    expect(sample, "broken", "shard_invalid")


def test_a_compressed_image_with_no_shard_at_all(sample):
    shutil.rmtree(compress(sample) / "0/c")
    expect(sample, "suspect", "shard_missing", "4 of 4 shards")
    shutil.rmtree(sample / RAW)
    expect(sample, "broken", "shard_missing", "4 of 4 shards")


def test_a_typo_in_info_json(sample):
    (sample / "info.json").write_text(json.dumps({"species": "Mouse"}).replace("}", ",}"))
    expect(sample, "suspect", "metadata_invalid")
    assert len(pixels(sample)) == 2


def test_a_damaged_level_costs_no_primary_data(run):
    with h5py.File(run.path(0), "a") as file:
        file.create_dataset("Data_2_2_2", (3, 16, 24), "u2")
    expect(run.folder, "suspect", "chunks_missing", "Data_2_2_2")


@pytest.mark.parametrize("target", ["pixels.h5", "pixels.hdf5", "../../store/pixels.h5", None])
def test_linked_pixels_are_judged_as_their_image_whatever_their_name_and_place(tmp_path, target):
    run = Run(tmp_path / "run", ("0",), shape=(6, 64, 64)).write([0])

    def link(data):
        with h5py.File(run.path(0), "a") as file:
            del file["Data"]
            file["Data"] = h5py.ExternalLink(target, "t0/cells") if target else h5py.SoftLink("/t0/cells")
        (holder := (run.path(0).parent / (target or run.path(0).name)).resolve()).parent.mkdir(exist_ok=True)
        with h5py.File(holder, "a") as file:
            file.require_dataset("t0/cells", data.shape, "u2")[:] = data

    link(data := run.pixels(0))
    assert inspect(run.folder, deep=True).findings == ()
    np.testing.assert_array_equal(pixels(run.folder)[0][0, 0], data)
    data[2] = 0
    link(data)
    expect(run.folder, "broken", "zero_filled", "at z = 2,", deep=True)
    data[2:] = 0
    link(data)
    expect(run.folder, "broken", "zero_filled", "its last pixels")


def test_a_users_own_files_need_not_look_like_the_microscopes(run):
    write_image(run.folder / "analysis/mask.lux.h5", blank := np.zeros((6, 64, 64), "u1"), None)
    write_image(run.folder / "analysis/small.lux.h5", blank, run.document(0))
    write_image(run.path(0).with_name("probabilities.h5"), blank, None)
    assert inspect(run.folder, deep=True).state == "ok"


def test_another_cameras_image_under_this_ones_name(run):
    document = run.document(1)
    document["processingInformation"]["camera"] = "right"
    write_image(run.path(1), run.pixels(1), document, sidecar=True)
    found = expect(run.folder, "suspect", "metadata_contradicts", "right", "the files beside it")
    assert run.folder / found.path == run.path(1)


def test_a_link_to_another_images_metadata(run):
    links, name = run.links(), "timepoint_{}/channel_0/raw_0/metadata".format
    write_links(run.folder / "main_raw.lux.h5", links | {name(1): links[name(2)]})
    expect(run.folder, "suspect", "metadata_contradicts", "time point 2, not 1")


def test_a_sidecar_with_another_voxel_size(run):
    document = run.document(1)
    document["processingInformation"]["voxel_size_um"]["depth"] = 5
    sidecar(run.path(1)).write_text(json.dumps(document))
    expect(run.folder, "suspect", "metadata_contradicts", "voxel depth is 2, but 5")


@pytest.mark.parametrize(
    ("planes", "state", "code"), [(3, "suspect", "shape_mismatch"), (1, "ok", "metadata_off_spec")]
)
def test_more_planes_than_were_taken(run, planes, state, code):
    rewrite(run, lambda acquisition: acquisition.update(number_planes=planes))
    expect(run.folder, state, code, "number_planes")


def test_a_lost_processed_image_counts_where_there_are_no_raw_ones(run):
    for name in "ab":
        path = write_image(run.folder / f"processed/{name}.lux.h5", run.pixels(0), run.document(0), 0, True)
    path.unlink()
    assert inspect(run.folder).findings == ()
    shutil.rmtree(run.folder / "raw")
    (run.folder / "main_raw.lux.h5").unlink()
    assert expect(run.folder, "suspect", "sidecar_orphaned").path == "processed/b.json"


@pytest.mark.parametrize("version", ["earliest", "v108"])
def test_an_older_mark_of_being_open_counts_if_the_other_files_lack_it(run, tmp_path, version):
    def copy_while_open(time, channel):
        with h5py.File(tmp_path / "open.h5", "w", libver=(version, "latest")) as file:
            file["metadata"] = json.dumps(run.document(time, channel))
            file["Data"] = run.pixels(time, channel)
            file.flush()
            shutil.copy(file.filename, run.path(time, channel))

    copy_while_open(1, 0)
    assert run.folder / expect(run.folder, "suspect", "file_left_open").path == run.path(1)
    for time, channel in np.ndindex(3, 2):
        copy_while_open(time, channel)
    assert inspect(run.folder).findings == ()


def test_a_compressed_image_is_primary_once_the_raw_shards_are_deleted(sample):
    compressed = compress(sample)
    shutil.rmtree(sample / RAW / "0/c")
    expect(sample, "suspect", "shard_missing", "4 of 4")
    assert len(pixels(sample)) == 2
    cut(compressed / "0/c/0/0/0/0/0", 0.5)
    expect(sample, "broken", "shard_invalid")


def test_a_shard_is_missed_in_a_compressed_image_that_stands_alone(sample):
    (compress(sample) / "0/c/1/0/0/0/0").unlink()
    expect(sample, "ok", "shard_missing")
    shutil.rmtree(sample / RAW)
    expect(sample, "suspect", "shard_missing", "1 of 4")


def test_a_take_that_was_aborted_before_its_array(sample):
    shutil.rmtree(visor.write_image(sample / "visor_raw_images/slice_1_10x_1.zarr", SLICE) / "0")
    expect(sample, "ok", "reference_missing")


def test_a_damaged_visor_level_costs_no_primary_data(tmp_path):
    sample = visor.write_sample(tmp_path / "a.vsr", [SLICE], levels=2)
    cut(sample / RAW / "1/c/0/0/0/0/0", 0.5)
    expect(sample, "suspect", "shard_invalid", deep=True)
    shutil.rmtree(sample / RAW / "1")
    expect(sample, "suspect", "reference_missing", "level 1")
    np.testing.assert_array_equal(pixels(sample)[1][0], SLICE[1])


def test_an_array_that_no_conversion_could_open(sample):
    document = json.loads((path := sample / RAW / "0/zarr.json").read_text())
    visor.write_json(path, document | {"fill_value": "none"})
    expect(sample, "suspect", "metadata_invalid", "zarr cannot open", deep=True)


@pytest.mark.parametrize("title", ["Notch-1", "Hoechst-33342", "dUTP-594", "embryo_tp-7", "red_channel_2"])
def test_a_title_that_ends_like_a_key_is_none(tmp_path, title):
    made = Run(tmp_path / "run")
    path = f"raw/stack_0-{title}_channel_0-{title}_obj_left/Cam_left_00000.lux.h5"
    write_image(made.folder / path, made.pixels(0), made.document(0))
    links = {
        f"timepoint_0/channel_0-{title}/raw_stack_0/{leaf}": (path, leaf) for leaf in ("Data", "metadata")
    }
    write_links(made.folder / "main_raw.lux.h5", links)
    assert list(inspect(made.folder).findings) == []


@pytest.mark.parametrize("is_all_there_is", [False, True])
def test_a_processed_image_with_no_chunk_at_all(run, is_all_there_is):
    (path := run.folder / "processed/fuse/uni_tp-0.lux.h5").parent.mkdir(parents=True)
    with h5py.File(path, "w") as file:
        file["metadata"] = json.dumps(run.document(0))
        file.create_dataset("Data", run.shape, "u2", chunks=True)
    if is_all_there_is:
        shutil.rmtree(run.folder / "raw")
        (run.folder / "main_raw.lux.h5").unlink()
    expect(run.folder, "suspect" if is_all_there_is else "ok", "chunks_missing")


def test_a_nested_view_that_has_metadata_and_no_pixels(run, tmp_path):
    with h5py.File(path := tmp_path / "nested.lux.h5", "w") as file:
        for time in (0, 1):
            file[f"timepoint_{time}/channel_0/view/metadata"] = json.dumps(run.document(time))
        file["timepoint_0/channel_0/view/Data"] = run.pixels(0)
        file["analysis/metadata"] = "{}"
    expect(path, "suspect", "no_image", "timepoint_1/channel_0/view")
    assert not [finding for finding in inspect(path).findings if "analysis" in finding.message]


def test_frames_are_missed_in_a_compressed_image_once_it_stands_alone(sample):
    source = {"sources": [{"path": RAW}]}
    image = visor.write_image(sample / COMPRESSED, noise((2, 2, 32, 16, 16)), visor=source)
    zarr.open_array(image / "0", mode="r+")[:, :, :16] = 0
    first = inspect(sample)
    shutil.rmtree(sample / RAW)
    assert first.state == "ok"
    expect(sample, "suspect", "shard_sparse", "gap", memos=first.memos)


def test_a_compressed_image_excuses_only_the_channels_that_it_holds(sample):
    visor.write_image(sample / COMPRESSED, SLICE[:, :1], visor={"sources": [{"path": RAW}]})
    shutil.rmtree(sample / RAW)
    expect(sample, "suspect", "reference_missing", RAW)


@pytest.mark.parametrize("share", [0, 0.5])
def test_a_slides_archive_is_checked_for_its_end_and_holds_no_frames(sample, share):
    (photograph := sample.parent / "slide.jpg").write_bytes(b"x" * 18_000)
    with tarfile.open(slide := sample / RAW / "slide.tar", "w") as archive:
        archive.add(photograph, "slide.jpg")
    compress(sample)
    shutil.rmtree(sample / RAW / "0/c")
    assert "error" not in {finding.severity for finding in inspect(sample).findings}
    cut(slide, share)
    expect(sample, "suspect", "file_truncated", "tar archive")
