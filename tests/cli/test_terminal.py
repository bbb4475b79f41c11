"""What a person reads, and what a monitor is told."""

import os
import pty
import re
import shutil
import subprocess
import sys
from contextlib import suppress

import pytest

from ingestd.samples.luxendo import Run
from tests.support.copies import mirror
from tests.support.reading import cut
from tests.support.site import lsm, run


def test_status_and_the_lists_fit_80_columns_and_give_advice(site, monkeypatch):
    cut(lsm(site.root / "a rather long folder name, as people choose them" / f"{'sample_' * 12}.lsm"), 0.5)
    lsm(site.root / f"{'whole ' * 15}.lsm")
    site.configure(convert={"output": site.output})
    site.scan()
    site.drain()
    monkeypatch.setenv("COLUMNS", "80")
    commands = ["status"], ["jobs", "list"], ["find"], ["show", "1"], ["show", "2"]
    status, *others = (site.run(*command).out for command in commands)
    assert max(len(line) for text in (status, *others) for line in text.splitlines()) <= 80
    assert all(words in status for words in ("Needs attention: 1 broken.", "What to do:", "ingestd ack "))


def test_check_follows_an_acknowledgement_and_its_undoing(any_site):
    site = any_site
    source = lsm(site.root / "a.lsm")
    site.scan()
    assert site.run("status", "--check").out.startswith("Nothing is wrong.")
    cut(source, 0.5)
    mirror(source, site.add_root("nas"))
    site.scan()
    site.run("status", "--check", code=1)
    site.run("ack", "scope/a.lsm", "--note", "aborted")
    assert "2 acknowledged" in site.run("status", "--check").out
    assert [row["acknowledgement"] for row in site.run("status", "--acknowledged", "--json").json()] == [
        "aborted"
    ] * 2
    assert site.run("ack", "--undo", "nas/a.lsm").out.count("counts as broken again") == 2
    assert site.run("status", "--check", "--json", code=1).json()["attention"] == {"broken": 2}
    assert "is not acknowledged" in site.run("ack", "--undo", "nas/a.lsm", code=2).err


@pytest.mark.parametrize(("sleeps", "code"), [(False, 1), (True, 0)])
def test_a_sleeping_pc_needs_no_attention(site, sleeps, code):
    lsm(site.add_root("pc", sleeps=sleeps) / "a.lsm")
    site.scan()
    shutil.rmtree(site.folder / "pc")
    site.scan()
    assert "offline" in site.run("status", "--check", code=code).out


def test_a_config_with_no_root_says_so(site):
    site.configure(roots=[])
    assert "none, so nothing is watched" in site.run("config", "check").out
    assert "no folder to watch" in site.run("scan", code=2).err
    site.run("db", "upgrade")
    assert "No root is watched" in site.run("status").out


def test_a_finding_about_a_whole_folder_prints_no_dot(site):
    made = Run(site.root / "run").write(main=False)
    site.scan()
    for said in (run("check", made.folder), site.run("show", "run")):
        assert "main_file_missing: there is no main file" in said.out


def test_a_progress_bar_is_gone_before_the_result_is_printed(tmp_path):
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "ingestd", "convert", lsm(tmp_path / "a.lsm"), tmp_path / "a.ome.zarr"]
    with (
        subprocess.Popen(command, stdout=theirs, stderr=theirs, env=os.environ | {"TERM": "xterm"}),
        open(ours, "rb", 0) as terminal,
    ):
        os.close(theirs)
        said = b""
        with suppress(OSError):
            while piece := terminal.read(4096):
                said += piece
    assert b"Converting" in said and said.count(b"\x1b[?25l") == said.count(b"\x1b[?25h")
    assert re.search(rb"\x1b\[2K[^\x1b]*a\.ome\.zarr\r\n$", said), said
