"""The manager's walk-through, typed in beside a real daemon."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from tests.support.reading import cut
from tests.support.site import lsm
from tests.support.trees import manifest, put

pytestmark = pytest.mark.real_workers

PAGE = (Path(__file__).parents[2] / "docs/walkthrough.md").read_text()
SECTIONS = dict(section.split("\n", 1) for section in PAGE.split("\n## ")[1:])


def blocks(heading):
    return re.findall(r"(?ms)^```console\n\$ ingestd (.*?)\n(.*?)^```$", SECTIONS[heading])


def type_in(site, *blocks):
    assert blocks
    for command, shown in blocks:
        words = [word.replace("/mnt", str(site.folder)) for word in shlex.split(command)]
        printed = site.run(*words).out.replace(str(site.folder), "/mnt")
        assert [line for line in shown.splitlines() if line not in printed] == [], printed


def test_from_a_first_alert_to_an_empty_pc_and_on_to_an_archive(site, webhook):
    site.configure(roots=[], alerts={"urls": [webhook.url]})
    nas, pc = site.add_root("nas", storage=True), site.add_root("lsm880", copy_to="nas")
    for name in ("anna/embryo.lsm", "anna/larva.lsm", "ben/organoid.lsm"):
        lsm(pc / name)
    shutil.copytree(pc / "anna", nas / "anna")
    cut(nas / "anna/embryo.lsm", 0.5)
    for name in ("anna/notes.txt", "ben/overview.czi"):
        put(pc / name, name)

    def states():
        return sorted(site.column("SELECT state FROM experiments"))

    def told():
        return site.column("SELECT kind FROM alerts WHERE delivered_at IS NOT NULL ORDER BY id")

    def until_all_are_read(count):
        query = "SELECT count(*) FROM experiments WHERE state = 'ok' AND content_sha256 IS NOT NULL"
        site.until(lambda: site.value(query) == count)

    site.daemon()
    site.until(lambda: told() == ["broken"] and states() == ["broken", *["ok"] * 4])
    site.run("scrub")
    type_in(site, *blocks("An alert comes"), *blocks("Mend it"))
    site.until(lambda: told() == ["broken", "repaired"])
    until_all_are_read(5)
    type_in(site, *blocks("Copy the rest"))
    until_all_are_read(6)

    proof, afterwards = blocks("Wipe the PC")
    type_in(site, proof)
    for folder in pc.iterdir():
        shutil.rmtree(folder)
    site.until(lambda: states() == ["missing"] * 3 + ["ok"] * 3)
    type_in(site, afterwards)

    noting, finding = blocks("On to the archive")
    manifest(shutil.copytree(nas / "lsm880/ben", site.folder / "tape"), site.folder / "from-tape.sha256")
    type_in(site, noting)
    shutil.rmtree(nas / "lsm880/ben")
    site.until(lambda: states() == ["missing"] * 4 + ["ok"] * 2)
    type_in(site, finding)
    assert site.alerts() == ["broken", "repaired"]
