"""What the copier takes, and what it does when a name on storage is taken."""

import os
import shutil
import stat

import pytest

from ingestd.samples.luxendo import Run
from ingestd.transfer import writing
from tests.support.copies import FORMATS, acquire, mirror, punch, remove, rot
from tests.support.reading import cut, flip_bit
from tests.support.servers import need
from tests.support.site import files_opened, lsm
from tests.support.trees import checksums, manifest, put, tree


def fill(pc):
    for format in FORMATS:
        acquire(pc / "anna", format)
    for name in (
        "anna/run/.hidden/log",
        "anna/run/notes.txt",
        "ben/a.czi",
        "ben/.profile",
        "top \udcff\n.txt",
    ):
        put(pc / name, os.fsencode(name))
    put(pc / "ben/empty file", "")
    (pc / "ben/empty/folder").mkdir(parents=True)
    (pc / "ben/link").symlink_to("/etc")


def only(folder, pattern):
    (found,) = folder.glob(pattern)
    return found


def test_a_pc_goes_from_full_to_empty_and_on_to_an_archive_with_no_alert(any_site, any_nas):
    site, pc = any_site, any_site.root
    fill(pc)
    before = tree(pc)
    site.run("copy")
    assert (tree(pc), tree(any_nas / "scope")) == (before, before)
    site.scan()
    assert set(site.column("SELECT basis FROM experiments")) == {"every_byte"}
    assert site.column("SELECT path FROM other_files WHERE sha256 IS NULL") == []
    safe = site.run("safe-to-delete", pc, "--print0").raw.split(b"\0")[:-1]
    assert sorted(map(os.fsdecode, safe)) == sorted(map(str, pc.iterdir()))
    for path in pc.iterdir():
        remove(path)
    site.scan()

    tape = shutil.copytree(any_nas / "scope", site.folder / "tape", symlinks=True)
    os.rename(only(tape, "top*"), tape / "top")
    sums = manifest(tape, site.folder / "sums")
    sums.write_bytes(b"".join(
        b"\\" + line.replace(b"./top", b"./top \xff\\n.txt") if line.endswith(b"/top\n") else line
        for line in sums.read_bytes().splitlines(keepends=True)
    ))  # fmt: skip
    site.run("archived", any_nas / "scope", "--at", "T-17", "--manifest", sums)
    site.run("safe-to-delete", any_nas / "scope")
    remove(any_nas / "scope")
    site.settle()
    assert site.alerts() == []
    assert "3 archived" in site.run("status", "--check").out


@pytest.mark.real_workers
def test_the_copy_is_both_sides_full_read_so_that_the_scrub_opens_nothing(site, nas):
    fill(site.root)
    site.run("copy")
    site.scan()
    with files_opened(site.root) as here, files_opened(nas) as there:
        site.run("scrub", "--older-than", 1)
        assert "0 files" in site.run("copy").out
    assert (here, there) == ([], [])


def test_a_hole_is_found_in_both_by_the_copy_and_a_broken_experiment_is_copied(site, nas):
    punch(Run(site.root / "holed", ("0",), shape=(8, 64, 64)).write([0]).path(0))
    cut(lsm(site.root / "cut.lsm"), 0.5)
    site.run("copy")
    site.scan()
    assert tree(nas / "scope") == tree(site.root)
    assert site.column("SELECT state FROM experiments") == ["broken"] * 4
    assert "0 B with no copy yet" in site.run("status").out


def test_litter_stays_behind_and_ignored_files_do_not(site, nas):
    site.settings["roots"][0] |= {"ignore": ["scratch"], "copy_to": "nas/confocal/2026"}
    site.configure()
    for name in (".DS_Store", "Thumbs.db", "._a.lsm", "@eaDir/a", "scratch/a.txt"):
        put(site.root / name)
    site.run("copy")
    site.scan()
    assert set(checksums(nas)) == {"confocal/2026/scratch/a.txt"}
    site.run("safe-to-delete", "scope")


def test_named_paths_are_all_that_is_copied_and_a_dry_run_writes_nothing(site, nas):
    fill(site.root)
    said = site.run("copy", "--dry-run", "scope/ben/a.czi").out
    assert (f"copy       {site.root}/ben/a.czi -> {nas}/scope/ben/a.czi" in said, tree(nas)) == (True, {})
    site.run("copy", "scope/ben/a.czi", site.root / "anna/run/raw")
    assert set(checksums(nas / "scope")) == {
        "ben/a.czi",
        *(f"anna/run/{one}" for one in checksums(site.root / "anna/run")),
    }


@pytest.mark.parametrize("is_scrubbed", [True, False])
def test_what_has_a_proven_copy_elsewhere_is_left(site, nas, is_scrubbed):
    fill(site.root)
    if is_scrubbed:
        shutil.copytree(site.root, nas / "by hand", symlinks=True)
        site.settle()
    else:
        site.run("copy")
        os.renames(site.root / "anna", site.root / "renamed/anna")
    before = checksums(nas)
    site.run("copy")
    assert checksums(nas) == before


