"""A conversion that goes wrong leaves nothing behind, and says why."""

import errno
import os
import shutil

import pytest

from ingestd.convert import pyramid, shards, tiff
from ingestd.convert import store as zarr_store
from ingestd.samples.luxendo import Run
from tests.support.reading import cut, flip_bit, pixels
from tests.support.site import lsm, run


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
