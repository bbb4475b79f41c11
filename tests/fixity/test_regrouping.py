"""Housekeeping that groups files anew loses nothing, and their checksums follow them."""

import os
import shutil
from datetime import UTC, datetime, timedelta

import pytest

from ingestd.samples.luxendo import Run, write_image
from tests.support.copies import acquire, mirror, rot
from tests.support.lapses import Follower
from tests.support.site import lsm


def taken(folder, day, **options):
    return Run(folder, started=Run.started + timedelta(day), shape=(6, 64, 96), **options)


def lone(path, day):
    made = taken(path.parent, day)
    return write_image(path, made.pixels(day), made.document(0))


def with_equal_times(made):
    for file in made.write(main=False).folder.glob("raw/*/*"):
        os.utime(file, (1_700_000_000,) * 2)
    return made


def filed(storage):
    image = lone(storage / "anna/a.lux.h5", 1)
    yield image
    os.renames(image, storage / "anna/raw/a.lux.h5")


def flattened(storage):
    yield with_equal_times(taken(storage / "run", 1)).path(1)
    (storage / "run/raw").rename(storage / "run/images")


def retitled(storage):
    made = with_equal_times(taken(storage / "run", 1))
    yield made.path(1)
    for folder in list(made.folder.glob("raw/*")):
        folder.rename(folder.with_name(folder.name.replace("stack_0", "stack_0-embryo")))


def merged(storage):
    first = taken(storage / "a", 1).write(main=False)
    second = with_equal_times(taken(storage / "b", 2, stacks=("1",)))
    yield second.path(1)
    for folder in list(second.folder.glob("raw/*")):
        folder.rename(first.folder / "raw" / folder.name)
    shutil.rmtree(second.folder)


@pytest.mark.parametrize("rotten", [False, True])
@pytest.mark.parametrize("housekeeping", [filed, flattened, retitled, merged])
def test_it_raises_no_alert_and_hides_no_rot(site, storage, housekeeping, rotten):
    image = next(steps := housekeeping(storage))
    site.settle()
    if rotten:
        rot(image)
    next(steps, None)
    site.settle(scrub_code=int(rotten))
    assert ([code for _, code in site.problems()], site.alerts()) == (
        (["checksum_mismatch"], ["broken"]) if rotten else ([], [])
    )


def test_a_merge_that_drops_an_image_is_a_loss(any_site):
    storage = any_site.add_root("nas", storage=True)
    image = next(steps := merged(storage))
    any_site.settle()
    image.unlink()
    next(steps, None)
    any_site.scan()
    assert "missing" in any_site.alerts()


def test_an_original_is_missed_though_it_has_come_to_lie_beside_a_raw_folder(site, storage):
    original = lone(storage / "anna/a.lux.h5", 1)
    site.settle()
    for day in (0, 2):
        lone(storage / f"anna/raw/{day}.lux.h5", day)
    site.settle()
    original.unlink()
    site.scan()
    assert site.problems() == [("nas/anna", "image_removed")]


def test_a_run_that_is_ignored_is_no_part_of_the_one_around_it(site):
    taken(site.root / "run/test", 1).write()
    site.settle()
    taken(site.root / "run", 2).write()
    site.settle()
    site.configure(roots=[{"name": "scope", "path": site.root, "ignore": ["test"]}])
    site.settle()
    assert (site.states(), site.alerts()) == ({"run": "ok", "run/test": "missing"}, [])


def test_a_pc_that_is_emptied_at_each_time_point_loses_nothing(site, monkeypatch):
    storage = site.add_root("nas", storage=True)
    lsm(site.root / "stays.lsm")
    follower = Follower(site, monkeypatch)
    made = follower.lapse(planned=None)
    for time in range(3):
        made.write_time_point(time)
        if time:
            os.renames(made.path(time - 1), storage / made.path(time - 1).relative_to(site.root))
            follower.look(root=1)
        follower.look()
    assert set(site.scan().values()) == {"ok"}
    assert site.alerts() == []


def test_checksums_follow_though_a_backup_has_them_too(site, storage):
    image = next(steps := merged(storage))
    mirror(storage / "b", site.add_root("backup", storage=True))
    site.settle()
    rot(image)
    next(steps, None)
    site.settle(scrub_code=1)
    assert site.problems() == [("nas/a", "checksum_mismatch")]


def test_no_checksum_goes_to_a_file_that_only_looks_alike(site, storage):
    made = taken(site.root / "run", 1).write([0], main=False)
    processed = write_image(made.folder / "processed/a.lux.h5", made.pixels(1), made.document(0))
    for file in (made.path(0), processed):
        os.utime(file, (1_700_000_000,) * 2)
    lsm(site.root / "stays.lsm")
    site.settle()
    os.renames(mirror(made.folder, storage) / "raw", storage / "run/RAW")
    shutil.rmtree(made.folder)
    site.settle()
    assert site.problems() == []


