"""Copies of one acquisition: found, compared, converted once, and named in advice."""

import os
import sys

import pytest

from ingestd.catalogue.store import kin
from ingestd.samples.lsm import Lsm
from ingestd.samples.luxendo import Run
from ingestd.samples.pictures import noise
from tests.support.copies import FORMATS, acquire, files, image_in, mirror, remove, rot, shift_times
from tests.support.reading import cut, zero_from
from tests.support.site import lsm
from tests.support.stores import arrays


def acquisitions(site):
    return site.value("SELECT count(DISTINCT acquisition_id) FROM experiments")


def test_twins_are_known_from_the_first_look_under_any_name_and_time_zone(any_site):
    site = any_site
    storage = site.add_root("nas", storage=True, timezone="Asia/Tokyo")
    for format in FORMATS:
        mirror(path := acquire(site.root, format), storage, f"renamed {path.name}", keep_times=False)
    started = Lsm.started.replace(year=2019)  # stamps with no zone
    mirror(Run(site.root / "naive", started=started).write([0]).folder, storage)
    site.scan()
    assert site.column("SELECT count(*) FROM experiments GROUP BY acquisition_id") == [2] * 4
    shown = site.run("show", "scope/a.lsm", "--json").json()
    assert [(twin["root"], twin["path"]) for twin in shown["twins"]] == [("nas", "renamed a.lsm")]
    assert str(storage / "renamed a.lsm") in site.run("show", "scope/a.lsm").out


def test_a_run_keeps_its_identity_as_it_grows_and_in_any_part(site, storage):
    made = Run(site.root / "run").write([0])
    site.scan()
    made.write([1, 2])
    Run(storage / "tail").write([2], main=False)
    site.scan()
    assert (acquisitions(site), len(site.states())) == (1, 2)


def test_real_samples_that_were_not_copied_have_no_twin(site, samples):
    site.configure(roots=[{"path": samples / "lsm"}])
    site.settle()
    assert acquisitions(site) == len(site.states()) == 4


@pytest.mark.parametrize("format", FORMATS)
def test_copies_that_differ_are_both_suspect_with_one_alert_until_they_agree(site, storage, format):
    path = acquire(site.root, format)
    rot(mirror(path, storage, keep_times=False))
    site.settle(scrub_code=1)
    assert site.problems() == [(f"{root}/{path.name}", "copies_differ") for root in ("nas", "scope")]
    assert (site.alerts(), site.safe()) == (["suspect"], [])
    mirror(path, storage)
    site.settle()
    assert (site.problems(), site.alerts(), site.safe()) == ([], ["suspect", "repaired"], [path.name])


def test_evidence_names_the_bad_copy(site, storage):
    path = lsm(site.root / "a.lsm", (1, 1, 4, 256, 256), thumbnails=None)
    zero_from(mirror(path, storage), 0.5)
    site.settle(scrub_code=1)
    assert site.problems() == [("nas/a.lsm", "copies_differ"), ("nas/a.lsm", "zero_filled")]
    assert site.alerts() == ["suspect"]
    assert f"whole copy at {path}" in site.run("show", "nas/a.lsm").out


def test_accepting_one_of_two_that_differ_blames_the_other(site, storage):
    rot(mirror(path := lsm(site.root / "a.lsm"), storage))
    site.settle(scrub_code=1)
    assert "whole copy" not in site.run("show", "nas/a.lsm").out
    site.run("accept", path)
    assert site.problems() == [("nas/a.lsm", "copies_differ")]
    assert f"whole copy at {path}" in site.run("show", "nas/a.lsm").out


def test_a_bad_copy_is_told_even_if_the_original_went_before_it_was_read(site, storage):
    path = lsm(site.root / "a.lsm")
    site.settle()
    rot(mirror(path, storage, keep_times=False))
    site.scan()
    path.unlink()
    site.scan()
    assert (site.problems(), site.alerts()) == ([("nas/a.lsm", "copies_differ")], ["suspect"])


def test_a_processed_image_is_no_damage_and_no_copy_of_its_source(site, storage):
    source = Lsm(noise((1, 1, 1, 64, 64), "uint8", 1)).write(site.root / "a.lsm")
    os.utime(Lsm(noise((1, 1, 1, 64, 64), "uint8", 2)).write(storage / "a filtered.lsm"), (1, 1))
    lsm(site.root / "stays.lsm")
    site.settle()
    assert (acquisitions(site), site.problems(), site.safe()) == (2, [], [])
    source.unlink()
    site.scan()
    assert site.alerts() == ["missing"]