def test_equal_files_in_two_folders_both_keep_their_names(site, nas):
    put(site.root / "a/protocol.txt")
    site.run("copy")
    put(site.root / "b/protocol.txt")
    site.settle()
    site.run("copy")
    assert tree(nas / "scope") == tree(site.root)


def test_a_copy_that_is_there_already_is_compared_and_not_written(site, nas):
    fill(site.root)
    shutil.copytree(site.root, nas / "scope", symlinks=True)
    inodes = [path.lstat().st_ino for path in nas.rglob("*")]
    site.run("copy")
    site.scan()
    site.run("safe-to-delete", "scope")
    assert ([path.lstat().st_ino for path in nas.rglob("*")], site.alerts()) == (inodes, [])


def test_an_edit_takes_the_name_and_our_old_copy_moves_aside(any_site, any_nas):
    site, nas = any_site, any_nas
    notes, made = put(site.root / "notes.txt", "one"), Run(site.root / "run").write([0])
    image = lsm(site.root / "a.lsm", started=Run.started.replace(tzinfo=None))
    site.run("copy")
    site.scan()
    old = checksums(nas / "scope")
    put(notes, "two")
    made.write([1])
    lsm(image, started=Run.started.replace(tzinfo=None), notes="annotated")
    site.run("copy")
    site.settle()
    replaced = only(nas, "scope/ingestd-replaced-*")
    assert checksums(replaced) == {name: old[name] for name in ("notes.txt", "a.lsm", "run/main_raw.lux.h5")}
    assert checksums(site.root).items() <= checksums(nas / "scope").items()
    site.run("safe-to-delete", "scope")
    assert site.alerts() == []


def test_somebody_elses_files_stay_and_ours_are_kept_aside_with_one_notice(any_site, any_nas):
    site, nas = any_site, any_nas
    ours = [*(acquire(site.root, format) for format in FORMATS), put(site.root / "a.czi", "ours")]
    for format in FORMATS:
        acquire(nas / "scope", format)
    put(nas / "scope/a.czi", "their")
    theirs = tree(nas / "scope")
    for _ in range(2):
        site.run("copy")
        site.scan()
    assert theirs.items() <= tree(nas / "scope").items()
    assert tree(only(nas, "scope/ingestd-aside-*")) == tree(site.root)
    site.run("safe-to-delete", "scope")
    for path in ours:
        remove(path)
    site.scan()
    assert site.alerts() == ["name_taken"]


def test_notes_in_a_run_that_were_edited_on_storage_stay_and_the_run_is_still_safe(site, nas):
    run = acquire(site.root, "visor")
    for name in ("notes.txt", ".hidden"):
        put(run / name, "ours")
    site.run("copy")
    for name in ("notes.txt", ".hidden"):
        put(nas / "scope/a.vsr" / name, "theirs")
    site.run("copy")
    site.settle()
    assert set(checksums(only(nas, "scope/ingestd-aside-*"))) == {
        "a.vsr files/notes.txt",
        "a.vsr files/.hidden",
    }
    assert (site.safe(), site.alerts()) == (["a.vsr"], ["name_taken"])


def test_a_new_acquisition_under_a_wiped_name_does_not_push_the_old_one_aside(site, nas):
    copies = []
    for _ in range(3):
        copies.append(lsm(site.root / "Image1.lsm").read_bytes())
        site.run("copy")
        site.scan()
    assert [path.read_bytes() for path in sorted(nas.rglob("Image1.lsm"))] == copies
    assert (site.problems(), site.alerts()) == ([], ["name_taken"] * 2)


@pytest.mark.parametrize("name", ["a.lsm", "a.czi"])
@pytest.mark.parametrize("is_known", [True, False])
def test_bytes_that_have_rotted_on_the_pc_never_replace_a_sound_copy(site, nas, name, is_known):
    path = lsm(site.root / name)
    site.run("copy")
    site.scan()
    sound = tree(nas)
    rot(path)
    if is_known:
        site.settle(scrub_code=1)
    assert "it has rotted on the PC" in site.run("copy").out
    assert tree(nas) == sound


def test_an_image_that_was_cut_on_the_pc_does_not_replace_its_sound_copy(site, nas):
    sound = (path := lsm(site.root / "a.lsm")).read_bytes()
    site.run("copy")
    cut(path, 0.7)
    assert "it is damaged now" in site.run("copy").out
    assert (nas / "scope/a.lsm").read_bytes() == sound