def test_an_unset_date_is_a_date_like_any_other(site, storage):
    made = Run(storage / "run", started=datetime.min.replace(tzinfo=UTC)).write([0])
    site.scan()
    (made.folder / "notes.txt").touch()
    assert site.scan() == {"run": "ok"}


def test_one_file_does_not_answer_for_two_that_look_alike(site, storage):
    first = taken(storage / "a", 1).write(main=False)
    made = taken(storage / "b", 2, stacks=("1",)).write([0], main=False)
    other = write_image(made.path(0).with_name("Cam_right_00000.lux.h5"), made.pixels(1), made.document(0))
    for file in (made.path(0), other):
        os.utime(file, (1_700_000_000,) * 2)
    site.settle()
    other.unlink()
    for folder in list(made.folder.glob("raw/*")):
        folder.rename(first.folder / "raw" / folder.name)
    shutil.rmtree(made.folder)
    site.scan()
    assert "missing" in site.alerts()


@pytest.mark.parametrize("rotten", [False, True])
def test_an_lsm_that_is_moved_into_a_sample_is_kept_and_guarded_there(any_site, rotten):
    site = any_site
    path, sample = lsm(site.root / "a.lsm"), acquire(site.root, "visor")
    site.settle()
    if rotten:
        rot(path)
    moved = path.rename(sample / "b.lsm")
    site.scan()
    assert (site.problems(), site.alerts()) == (
        ([("scope/a.vsr", "checksum_mismatch")], ["suspect"]) if rotten else ([], [])
    )
    moved.unlink()
    site.scan()
    assert ("scope/a.vsr", "image_removed") in site.problems()


def test_an_image_that_is_taken_out_of_a_run_takes_its_checksum_along(site):
    made = Run(site.root / "run", ("0",)).write(main=False)
    site.settle()
    rot(made.path(2).rename(site.root / "out.lux.h5"))
    made.path(1).rename(site.root / "sound.lux.h5")
    site.scan()
    assert (site.problems(), site.alerts()) == ([("scope/out.lux.h5", "checksum_mismatch")], ["broken"])


def test_a_merge_by_a_copy_with_new_times_is_no_loss(site, storage):
    first, second = taken(storage / "a", 1).write(main=False), taken(storage / "b", 2, stacks=("1",))
    second.write(main=False)
    site.settle()
    mirror(second.folder / "raw", first.folder, keep_times=False)
    shutil.rmtree(second.folder)
    site.scan()
    assert (site.problems(), site.alerts()) == ([], [])


def test_the_mirror_of_a_merged_run_is_its_twin(any_site):
    site, storage = any_site, any_site.add_root("nas", storage=True)
    older = taken(storage / "b", 1, stacks=("1",)).write(main=False)
    site.settle()
    made = taken(storage / "a", 2).write(main=False)
    site.settle()
    mirror(older.folder / "raw", made.folder)
    shutil.rmtree(older.folder)
    site.settle()
    rot(mirror(made.folder, site.root) / made.path(1).relative_to(made.folder))
    site.settle(scrub_code=1)
    assert site.problems() == [("nas/a", "copies_differ"), ("scope/a", "copies_differ")]


def test_confirm_does_not_call_a_run_lost_that_was_merged_on_other_storage(site, storage):
    made = taken(site.add_root("new", storage=True) / "a", 1).write(main=False)
    old = taken(storage / "b", 2, stacks=("1",)).write(main=False)
    site.settle()
    mirror(old.folder / "raw", made.folder)
    site.settle()
    shutil.rmtree(old.folder)
    site.scan()
    said = site.run("confirm", "nas").out
    assert ("1 experiments are marked missing" in said, "No whole copy" in said) == (True, False)


def test_a_run_that_is_merged_into_a_broken_one_is_missed(site, storage):
    next(steps := merged(storage))
    site.settle()
    os.truncate(taken(storage / "a", 1).path(0), 1000)
    next(steps, None)
    assert site.scan() == {"a": "broken", "b": "missing"}
    assert sorted(site.alerts()) == ["broken", "missing"]


def test_a_run_that_was_merged_on_storage_stays_safe_to_delete_from_its_pc(any_site):
    site, storage = any_site, any_site.add_root("nas", storage=True)
    next(steps := merged(storage))
    original = mirror(storage / "b", site.root)
    site.settle()
    assert site.safe() == ["b"]
    next(steps, None)
    site.settle()
    assert site.safe() == site.safe_by_view() == ["b"]
    min(original.glob("raw/*/*")).unlink()
    site.scan()
    assert (site.problems(), site.alerts()) == ([], [])
