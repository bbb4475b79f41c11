"""How outputs are cut up and packed, and what is asked of a site's own converter."""

import json
import re
from math import prod

import tifffile

from ingestd.convert import omexml, plan
from ingestd.formats.image import Image
from ingestd.model import Recording
from tests.support.site import lsm, run


def levels(z_um=1.0, **sizes):
    recording = Recording("a", "a", "{}", voxel_x_um=1.0, voxel_y_um=1.0, voxel_z_um=z_um, **sizes)
    return plan.plan(Image.outline(recording), 2)


def test_the_pyramid_ends_at_128_pixels_and_halves_z_once_its_step_is_under_twice_a_pixel():
    shapes = [level.shape[2:] for level in levels(3.0, size_z=40, size_y=1024, size_x=1024)]
    assert shapes == [(40, 1024, 1024), (40, 512, 512), (20, 256, 256), (10, 128, 128)]


def test_a_shard_holds_up_to_32_mib():
    assert max(2 * prod(level.shard) for level in levels(size_z=999, size_y=4096, size_x=4096)) == 32 << 20


def test_a_store_is_packed_with_blosc_zstd_at_level_1(tmp_path, convert):
    store, _ = convert(lsm(tmp_path / "a.lsm"))
    (sharding,) = json.loads((store / "0/0/zarr.json").read_text())["codecs"]
    (blosc,) = (one["configuration"] for one in sharding["configuration"]["codecs"] if one["name"] == "blosc")
    assert (blosc["cname"], blosc["clevel"]) == ("zstd", 1)


def test_a_tiff_is_big_with_deflated_tiles_and_its_pyramid_in_subifds(tmp_path):
    source = lsm(tmp_path / "a.lsm", (1, 1, 1, 600, 600))
    assert run("convert", source, tmp_path / "a.ome.tif").code == 0
    with tifffile.TiffFile(tmp_path / "a.ome.tif") as tiff:
        (page,) = tiff.pages
        assert (tiff.is_bigtiff, page.tile, page.compression.name) == (True, (512, 512), "ADOBE_DEFLATE")
        assert len(page.subifds) == 3


def test_past_the_most_stacks_only_the_first_channels_first_time_points_are_listed(monkeypatch):
    monkeypatch.setattr(omexml, "_MOST_STACKS", 3)
    image = Image.outline(Recording("a", "a", "{}", size_t=5, size_c=2))._replace(times_s=range(5))
    listed = re.findall(r'<Plane TheZ="0" TheT="(.)" TheC="(.)"', omexml.ome_xml([image]).decode())
    assert listed == [("0", "0"), ("1", "0"), ("2", "0")]


def convert_with(site, *command):
    site.configure(convert={"output": site.output, "rules": [{"command": command}]})
    lsm(site.root / "a.lsm")
    site.scan()
    site.drain()


def test_a_converters_result_has_its_provenance_beside_it(site):
    convert_with(site, "cp", "{input}", "{output}")
    provenance = (site.output / "scope/a.lsm.ome.zarr.ingestd.json").read_text()
    assert site.value("SELECT sha256 FROM files") in provenance


def test_a_converter_that_writes_nothing_has_failed(site):
    convert_with(site, "true", "{input}", "{output}")
    assert (site.jobs(), site.alerts()) == ([("a.lsm", "failed")], ["job_failed"])
    assert "wrote nothing" in site.value("SELECT error FROM jobs")
