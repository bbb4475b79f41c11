"""`ingestd archived`, and the lists that it reads."""

import os
import shutil
import subprocess

import pytest

from ingestd.errors import Refusal
from ingestd.lifecycle.custody import manifests
from tests.support.copies import FORMATS, acquire, image_in, mirror, remove, rot
from tests.support.pages import page
from tests.support.reading import cut, flip_bit
from tests.support.servers import need
from tests.support.site import lsm
from tests.support.trees import manifest, put

A, B = "a" * 64, "b" * 64
OURS = {"M\u00fcller/a b.lsm": A, "100%.txt": B}
LISTS = {
    "sha256sum": f"{A}  ./Müller/a b.lsm\n{B}  ./100%.txt\n",
    "sha256sum --binary": f"{A} *Müller/a b.lsm\n{B} *100%.txt\n",
    "sha256sum --tag": f"SHA256 (Müller/a b.lsm) = {A}\nSHA256 (100%.txt) = {B}\n",
    "BagIt": f"{A} data/Müller/a b.lsm\n{B}\tdata/100%25.txt\n",
    "Windows' paths": f"{A.upper()}  .\\Müller\\a b.lsm\n\n{B}  100%.txt",
    "a Mac's accents": f"{A}  Mu\u0308ller/a b.lsm\n{B}  100%.txt\n",
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252", "cp850"])
@pytest.mark.parametrize("writer", LISTS)
def test_each_kind_of_list_is_read_however_it_was_saved(writer, encoding):
    text = LISTS[writer].replace("u\u0308", "ü") if encoding.startswith("cp") else LISTS[writer]
    lines = manifests.parsed(text.replace("\n", "\r\n").encode(encoding))
    assert manifests.compared(OURS, lines) == (sorted(OURS), [], [])


def test_a_file_that_is_listed_with_two_checksums_differs():
    lines = manifests.parsed(f"{B}  100%.txt\n{A}  100%.txt\n{A}  another".encode())
    assert manifests.compared(OURS, lines) == ([], ["Müller/a b.lsm"], ["100%.txt"])


@pytest.mark.parametrize("text", ["", "d41d8cd98f00b204e9800998ecf8427e  an md5\n", f"{A}  a\n{A[:30]}"])
def test_what_is_no_list_of_sha256s_is_refused(text):
    with pytest.raises(Refusal):
        manifests.parsed(text.encode())


@pytest.fixture
def year(any_site):
    """A folder on storage with one experiment of each format and some notes, and its list."""
    folder = any_site.add_root("nas", storage=True) / "2019"
    for format in FORMATS:
        acquire(folder, format)
    put(folder / "notes.txt"), put(folder / "run/.hidden", "hidden")
    lsm(folder.parent / "stays.lsm")
    any_site.scan()
    return folder, manifest(folder, any_site.folder / "sums")


def test_what_matches_may_leave_bit_by_bit_and_everybody_sees_where_it_went(any_site, year):
    site, (folder, sums) = any_site, year
    assert "is in no archive" in site.run("safe-to-delete", folder, "--why", code=1).out
    assert "3 whole experiments" in site.run("archived", folder, "--at", "<T-17>", "--manifest", sums).out
    assert site.run("safe-to-delete", "nas", "--print0", code=1).raw == bytes(folder) + b"\0"
    assert (sorted(site.safe("--root", "nas")), site.safe()) == (["2019/a.lsm", "2019/a.vsr", "2019/run"], [])
    for path in (image_in(folder / "run"), image_in(folder / "a.vsr"), folder):
        remove(path)
        site.scan()
        assert site.alerts() == []
    id = site.value("SELECT id FROM experiments WHERE path = '2019/run'")
    with page(site) as client:
        texts = [client.get(path).text for path in ("/experiments?q=run", f"/experiments/{id}")]
    assert all("archived at &lt;T-17&gt; on 20" in text and "badge archived" in text for text in texts)
    for said in (site.run("find", "2019/run").out, site.run("show", "nas/2019/run").out):
        assert (said.startswith("archived"), "archived at <T-17> on 20" in said) == (True, True)
    site.run("archived", folder, "--undo")
    assert site.alerts() == ["missing"] * 3


def test_what_is_absent_or_differs_is_named_and_stays_unsafe(any_site, year):
    site, (folder, sums) = any_site, year
    tape = shutil.copytree(folder, site.folder / "tape")
    rotten = rot(tape / "run").relative_to(tape)
    (tape / "notes.txt").unlink()
    said = site.run("archived", folder, "--at", "T-17", "--manifest", manifest(tape, sums), code=1).out
    assert "notes.txt: is not in the manifest" in said and f"{rotten}: has another checksum" in said
    safe = site.run("safe-to-delete", folder, "--print0", code=1).raw.split(b"\0")[:-1]
    assert safe == [bytes(folder / "a.lsm"), bytes(folder / "a.vsr")]
    remove(folder)
    site.scan()
    assert site.problems() == [("nas/2019/run", "missing")]


def test_what_was_edited_since_is_not_in_the_archive(site, storage):
    notes = put(storage / "a/notes.txt")
    site.scan()
    site.run(
        "archived", storage / "a", "--at", "T-17", "--manifest", manifest(notes.parent, site.folder / "sums")
    )
    site.run("safe-to-delete", notes)
    put(notes, "edited")
    site.run("safe-to-delete", notes, code=1)


def test_a_list_that_comes_after_the_deletion_ends_the_incident(site, storage):
    folder, _ = lsm(storage / "a/a.lsm").parent, lsm(storage / "stays.lsm")
    sums = manifest(folder, site.folder / "sums")
    site.settle()
    remove(folder)
    site.scan()
    site.run("archived", folder, "--at", "T-17", "--manifest", sums)
    assert "1 archived" in site.run("status", "--check").out


def test_a_broken_experiment_that_was_archived_leaves_with_no_second_alert(site, storage):
    cut(path := lsm(storage / "a/a.lsm"), 0.5)
    lsm(storage / "stays.lsm")
    site.scan()
    site.run("archived", path, "--at", "T-17", "--manifest", manifest(path.parent, site.folder / "sums"))
    path.unlink()
    site.scan()
    assert site.alerts() == ["broken"]


def test_rclones_list_is_read_and_the_copier_does_not_bring_archived_data_back(site, nas):
    need(shutil.which("rclone"), "rclone is missing")
    mirror(acquire(site.root, "luxendo"), nas / "scope")
    site.scan()
    command = ["rclone", "--config", os.devnull, "hashsum", "sha256", "--download", nas / "scope"]
    sums = put(site.folder / "sums", subprocess.check_output(command))
    site.run("archived", "nas/scope", "--at", "S3", "--manifest", sums)
    remove(nas / "scope")
    site.settle()
    site.run("copy")
    assert (list(nas.rglob("*.h5")), site.safe(), site.alerts()) == ([], ["run"], [])


def test_an_other_file_is_found_after_it_has_gone_to_the_archive(any_site):
    site, nas = any_site, any_site.add_root("nas", storage=True)
    put(nas / "2024/100% Overview.czi")
    put(nas / "2024/100 others.txt", "more")
    site.settle()
    site.run(
        "archived", nas / "2024", "--at", "T-17", "--manifest", manifest(nas / "2024", site.folder / "sums")
    )
    remove(nas / "2024")
    site.scan()
    with page(site) as client:
        texts = [client.get("/experiments", params={"q": "100% overview"}).text]
    texts += [site.run("find", "100%").out, site.run("show", "nas/2024/100% Overview.czi").out]
    for text in texts:
        assert ("100% Overview.czi" in text, "archived at T-17 on" in text, "others" in text) == (
            True,
            True,
            False,
        )


def test_rot_from_before_a_move_is_not_taken_into_the_archive(site, storage):
    file = put(storage / "new/a.czi")
    site.settle()
    flip_bit(file, 1)
    folder = file.parent.rename(storage / "filed")
    site.scan()
    sums = manifest(folder, site.folder / "sums")
    assert "another checksum" in site.run("archived", folder, "--at", "T", "--manifest", sums, code=1).out
    assert site.alerts() == ["file_damaged"]
