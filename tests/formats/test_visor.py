import json
import os
import shutil
import struct

import google_crc32c
import numpy as np
import pytest

from ingestd.samples.pictures import noise
from ingestd.samples.visor import write_image, write_json, write_sample
from tests.support.reading import cut, expect, inspect, patch, pixels, recording, zero_from

SLICE = noise((2, 2, 20, 40, 48))
IMAGE = "visor_raw_images/slice_1_10x.zarr"
SHARD = f"{IMAGE}/0/c/1/0/0/0/0"
SELECTED = "visor_raw_images/selected.json"


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return write_sample(tmp_path_factory.mktemp("visor") / "B1.vsr", [SLICE], levels=2)


@pytest.fixture
def sample(original, tmp_path):
    return shutil.copytree(original, tmp_path / original.name)


def edit(path, change):
    document = json.loads(path.read_text())
    change(document)
    write_json(path, document)


def edit_visor(sample, change):
    edit(sample / IMAGE / "zarr.json", lambda document: change(document["attributes"]["visor"]))


def reconstruction(sample, listed, present):
    version = sample / "visor_recon_transforms/v1"
    write_json(version / "recon.json", {"slices": [{"name": "slice_1_10x", "transforms": listed}]})
    write_json(version / "slice_1_10x/transforms.json", [{"name": name} for name in listed])
    for name in present:
        write_json(version / "slice_1_10x" / name / "0/0/affine.tfm", [])
    return version


@pytest.mark.parametrize(
    ("schema", "state"), [("2024.11.3", "ok"), ("2025.5.1", "ok"), ("2025.6.1", "suspect")]
)
def test_the_real_samples(samples, schema, state):
    found = inspect(samples / f"visor/schema-{schema}.vsr", deep=True)
    assert found.state == state
    assert "metadata_off_spec" in {finding.code for finding in found.findings}
    assert [item.kind for item in found.recordings] == ["raw", "raw", "processed"]
    first = found.recordings[0]
    assert (first.size_p, first.size_c, first.size_x, first.voxel_z_um, first.voxel_x_um) == (
        2,
        2,
        4,
        3.5,
        1.03,
    )
    assert (first.instrument, first.operator, first.objective) == ("VISoR18", "XXX", "10x")
    assert [(line.wavelength_nm, line.power_mw) for line in first.illuminations] == [(488, 60), (561, 60)]
    assert (first.channels[0].emission_min_nm, first.channels[0].exposure_ms, first.channels[0].bits) == (
        460,
        4,
        12,
    )
    assert first.stage_positions[1][1:3] == pytest.approx((20264.7, 63258.1))
    kept = json.loads(first.metadata)
    assert (kept["sample"]["species"], kept["selected_channels"]) == ("Mouse", ["488", "561"])
    assert "volts_offset" in first.metadata


@pytest.mark.parametrize(("damage", "words"), [(cut, "are lost"), (zero_from, "is zeroed")])
def test_a_damaged_chunk_of_zarr_2(samples, tmp_path, damage, words):
    copy = shutil.copytree(
        samples / "visor/schema-2024.11.3.vsr", tmp_path / "a.vsr", copy_function=shutil.copyfile
    )
    damage(copy / IMAGE / "0/0/1/0/0/0", 0.5 if damage is cut else 0)
    expect(copy, "broken", "shard_invalid", words)


def test_a_whole_sample_gives_one_image_for_each_stack(sample):
    assert recording(sample, deep=True).size_p == 2
    np.testing.assert_array_equal(pixels(sample), SLICE[:, None])


