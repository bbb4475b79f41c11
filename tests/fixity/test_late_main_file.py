"""Images with no `raw` folder stand alone until their main file comes, and then become one run."""

import os
import shutil

import pytest

from ingestd.samples.luxendo import Run, write_image, write_links
from tests.support.copies import mirror, rot

NAMES = [f"Cam_{time}.lux.h5" for time in range(3)]


def write_images(folder):
    made = Run(folder, shape=(6, 64, 96))
    return [
        write_image(folder / name, made.pixels(time), made.document(time)) for time, name in enumerate(NAMES)
    ]


def write_main(folder):
    links = {
        f"timepoint_{time}/channel_0/raw_0/{leaf}": (name, leaf)
        for time, name in enumerate(NAMES)
        for leaf in ("Data", "metadata")
    }
    return write_links(folder / "main.lux.h5", links)


@pytest.mark.parametrize("rotten", [False, True])
def test_a_restore_is_held_to_the_runs_first_checksums(site, storage, rotten):
    images, main = write_images(folder := storage / "run"), write_main(folder)
    site.settle()
    away = main.rename(site.folder / main.name)
    if rotten:
        rot(images[1])
    site.settle(scrub_code=int(rotten))
    assert site.value("SELECT count(*) FROM experiments WHERE NOT is_folder AND scrubbed_at IS NOT NULL") == 3
    away.rename(main)
    site.settle(scrub_code=int(rotten))
    assert site.problems() == [("nas/run", "checksum_mismatch")] * rotten
    assert site.column("SELECT reason FROM checksums ORDER BY id") == ["first"] * 4 + ["mismatch"] * rotten


def test_rot_just_before_the_main_file_comes_is_found(site, storage):
    images = write_images(storage / "run")
    site.settle()
    rot(images[1])
    write_main(storage / "run")
    site.settle(scrub_code=1)
    assert site.problems() == [("nas/run", "checksum_mismatch")]


@pytest.mark.parametrize("lacking", NAMES)
def test_any_part_of_such_a_run_is_its_twin(any_site, lacking):
    site, storage = any_site, any_site.add_root("nas", storage=True)
    write_images(folder := site.root / "run")
    site.scan()
    write_main(folder)
    site.scan()
    (mirror(folder, storage) / lacking).unlink()
    site.settle()
    assert f"whole copy at {folder}" in site.run("status").out
    mirror(folder, storage)
    site.settle()
    assert (site.safe(), site.value("SELECT count(*) FROM acquisitions")) == (["run"], 1)


def test_lone_copies_of_its_images_stay_themselves(site, storage):
    for image in write_images(folder := site.root / "run"):
        mirror(image, storage)
    site.settle()
    write_main(folder)
    site.settle()
    ids = site.sql("SELECT id, path, state, version FROM experiments ORDER BY id")
    site.run("scan", "--recheck")
    assert site.sql("SELECT id, path, state, version FROM experiments ORDER BY id") == ids
    assert (len(ids), site.alerts(), site.problems()) == (4, [], [])


def test_a_run_that_borrows_an_image_does_not_swallow_the_other(site):
    made = Run(site.root / "lender", channels=("0",), shape=(6, 64, 96)).write([0, 7])
    site.scan()
    (folder := site.root / "run").mkdir()
    for time, name in enumerate(NAMES[1:], 1):
        other = Run(folder, shape=made.shape, started=made.started.replace(year=2025))
        write_image(folder / name, other.pixels(time), other.document(time))
    write_main(folder)
    site.scan()
    shutil.copy(made.path(0), folder / NAMES[0])
    site.scan()
    assert site.value("SELECT count(DISTINCT acquisition_id) FROM experiments") == 2


def test_two_channels_of_one_name_are_no_copies_of_each_other(site, storage):
    made = Run(site.root / "run").write([0])
    for channel in (0, 1):
        os.utime(made.path(0, channel), (0, channel))
    site.settle()
    stacks = mirror(made.folder / "raw", storage, "embryo")
    site.settle()
    assert (site.value("SELECT count(*) FROM experiments"), site.problems()) == (3, [])
    stacks.rename(storage / "renamed")
    site.settle()
    assert (site.value("SELECT count(*) FROM experiments"), site.problems(), site.alerts()) == (3, [], [])
