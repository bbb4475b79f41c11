"""An output is readable by no more people than its source."""

import os
import struct

import pytest

from ingestd.samples.luxendo import Run
from tests.support.copies import mirror
from tests.support.servers import need
from tests.support.site import lsm, run
from tests.support.stores import converted

LAB, OTHER_LAB = 4001, 4002


@pytest.fixture(autouse=True)
def usual_umask():
    need(os.geteuid() == 0, "only root can give files to any group")
    before = os.umask(0o022)
    yield
    os.umask(before)


def rights(source, output):
    assert run("convert", source, output).code == 0
    return rights_of(output)


def rights_of(output):
    files = [path.stat() for path in (output, *output.rglob("*")) if path.is_file()]
    ((mode, group),) = {(found.st_mode & 0o777, found.st_gid) for found in files}
    return mode, group if mode == 0o640 else None


@pytest.mark.parametrize("name", ["a.ome.zarr", "a.ome.tif"])
@pytest.mark.parametrize(
    ("folder", "file", "wanted"),
    [
        ((0o755, LAB), (0o644, LAB), (0o644, None)),
        ((0o755, LAB), (0o640, LAB), (0o640, LAB)),
        ((0o750, LAB), (0o644, OTHER_LAB), (0o640, LAB)),
        ((0o750, LAB), (0o640, OTHER_LAB), (0o600, None)),
        ((0o700, LAB), (0o644, LAB), (0o600, None)),
        ((0o755, LAB), (0o604, LAB), (0o600, None)),
    ],
)
def test_modes_and_groups(tmp_path, name, folder, file, wanted):
    source = lsm(tmp_path / "lab/a.lsm", (1, 1, 1, 16, 16))
    for path, (mode, group) in ((source.parent, folder), (source, file)):
        os.chown(path, -1, group)
        path.chmod(mode)
    assert rights(source, tmp_path / name) == wanted


def test_one_private_file_makes_the_whole_store_private(tmp_path):
    made = Run(tmp_path / "run").write()
    made.path(1).chmod(0o600)
    assert rights(made.folder, tmp_path / "a.ome.zarr") == (0o600, None)


def test_an_acls_mask_is_not_the_groups_right(tmp_path):
    source = lsm(tmp_path / "a.lsm")
    entries = [(1, 6, -1), (2, 4, 1234), (4, 0, -1), (16, 4, -1), (32, 0, -1)]  # one named user may read
    acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    os.setxattr(source, "system.posix_acl_access", acl)
    assert (source.stat().st_mode & 0o777, rights(source, tmp_path / "a.ome.zarr")) == (0o640, (0o600, None))


def test_the_scrub_narrows_an_output_to_its_most_open_source_and_never_widens_it(site):
    source = lsm(site.root / "lab/a.lsm")
    twin = mirror(source, site.add_root("nas", storage=True))
    site.configure(convert={"output": site.output})
    site.scan()
    site.drain()

    def after(path, mode):
        os.chown(path, -1, LAB)
        path.chmod(mode)
        site.run("scrub")
        return rights_of((site.output / "scope/lab/a.lsm.ome.zarr").resolve())

    assert after(source.parent, 0o700) == (0o644, None)
    assert after(twin, 0o640) == (0o640, LAB)
    assert after(twin, 0o644) == (0o640, LAB)
    twin.rename(twin.with_suffix(".old"))
    site.scan()
    assert after(source, 0o644) == (0o600, None)


def test_the_scrub_takes_away_a_right_that_a_person_has_added(site):
    lsm(site.root / "a.lsm").chmod(0o600)
    (document := converted(site) / "zarr.json").chmod(0o644)
    site.run("scrub")
    assert document.stat().st_mode & 0o777 == 0o600


def test_the_scrub_leaves_the_rights_alone_while_a_copys_root_is_offline(site, storage):
    mirror(path := lsm(site.root / "a.lsm"), storage)
    before = (document := converted(site) / "zarr.json").stat().st_mode
    path.chmod(0o600)
    storage.rename(site.folder / "away")
    site.settle(scrub_code=1)
    assert document.stat().st_mode == before != before & 0o777700


def test_the_scrub_narrows_another_converters_output_too(site):
    source = lsm(site.root / "a.lsm")
    made = converted(site, command=["cp", "{input}", "{output}"])
    source.chmod(0o600)
    site.settle()
    assert made.stat().st_mode & 0o777 == 0o600
