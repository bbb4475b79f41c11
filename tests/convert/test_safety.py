"""A conversion that goes wrong leaves nothing behind, and says why."""

import errno
import hashlib
import json
import os
import shutil

import pytest
import tifffile

from ingestd.convert import provenance, pyramid, shards, tiff
from ingestd.convert import store as zarr_store
from ingestd.samples.luxendo import Run
from tests.support.copies import files, shift_times
from tests.support.reading import cut, flip_bit, patch, pixels
from tests.support.site import TINY, lsm, run
from tests.support.stores import SHARD


@pytest.fixture
def source(tmp_path):
    return lsm(tmp_path / "a.lsm")


@pytest.fixture
def store(tmp_path):
    (tmp_path / "out").mkdir()
    return tmp_path / "out/a.ome.zarr"


def fails(source, store, words):
    before = sorted(store.parent.rglob("*"))
    ran = run("convert", source, store)
    assert (ran.code, words in ran.err) == (1, True), ran
    assert sorted(store.parent.rglob("*")) == before


def before_verifying(monkeypatch, deed):
    for module in (zarr_store, tiff):
        monkeypatch.setattr(module, "verify", lambda *what, verify=module.verify: (deed(), verify(*what)))


def test_a_broken_source(source, store):
    cut(source, 0.5)
    fails(source, store, "is broken")


@pytest.mark.parametrize("change", [flip_bit, lambda path: cut(path, 0.5)])
def test_a_source_that_changes_half_way(source, store, monkeypatch, change):
    before_verifying(monkeypatch, lambda: change(source))
    fails(source, store, "the source changed during the conversion")


@pytest.mark.parametrize(
    "touch", [os.utime, lambda path: path.chmod(0o600), lambda path: os.link(path, f"{path}~")]
)
def test_new_times_alone_abort_nothing(source, store, monkeypatch, touch):
    before_verifying(monkeypatch, lambda: touch(source))
    assert run("convert", source, store).code == 0


def test_a_source_that_had_other_bytes_only_while_it_was_read(source, store, monkeypatch):
    whole, write = source.read_bytes(), pyramid.Pyramid.write
    monkeypatch.setattr(pyramid.Pyramid, "write", lambda *what: (flip_bit(source), write(*what)))
    before_verifying(monkeypatch, lambda: source.write_bytes(whole))
    fails(source, store, "the source changed during the conversion")


def test_a_tiff_that_does_not_read_back(source, store, monkeypatch):
    before_verifying(monkeypatch, lambda: flip_bit(next(store.parent.glob(".ingestd-*/*.tif"))))
    fails(source, store.with_name("a.ome.tif"), "does not read back")


def test_a_source_with_no_image(tmp_path, store):
    (tmp_path / "new.vsr").mkdir()
    (tmp_path / "new.vsr/info.json").write_text("{}")
    fails(tmp_path / "new.vsr", store, "holds no image")


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (shutil.copy, "other pixels than the source's"),
        (os.rename, "does not read back"),
        (lambda one, _: cut(one, 0.9), "index is wrong"),
    ],
)
def test_a_shard_that_does_not_read_back(source, store, monkeypatch, damage, words):
    def shard(channel):
        return next(store.parent.glob(f".ingestd-*/*/0/0/c/0/{channel}/0/0/0"))

    before_verifying(monkeypatch, lambda: damage(shard(0), shard(1)))
    fails(source, store, words)
    assert run("convert", source, store, "--no-verify").code == 0


def test_a_disk_that_fills_up(source, store, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(shards.ShardWriter, "add", full)
    fails(source, store, "is full")


def test_free_space_is_checked_first(source, store, monkeypatch):
    usage = shutil.disk_usage(store.parent)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    fails(source, store, "has 1000 B free")


def test_a_tiff_needs_room_for_its_largest_image_once_more(source, store, monkeypatch):
    usage = shutil.disk_usage(store.parent)._replace(free=pixels(source)[0].nbytes * 3 // 2)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    fails(source, store.with_name("a.ome.tif"), "free, and the store may need")
    assert run("convert", source, store).code == 0


def test_no_tiff_is_ever_overwritten(source, store):
    (file := store.with_name("a.ome.tif")).write_text("x")
    fails(source, file, "was not written by ingestd")
    file.unlink()
    assert run("convert", source, file).code == run("convert", source, file).code == 0
    fails(lsm(source), file, "holds another experiment or version")


def test_nothing_is_ever_overwritten(source, store):
    store.mkdir()
    (store / "thesis.docx").write_text("x")
    fails(source, store, "was not written by ingestd")
    (store / "thesis.docx").unlink()
    assert run("convert", source, store).code == run("convert", source, store).code == 0
    fails(lsm(source), store, "holds another experiment or version")


def test_nothing_is_written_into_the_experiment(tmp_path):
    made = Run(tmp_path / "run").write([0])
    fails(made.folder, made.folder / "out.ome.zarr", "inside the experiment")


@pytest.mark.parametrize("suffix", [".zarr", ".tif"])
def test_an_output_that_is_there_already_counts_only_with_the_sources_pixels(source, store, suffix):
    whole, made = source.read_bytes(), store.with_suffix(suffix)
    flip_bit(source)
    assert run("convert", source, made).code == 0
    times = source.stat().st_atime_ns, source.stat().st_mtime_ns
    source.write_bytes(whole)
    os.utime(source, ns=times)
    fails(source, made, "holds another experiment or version")


def test_nor_does_it_count_without_its_shards(source, store):
    assert run("convert", source, store, "--no-verify").code == 0
    shutil.rmtree(store / "0/0/c")
    fails(source, store, "or is damaged")


def test_every_file_of_a_store_is_synced_before_it_is_read_back(tmp_path, monkeypatch):
    synced, before, verify = set(), set(), zarr_store.verify
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.add(os.fstat(descriptor).st_ino))
    monkeypatch.setattr(zarr_store, "verify", lambda *what: (before.update(synced), verify(*what)))
    assert run("convert", lsm(tmp_path / "a.lsm"), store := tmp_path / "a.ome.zarr").code == 0
    assert [file for file in files(store) if file.stat().st_ino not in synced] == []
    assert (store / SHARD).stat().st_ino in before


@pytest.mark.parametrize("suffix", [".tif", ".tiff", ".btf"])
def test_the_suffix_asks_for_a_tiff(tmp_path, suffix):
    made = tmp_path / f"a.ome{suffix}"
    assert run("convert", lsm(tmp_path / "a.lsm", TINY), made).code == 0
    with tifffile.TiffFile(made) as tiff:
        assert tiff.is_ome


def test_convert_reads_its_source_in_full_first_unless_told_not_to(tmp_path):
    patch(source := lsm(tmp_path / "a.lsm", (1, 1, 8, 256, 256)), 128 << 10, bytes(128 << 10))
    ran = run("convert", source, store := tmp_path / "a.ome.zarr")
    assert (ran.code, "is broken" in ran.err, store.exists()) == (1, True, False)
    assert run("convert", source, store, "--no-verify").code == 0
    assert hashlib.sha256(source.read_bytes()).hexdigest() not in json.dumps(provenance.read(store))


def test_with_no_verify_an_output_that_is_there_counts_by_the_sources_size_and_mtime(tmp_path):
    call = "convert", (source := lsm(tmp_path / "a.lsm")), tmp_path / "a.ome.zarr", "--no-verify"
    assert run(*call).code == run(*call).code == 0
    shift_times(source)
    assert run(*call).code == 1