@pytest.mark.parametrize("format", FORMATS)
def test_one_damage_in_two_copies_is_one_alert_and_one_acknowledgement(site, storage, format):
    cut(image_in(path := acquire(site.root, format)), 0.8)
    mirror(path, storage)
    site.scan()
    assert (site.column("SELECT state FROM experiments"), site.alerts()) == (["broken"] * 2, ["broken"])
    site.run("ack", path)
    assert site.problems() == []


def test_damage_that_the_mirror_spreads_later_is_news(site, storage):
    mirror(path := lsm(site.root / "a.lsm"), storage)
    site.scan()
    cut(path, 0.8)
    site.scan()
    mirror(path, storage)
    site.scan()
    assert site.alerts() == ["broken", "broken"]


def test_a_root_with_recipients_of_its_own_is_told_too(site, webhook):
    cut(path := lsm(site.root / "a.lsm"), 0.8)
    mirror(path, site.add_root("nas", storage=True, alert_urls=[webhook.url]))
    site.scan()
    assert len(webhook.messages) == 1


def test_advice_names_the_whole_copy_and_never_sends_the_pc_to_the_pc(site, storage, webhook):
    site.configure(alerts={"urls": [webhook.url]})
    mirror(path := lsm(site.root / "a.lsm"), storage)
    cut(path, 0.8)  # it is judged before its twin is
    cut(lsm(site.root / "only.lsm"), 0.8)
    site.scan()
    assert f"Copy the file again from the whole copy at {storage}/a.lsm." in webhook.text
    assert "a backup or another copy" in webhook.text
    told = webhook.text + site.run("status", "--json").out + site.run("show", "only.lsm").out
    assert "acquisition PC" not in told


@pytest.mark.parametrize("on_pc", [True, False])
def test_the_loss_of_the_last_copy_on_storage_says_whether_the_pc_has_one(site, storage, webhook, on_pc):
    site.configure(alerts={"urls": [webhook.url]})
    lsm(storage / "stays.lsm")
    backup = site.add_root("backup", storage=True)
    lsm(backup / "stays too.lsm")
    path = lsm(site.root / "a.lsm")
    copies = mirror(path, storage), mirror(path, backup)
    site.settle()
    for gone in [path] * (not on_pc) + [copies[0]]:
        gone.unlink()
    site.scan()
    assert site.alerts() == []
    copies[1].unlink()
    site.scan()
    assert site.alerts() == ["missing"]
    assert (f"A whole copy is still at {path}" if on_pc else "No other whole copy is known") in webhook.text


@pytest.mark.parametrize("keep_times", [True, False])
def test_a_copy_and_a_deletion_before_any_checksum_are_no_loss(site, storage, keep_times):
    made = [acquire(site.root, format) for format in FORMATS]
    site.scan()
    for path in made:
        mirror(path, storage, keep_times=keep_times)
    site.scan()
    for path in made:
        remove(path)
    site.scan()
    assert (site.alerts(), site.problems()) == ([], [])


def test_a_move_to_a_polled_share_is_awaited(site):
    site.configure(watch={"rescan_seconds": 3})
    storage, path = site.add_root("nas", storage=True, mode="poll"), lsm(site.root / "a.lsm")
    site.daemon()
    site.until_states({"a.lsm": "ok"})
    site.until_rescans(1, "nas")
    path.rename(storage / "moved.lsm")
    site.until_states({"moved.lsm": "ok"})
    assert site.alerts() == []


def test_among_many_twins_the_bad_one_and_the_kept_one_are_found(site, storage):
    path = lsm(site.folder / "a.lsm")
    for number in range(2 * kin.ALL_UP_TO):
        (site.root / str(number)).mkdir()
        mirror(path, site.root / str(number))
    mirror(path, storage)
    site.settle()
    assert len(site.safe()) == len(site.safe_by_view()) == 2 * kin.ALL_UP_TO
    remove(site.root / "0")
    site.scan()
    rot(mirror(path, site.add_root("other"), keep_times=False))
    site.settle(scrub_code=1)
    assert ("other/a.lsm", "copies_differ") in site.problems()
    assert site.alerts() == ["suspect"]