def test_the_later_schemas_extras(sample):
    (sample / IMAGE / "slide.tar").write_bytes(bytes(1024))
    version = reconstruction(sample, ["raw_to_ortho", "raw_to_brain"], ["raw_to_ortho", "raw_to_sample"])
    write_json(version / "quality.json", {})
    write_json(version / "anchor.json", {})
    visor = {"transform_version": "v1", "sources": [{"path": IMAGE, "channels": ["488"]}]}
    write_image(sample / "visor_recon_images/brain.zarr", SLICE[0], ("ch", "z", "y", "x"), visor)
    write_image(sample / "visor_projn_images/flat.zarr", SLICE[:, :, 0], ("vs", "ch", "y", "x"))
    found = inspect(sample, deep=True)
    assert (list(found.findings), {link.state for link in found.links}) == ([], {"ok"})
    assert [image.shape for image in pixels(sample)[2:]] == [(1, 2, 1, 40, 48)] * 2 + [(1, 2, 20, 40, 48)]


def test_channels_follow_their_index_and_scales_multiply(sample):
    edit_visor(sample, lambda visor: visor["channels"].reverse())
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [1, 1, 1, 1, 2, 2]}]}
    edit(
        sample / IMAGE / "zarr.json",
        lambda d: d["attributes"]["ome"]["multiscales"][0].update(datasets=[level]),
    )
    expect(sample, "ok", "metadata_off_spec", "6 scale values for 5 axes")
    (found,) = inspect(sample).recordings
    assert ([channel.name for channel in found.channels], found.voxel_x_um) == (["488", "561"], 2.06)


def test_a_new_sample_has_placeholders_and_no_images(tmp_path):
    for name in ("info.json", SELECTED):
        write_json(tmp_path / "new.vsr" / name, {"_comment": "to be filled in"})
    expect(tmp_path / "new.vsr", "ok", "no_image", severity="note")


def test_a_codec_that_is_not_installed(sample):
    edit(
        sample / IMAGE / "0/zarr.json",
        lambda d: d["codecs"][0]["configuration"]["codecs"][1].update(name="ffmpeg"),
    )
    expect(sample, "ok", "codec_unavailable", "ffmpeg", deep=True)


def test_a_shard_far_larger_than_its_array_with_the_index_first(tmp_path):
    shards = {"shape": (1, 1, 256, 64, 64), "index_location": "start"}
    assert recording(write_sample(tmp_path / "a.vsr", [SLICE], shards=shards), deep=True)


def test_a_missing_shard_is_an_error_in_raw_data_and_a_note_elsewhere(sample):
    processed = shutil.copytree(sample / IMAGE, sample / "visor_icorr_images/x.zarr")
    (processed / "0/c/1/0/0/0/0").unlink()
    expect(sample, "ok", "shard_missing", "1 of 4 shards", severity="note")
    (sample / SHARD).unlink()
    expect(sample, "broken", "shard_missing", "c/1/0/0/0/0", severity="error")


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda path: os.truncate(path, 0), "is empty"),
        (lambda path: cut(path, 0.9), "checksum of its index is wrong"),
        (lambda path: zero_from(path, 0.5), "the index is zeroed"),
        (lambda path: patch(path, -9, b"\1"), "checksum of its index is wrong"),
    ],
)
def test_a_damaged_shard(sample, damage, words):
    damage(sample / SHARD)
    assert expect(sample, "broken", "shard_invalid", words).path == SHARD


def rewrite_last_entry(path, offset, size):
    index = path.read_bytes()[-132:-20] + struct.pack("<QQ", offset, size)
    patch(path, -132, index + struct.pack("<I", google_crc32c.value(index)))


def test_an_entry_outside_the_shard(sample):
    rewrite_last_entry(sample / SHARD, 2**63, 2**63 + 5)
    expect(sample, "broken", "shard_invalid", "1 of 8 chunks lie outside")


def test_an_empty_entry_in_a_raw_shard(sample):
    rewrite_last_entry(sample / SHARD, 2**64 - 1, 2**64 - 1)
    expect(sample, "suspect", "shard_sparse", "7 of 8 chunks, and some frames only in part")


def test_damage_behind_a_good_index_takes_a_deep_check(sample):
    patch(sample / SHARD, 30, b"\xff" * 3000)
    assert inspect(sample).state == "ok"
    assert expect(sample, "broken", "pixels_undecodable", "does not decode", deep=True).path == SHARD