def test_an_image_of_the_same_size_waits_for_a_scan_to_tell_an_edit_from_rot(site, nas):
    sound = (path := lsm(site.root / "a.lsm")).read_bytes()
    site.run("copy")
    site.scan()
    flip_bit(path, len(sound) // 2)
    os.utime(path)
    assert "only a scan can tell" in site.run("copy").out
    site.scan()
    assert "it has rotted on the PC" in site.run("copy").out
    assert (nas / "scope/a.lsm").read_bytes() == sound


def test_a_copy_is_open_to_no_more_people_than_its_source(site, nas):
    need(os.geteuid() == 0, "giving a file to a group needs root")
    modes = {"open": 0o666, "own": 0o600, "lab": 0o640, "closed/open": 0o644}
    for name, mode in modes.items():
        put(site.root / name).chmod(mode)
    os.chown(site.root / "lab", 0, 1234)
    (site.root / "closed").chmod(0o700)
    (nas / "scope/closed").mkdir(parents=True)
    site.run("copy")
    found = {name: (nas / "scope" / name).stat() for name in modes}
    assert [stat.S_IMODE(one.st_mode) for one in found.values()] == [0o644, 0o600, 0o640, 0o600]
    assert found["lab"].st_gid == 1234


def test_no_link_is_followed_out_of_either_root(site, nas):
    outside = put(site.folder / "outside/secret.lsm", "secret").parent
    (site.root / "a.lsm").symlink_to(outside / "secret.lsm")
    put(site.root / "anna/notes.txt")
    (nas / "scope").mkdir()
    (nas / "scope/anna").symlink_to(outside)
    assert "a link where its folder would be" in site.run("copy", code=1).out
    assert (set(tree(outside)), os.readlink(nas / "scope/a.lsm")) == ({"secret.lsm"}, f"{outside}/secret.lsm")


def test_a_main_file_comes_last_and_no_scan_judges_a_run_that_is_being_filled(site, nas, monkeypatch):
    made, publish, seen = Run(site.root / "run").write([0, 1]), writing._publish, []

    def scanning(desk, day, wanted):
        entry = publish(desk, day, wanted)
        seen.append((entry.stat.path, site.scan().get("scope/run")))
        return entry

    site.configure(copier={"streams": 1})
    monkeypatch.setattr(writing, "_publish", scanning)
    monkeypatch.setattr("signal.signal", lambda *_: None)  # which no thread but the main one may call
    monkeypatch.setattr("signal.getsignal", lambda *_: None)
    site.run("copy")
    assert (seen[-1][0], {state for _, state in seen}) == ("scope/run/main_raw.lux.h5", {"arriving"})
    assert (site.scan(), site.alerts()) == ({"run": "ok", "scope/run": "ok"}, [])
    assert tree(nas / "scope/run") == tree(made.folder)


@pytest.mark.parametrize(
    ("copy_to", "words"),
    [("scope", "storage = true: nas"), ("nas/../x", "must be the name"), (None, "no root has copy_to")],
)
def test_a_wrong_destination_is_refused(site, nas, copy_to, words):
    site.settings["roots"][0] = {"name": "scope", "path": site.root} | (
        {"copy_to": copy_to} if copy_to else {}
    )
    site.configure()
    assert words in site.run("copy", code=2).err


def test_a_hard_link_on_storage_is_not_taken_for_a_copy(site, nas):
    os.link(put(site.root / "a.czi"), nas / "linked.czi")
    mirror(lsm(site.root / "b.lsm"), nas)
    site.settle()
    site.run("copy")
    assert set(checksums(nas / "scope")) == {"a.czi"}


def test_a_hard_link_under_the_copys_name_is_named_and_left_alone(site, nas):
    (nas / "scope").mkdir()
    os.link(put(site.root / "a.czi"), nas / "scope/a.czi")
    assert "the very same file" in site.run("copy").out


@pytest.mark.parametrize("is_wiped", [True, False])
def test_a_new_file_under_a_wiped_name_is_no_edit_of_the_old_one(site, nas, is_wiped):
    file, _ = put(site.root / "Image1.czi", "monday"), put(site.root / "stays.txt")
    site.run("copy")
    site.scan()
    if is_wiped:
        file.unlink()
        site.scan()
    for text in ("tuesday", "wednesday"):
        put(file, text)
        site.scan()
    site.run("copy")
    other = only(nas, f"scope/ingestd-{'aside' if is_wiped else 'replaced'}-*/Image1.czi")
    found = [(nas / "scope/Image1.czi").read_text(), other.read_text()]
    assert found == ["monday", "wednesday"][:: 1 if is_wiped else -1]


def test_a_replaced_file_is_no_copy_so_an_edit_that_is_undone_takes_the_name_back(site, nas):
    for text in ("first", "the second", "first"):
        put(site.root / "a.txt", text)
        site.settle()
        site.run("safe-to-delete", "scope", code=1)
        site.run("copy")
        site.settle()
    assert (nas / "scope/a.txt").read_text() == "first"


def test_storage_that_does_not_scrub_other_files_vouches_for_none(site, nas):
    site.settings["roots"][1]["other_files"] = False
    site.configure()
    put(site.root / "a.czi")
    site.run("copy")
    site.scan()
    site.run("safe-to-delete", "scope", code=1)