def test_twins_share_one_store_which_a_rebuilt_catalogue_finds(site, storage):
    site.configure(convert={"workers": 2})
    made = [acquire(site.root, format) for format in FORMATS]
    for path in made:
        mirror(path, storage, keep_times=False)
    site.scan()
    site.drain()  # with no scrub before it
    stores = site.stores()
    assert (len(stores), site.value("SELECT count(*) FROM files WHERE sha256 IS NULL")) == (3, 0)
    assert (
        site.sql("SELECT count(*), min(state), max(state) FROM jobs GROUP BY output_path")
        == [(2, "done", "done")] * 3
    )
    moved = site.output.rename(site.folder / "moved")
    for path in made:
        assert (
            arrays(moved / f"scope/{path.name}.ome.zarr")[0] == arrays(moved / f"nas/{path.name}.ome.zarr")[0]
        ).all()
    moved.rename(site.output)

    site.catalogue.close()
    for file in site.folder.glob("catalogue.db*"):
        file.unlink()
    for path in made:
        shift_times(path.rename(path.with_name(f"new {path.name}")))
        remove(storage / path.name)
    site.scan()
    site.drain()
    assert (site.stores(), [state for _, state in site.jobs()]) == (stores, ["done"] * 3)
    assert (site.output / "scope/new a.lsm.ome.zarr/zarr.json").exists()


def test_a_deleted_store_is_not_shared_and_another_converter_shares_nothing(site, storage):
    path = lsm(site.root / "a.lsm")
    site.scan()
    site.drain()
    remove(site.output / "scope/a.lsm.ome.zarr")
    command = [sys.executable, "-c", "import os, sys; os.mkdir(sys.argv[2]); open(sys.argv[2] + '/x', 'w')"]
    site.configure(convert={"rules": [{"root": "other", "command": [*command, "{input}", "{output}"]}]})
    mirror(path, storage)
    mirror(path, site.add_root("other"))
    site.scan()
    site.drain()
    assert site.stores() == ["nas/a.lsm.ome.zarr", "other/a.lsm.ome.zarr"]


def test_a_recopy_under_the_same_mtime_gets_a_store_of_its_own_once_it_is_accepted(site, storage):
    path = lsm(site.root / "a.lsm")
    site.scan()
    site.drain()
    rot(path)
    site.settle(scrub_code=1)
    site.run("accept", path)
    site.drain()
    first, second = (arrays(site.output / store)[0] for store in site.stores())
    assert (first != second).sum() == 1


def test_a_twin_on_a_root_that_has_left_the_config_excuses_no_loss(site, storage):
    lsm(site.root / "stays.lsm")
    mirror(path := lsm(site.root / "a.lsm"), storage)
    site.settle()
    site.configure(roots=site.settings["roots"][:1])
    path.unlink()
    site.scan()
    assert (site.alerts(), site.run("show", path, "--json").json()["whole_copy"]) == (["missing"], None)


def test_the_copy_that_advice_names_has_what_was_lost(site, storage):
    made = Run(site.root / "run", ("0",)).write([0, 1], main=False)
    mirror(made.folder, site.add_root("backup", storage=True))
    mirror(made.write([2], main=False).folder, storage)
    mirror(edited := lsm(site.root / "a.lsm", started=Lsm.started), storage)
    site.settle()
    (storage / made.path(2).relative_to(site.root)).unlink()
    lsm(storage / "a.lsm", (1, 1, 1, 8, 8), started=Lsm.started)
    site.settle(scrub_code=1)

    def whole_copy(name):
        return site.run("show", f"nas/{name}", "--json").json()["whole_copy"]

    assert (whole_copy("run"), whole_copy("a.lsm")) == (str(made.folder), str(edited))
    mirror(storage / "a.lsm", site.root)
    site.settle(scrub_code=1)
    assert whole_copy("a.lsm") is None


def test_a_link_in_place_of_the_last_copy_on_storage_is_a_loss(site, storage):
    copy = mirror(path := lsm(site.root / "a.lsm"), storage)
    site.settle()
    copy.unlink()
    copy.symlink_to(path)
    site.scan()
    assert site.alerts() == ["missing"]