def test_a_zero_tail_of_an_unsharded_chunk(tmp_path):
    sample = write_sample(
        tmp_path / "a.vsr", [noise((1, 1, 16, 128, 128))], shards=None, chunks=(1, 1, 16, 128, 128)
    )
    zero_from(sample / IMAGE / "0/c/0/0/0/0/0", 0.4)
    expect(sample, "broken", "zero_filled", "compressed pixels")


@pytest.mark.parametrize(
    ("path", "state", "code", "words"),
    [
        (IMAGE, "broken", "reference_missing", f"lists {IMAGE}"),
        (f"{IMAGE}/1", "suspect", "reference_missing", "resolution level 1"),
        (f"{IMAGE}/zarr.json", "broken", "reference_missing", "has no zarr.json"),
        ("info.json", "suspect", "metadata_missing", "is absent"),
        (SELECTED, "suspect", "metadata_missing", "is absent"),
    ],
)
def test_a_part_that_is_gone(sample, path, state, code, words):
    (shutil.rmtree if (sample / path).is_dir() else os.unlink)(sample / path)
    expect(sample, state, code, words)


@pytest.mark.parametrize("path", ["info.json", SELECTED, f"{IMAGE}/zarr.json", f"{IMAGE}/0/zarr.json"])
def test_a_cut_document(sample, path):
    cut(sample / path, 0.5)
    state = "broken" if path.startswith(IMAGE) else "suspect"
    assert expect(sample, state, "metadata_invalid", "not valid JSON").path == path


@pytest.mark.parametrize(
    ("change", "code", "words"),
    [
        ({"sources": [{"path": "visor_raw_images/gone.zarr"}]}, "reference_missing", "gone.zarr"),
        ({"sources": [{"path": IMAGE, "channels": ["640"]}]}, "reference_missing", "channel 640"),
        ({"sources": [{"path": "../other.vsr/a.zarr"}]}, "link_outside", "was not opened"),
        ({"transforms": [{"path": "visor_recon_transforms/v9"}]}, "transform_missing", "v9"),
    ],
)
def test_a_reference_that_does_not_resolve(sample, change, code, words):
    edit_visor(sample, lambda visor: visor.update(change))
    expect(sample, "suspect", code, words)


def test_a_listed_transform_that_is_absent(sample):
    reconstruction(sample, ["raw_to_ortho", "raw_to_brain"], ["raw_to_ortho"])
    expect(sample, "suspect", "transform_missing", "raw_to_brain")


@pytest.mark.parametrize("key", ["visor_stacks", "channels"])
def test_more_stacks_or_channels_than_the_array_has(sample, key):
    edit_visor(sample, lambda visor: visor[key].append({"index": 2}))
    expect(sample, "broken", "shape_mismatch", "lists 3", "the array has 2")


def test_an_absurd_shape(sample):
    edit(sample / IMAGE / "0/zarr.json", lambda document: document.update(shape=[10**6] * 5))
    expect(sample, "broken", "limit_exceeded", "files; the limit")


def test_a_gap_among_a_raw_stacks_frames(tmp_path):
    frames = noise((1, 1, 64, 8, 8))
    frames[:, :, 16:32] = 0
    expect(write_sample(tmp_path / "a.vsr", [frames]), "suspect", "shard_sparse", "3 of 4 chunks, with a gap")


def test_an_images_suffix_in_capitals(sample):
    (sample / IMAGE).rename(sample / IMAGE.replace(".zarr", ".ZARR"))
    assert recording(sample).name == "slice_1_10x"


def test_a_slice_has_a_track_a_laser_and_a_stamp_for_each_channel_and_begins_with_the_earliest(sample):
    edit_visor(sample, lambda said: said["channels"][0].update(created_time="2025-06-02T08:01:30Z"))
    item = recording(sample)
    assert (item.acquired_at.isoformat(), item.duration_s) == ("2025-06-02T08:00:00+00:00", 90)
    assert [track.name for track in item.tracks] == [laser.name for laser in item.lasers] == ["488", "561"]
    assert (list(item.time_stamps), item.description) == ([90, 0], "Mouse, B1, synthetic")
