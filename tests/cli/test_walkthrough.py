"""The manager's walk-through, typed in beside a real daemon."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from tests.support.reading import cut
from tests.support.site import lsm

pytestmark = pytest.mark.real_workers

PAGE = (Path(__file__).parents[2] / "docs/walkthrough.md").read_text()
SECTIONS = dict(section.split("\n", 1) for section in PAGE.split("\n## ")[1:])


def blocks(heading):
    return re.findall(r"(?ms)^```console\n\$ ingestd (.*?)\n(.*?)^```$", SECTIONS[heading])


def type_in(site, *blocks):
    assert blocks
    for command, shown in blocks:
        printed = site.run(*shlex.split(command)).out.replace(str(site.folder), "/mnt")
        assert [line for line in shown.splitlines() if line not in printed] == [], printed


def test_from_a_first_alert_to_a_wiped_pc(site, webhook):
    site.configure(roots=[], alerts={"urls": [webhook.url]})
    pc, nas = site.add_root("lsm880"), site.add_root("nas", storage=True)
    originals = [lsm(pc / "anna/embryo.lsm"), lsm(pc / "anna/larva.lsm")]
    shutil.copytree(pc / "anna", nas / "anna")
    cut(nas / "anna/embryo.lsm", 0.5)

    def states():
        return sorted(site.column("SELECT state FROM experiments"))

    def told():
        return site.column("SELECT kind FROM alerts WHERE delivered_at IS NOT NULL ORDER BY id")

    site.daemon()
    site.until(lambda: told() == ["broken"] and states() == ["broken", "ok", "ok", "ok"])
    site.run("scrub")
    type_in(site, *blocks("An alert comes"))

    shutil.copy2(originals[0], nas / "anna")
    site.until(lambda: told() == ["broken", "repaired"])
    site.until(lambda: not site.column("SELECT id FROM experiments WHERE read_soon OR rehash"))
    type_in(site, *blocks("Mend it"))

    proof, afterwards = blocks("Wipe the PC")
    type_in(site, proof)
    for original in originals:
        original.unlink()
    site.until(lambda: states() == ["missing", "missing", "ok", "ok"])
    type_in(site, afterwards)
    assert site.alerts() == ["broken", "repaired"]
