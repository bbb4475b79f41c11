"""What an acquisition is known by, and what its content is."""

import json
from datetime import timedelta

import pytest

from ingestd.samples import lsm_tiff, visor
from ingestd.samples.lsm import Lsm
from ingestd.samples.luxendo import Run, write_image
from ingestd.samples.pictures import noise
from tests.support.copies import acquire, mirror
from tests.support.site import TINY, lsm

ACQUISITIONS = "SELECT count(DISTINCT acquisition_id) FROM experiments"


@pytest.mark.parametrize(
    "name", ["info.json", "visor_raw_images/selected.json", "visor_recon_transforms/a.json"]
)
def test_a_samples_documents_and_transforms_are_content(site, name):
    visor.write_json((sample := acquire(site.root, "visor")) / "visor_recon_transforms/a.json", {})
    site.settle()
    (sample / name).write_text((sample / name).read_text() + " ")
    site.settle()
    assert site.sql("SELECT state, version FROM experiments") == [("ok", 2)]


@pytest.mark.parametrize(
    "other", [{"started": Lsm.started + timedelta(seconds=1)}, {"objective": "EC 10x/0.3"}, {"operator": "b"}]
)
def test_an_lsm_image_is_known_by_its_start_objective_and_user(site, other):
    for name, options in (("a", {}), ("b", {"notes": "else"}), ("c", other)):
        lsm(site.root / f"{name}.lsm", TINY, **{"started": Lsm.started} | options)
    site.scan()
    ids = dict(site.sql("SELECT path, acquisition_id FROM experiments"))
    assert ids["a.lsm"] == ids["b.lsm"] != ids["c.lsm"]


def test_a_tiff_of_1994_is_known_by_its_time(site):
    site.configure(roots=[{"name": "scope", "path": site.root, "tiff": True}])
    for seed, (name, time) in enumerate((("a", 790_000_000), ("b", 790_000_000), ("c", 790_000_001))):
        pixels, info = noise((1, 8, 8), "uint8", seed), lsm_tiff.info_block(1, 8, 8, time)
        lsm_tiff.write(site.root / f"{name}.tif", pixels, info)
    site.scan()
    ids = dict(site.sql("SELECT path, acquisition_id FROM experiments"))
    assert ids["a.tif"] == ids["b.tif"] != ids["c.tif"]


def test_two_luxendo_microscopes_that_start_at_one_moment_make_no_twins(site):
    made = Run(site.folder)
    for name, serial in (("a", "1"), ("b", "1"), ("c", "2")):
        (document := made.document(0))["processingInformation"]["acquisition"][0]["serial_number"] = serial
        write_image(site.root / f"{name}.lux.h5", made.pixels(0), document)
    site.scan()
    ids = dict(site.sql("SELECT path, acquisition_id FROM experiments"))
    assert ids["a.lux.h5"] == ids["b.lux.h5"] != ids["c.lux.h5"]


def test_two_visors_that_start_at_one_moment_make_no_twins(site):
    sample = visor.write_sample(site.root / "a.vsr", [noise((1, 1, 2, 8, 8))])
    document = mirror(sample, site.root, "b.vsr") / "visor_raw_images/slice_1_10x.zarr/zarr.json"
    document.write_text(document.read_text().replace("VISoR-1", "VISoR-2"))
    site.scan()
    assert site.value(ACQUISITIONS) == 2


def test_a_file_with_no_start_time_gets_its_acquisition_from_its_first_checksum(site, storage):
    path = lsm(site.root / "a.lsm", blocks={"scan": None})
    mirror(path, storage, "b.lsm", keep_times=False)
    site.scan()
    assert site.value(ACQUISITIONS) == 0
    site.run("scrub")
    assert (site.value(ACQUISITIONS), site.safe()) == (1, ["a.lsm"])


def test_luxendo_images_that_differ_only_in_their_image_id_are_no_twins(site):
    made = Run(site.folder)
    for name, image_id in (("a", "1"), ("b", "1"), ("c", "2")):
        (document := made.document(0))["processingInformation"]["image_id"] = image_id
        write_image(site.root / f"{name}.lux.h5", made.pixels(0), document)
    site.scan()
    ids = dict(site.sql("SELECT path, acquisition_id FROM experiments"))
    assert ids["a.lux.h5"] == ids["b.lux.h5"] != ids["c.lux.h5"]


def test_visor_images_that_differ_only_in_their_slice_are_no_twins(site):
    sample = visor.write_sample(site.folder / "a.vsr", [noise((1, 1, 2, 8, 8))])
    for name, index in (("a", 1), ("b", 1), ("c", 2)):
        path = mirror(sample, site.root, f"{name}.vsr") / "visor_raw_images/slice_1_10x.zarr/zarr.json"
        document = json.loads(path.read_text())
        document["attributes"]["visor"]["channels"][0]["slice_index"] = index
        visor.write_json(path, document)
    site.scan()
    ids = dict(site.sql("SELECT path, acquisition_id FROM experiments"))
    assert ids["a.vsr"] == ids["b.vsr"] != ids["c.vsr"]