@pytest.mark.parametrize("is_true", [True, False])
def test_a_copy_under_another_name_and_mtime_is_read_before_its_original_is_missed(site, storage, is_true):
    lsm(site.root / "stays.lsm")
    path = lsm(site.root / "a.lsm")
    site.settle()
    copy = mirror(path, storage, "2025 a.lsm", keep_times=False)
    if not is_true:
        rot(copy)
    path.unlink()
    assert (site.scan()["a.lsm"], site.alerts()) == ("missing", [] if is_true else ["missing"])


def test_a_link_to_a_deleted_store_never_shows_other_content(site, storage):
    path = lsm(site.root / "a.lsm")
    for deed in (
        lambda: None,
        lambda: mirror(path, storage),
        lambda: remove(site.output / "scope/a.lsm.ome.zarr"),
    ):
        deed()
        site.scan()
        site.drain()
    lsm(path)
    site.scan()
    site.drain()
    assert (site.stores(), (site.output / "nas/a.lsm.ome.zarr").exists()) == (
        ["scope/a.lsm.v2.ome.zarr"],
        False,
    )


def test_a_majority_counts_for_nothing(site, storage):
    rot(bad := mirror(lsm(site.root / "a.lsm"), storage, keep_times=False))
    mirror(bad, site.add_root("backup", storage=True))
    site.settle(scrub_code=1)
    assert site.problems() == [(f"{root}/a.lsm", "copies_differ") for root in ("backup", "nas", "scope")]
    assert "whole copy" not in site.run("status").out


@pytest.mark.parametrize(("spoilt", "differ"), [(1, True), (2, False)])
def test_folders_of_different_names_are_compared_only_if_they_share_an_image(site, storage, spoilt, differ):
    made = Run(site.root / "run", ("0",)).write([0, 1])
    other = Run(mirror(made.folder, storage, "other", keep_times=False), ("0",))
    for time in range(spoilt):
        rot(other.path(time))
    site.settle(scrub_code=int(differ))
    assert ([code for _, code in site.problems()], site.safe()) == (["copies_differ"] * 2 * differ, [])


def test_a_copy_on_storage_that_goes_file_by_file_is_told_though_storage_has_another(site, storage):
    made = Run(storage / "run", ("0",)).write(main=False)
    mirror(made.folder, site.add_root("backup", storage=True))
    site.settle()
    made.path(2).unlink()
    site.scan()
    assert (site.problems(), site.alerts()) == ([("nas/run", "copy_incomplete")], ["suspect"])


def test_a_replaced_experiment_with_a_whole_twin_alerts_nobody(site, storage):
    mirror(path := lsm(site.root / "a.lsm"), storage)
    site.settle()
    lsm(path)
    site.settle()
    assert (site.states()["a.lsm (replaced, 1)"], site.alerts(), site.safe()) == ("missing", [], [])


def test_a_copy_on_storage_that_was_found_empty_excuses_no_loss(site, storage):
    new, path = site.add_root("new", storage=True), lsm(storage / "a.lsm")
    lsm(new / "stays.lsm")
    site.settle()
    moved = path.rename(new / path.name)
    site.scan()
    moved.unlink()
    site.scan()
    assert site.alerts() == ["offline", "missing"]


def test_confirm_names_what_has_no_whole_copy_left(site, storage):
    new, kept, dropped = site.add_root("new", storage=True), lsm(storage / "a.lsm"), lsm(storage / "b.lsm")
    site.settle()
    kept.rename(new / kept.name)
    dropped.unlink()
    site.scan()
    assert "No whole copy is known of 1 of them: b.lsm\n" in site.run("confirm", "nas").out


def test_nothing_has_moved_to_storage_that_was_found_empty(site, storage):
    path, _ = lsm(site.root / "a.lsm"), lsm(site.root / "stays.lsm")
    site.settle()
    copy = mirror(path, storage)
    site.scan()
    for gone in (copy, path):
        gone.unlink()
        site.scan()
    assert site.alerts() == ["offline", "missing"]


@pytest.mark.parametrize("is_whole", [True, False])
def test_confirm_goes_by_the_twin_of_a_sample_of_which_only_folders_are_left(site, storage, is_whole):
    copy = mirror(sample := acquire(site.root, "visor"), storage)
    site.settle()
    for file in files(sample):
        file.unlink()
    site.scan()
    if not is_whole:
        cut(image_in(copy), 0.5)
    site.configure(roots=site.settings["roots"][1:])
    site.scan()
    assert ("No whole copy" in site.run("confirm", "scope").out) is not is_whole
