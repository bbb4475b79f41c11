"""What an output says of its images, its instrument and its source."""

import hashlib
import json
import shutil
import subprocess

import pytest
import tifffile
import zarr

from ingestd.convert import omexml
from ingestd.formats.image import Image
from ingestd.formats.lens import Lens
from ingestd.model import Recording
from ingestd.samples.luxendo import Run, write_image
from ingestd.samples.pictures import noise
from tests.support.site import run
from tests.support.stores import described


def from_xml(text, **options):
    import ome_types  # which would cost each of pytest's workers a second

    return ome_types.from_xml(text, **options)


def shown(image):
    return [(one["label"], one["color"], one["active"]) for one in image.attrs["ome"]["omero"]["channels"]]


@pytest.mark.parametrize(
    ("name", "lens"),
    [
        ("Plan-Apochromat 63x/1.40 Oil DIC M27", (63, 1.4, "Oil")),
        ("C-Apochromat 40x/1.2 W Korr", (40, 1.2, "Water")),
        ("LD LCI Plan-Apochromat 25x/0,8 Imm Korr", (25, 0.8, "Multi")),
        ("EC Plan-Neofluar 2.5x/0.085", (2.5, 0.085, None)),
        ("10x", (10, None, None)),
        ("left", (None, None, None)),
    ],
)
def test_an_objectives_name(name, lens):
    assert Lens.named(name) == lens


def test_a_store_has_the_band_that_only_its_filters_name_gives(convert, samples, site):
    shutil.copy(samples / "lsm/line-scan.lsm", site.root)
    site.scan()
    exported = from_xml(site.run("export", "ome-xml").out).instruments[0]
    stored = described(convert(site.root / "line-scan.lsm")[0]).instruments[0]
    assert (stored.to_xml(), stored.filters[0].transmittance_range.cut_in) == (exported.to_xml(), 505)


def test_the_store_the_tiff_and_the_export_say_the_same(convert, samples, site):
    source = site.root / "a.lsm"
    shutil.copy(samples / "lsm/lsm710-3ch.lsm", source)
    site.scan()
    assert run("convert", source, site.folder / "a.ome.tif").code == 0
    with tifffile.TiffFile(site.folder / "a.ome.tif") as file:
        others = [
            from_xml(text, validate=True) for text in (file.ome_metadata, site.run("export", "ome-xml").out)
        ]
    ome = described(convert(source)[0])
    (instrument,), pixels = ome.instruments, ome.images[0].pixels
    for other in others:
        assert other.instruments[0].to_xml() == instrument.to_xml()
        for part in ("channels", "planes"):
            assert [one.to_xml() for one in getattr(other.images[0].pixels, part)] == [
                one.to_xml() for one in getattr(pixels, part)
            ]
    (objective,), dapi = instrument.objectives, pixels.channels[0]
    assert (objective.nominal_magnification, objective.lens_na) == (20, 0.8)
    assert [(laser.wavelength, laser.power) for laser in instrument.lasers] == [(405, None), (561, 15)]
    assert [detector.model for detector in instrument.detectors] == ["Pmt1", "Pmt2", "PmtD"]
    assert (dapi.fluor, dapi.light_source_settings.attenuation, dapi.detector_settings.gain) == (
        "DAPI",
        0.625,
        680,
    )
    assert [channel.name for channel in pixels.channels] == ["DAPI", "Alexa Fluor 546", "T PMT-T2"]
    assert pixels.channels[2].color.as_rgb_tuple() == (255, 255, 255)


def test_a_spectrum_opens_with_a_few_bands_coloured_by_wavelength(convert, samples):
    _, (image,) = convert(samples / "lsm/lsm880-spectral.lsm")
    on = [(name, colour) for name, colour, is_on in shown(image) if is_on]
    assert (len(shown(image)), on) == (28, [("463", "0059FF"), ("563", "D0FF00"), ("653", "FF0000")])


def test_luxendo_channels_take_the_users_names_and_a_lamp_is_white(convert, tmp_path):
    made = Run(tmp_path / "run", ("0", "1", "2"))
    for channel, name in enumerate(("H2B-GFP", "BF", None)):
        document = made.document(0, channel)
        document["processingInformation"] |= {"channel_description": name, "stack_description": "tail"}
        write_image(made.path(0, channel), noise(made.shape), document)
    store, (image,) = convert(made.folder)
    assert shown(image) == [("H2B-GFP", "00FF00", True), ("BF", "FFFFFF", True), ("2", "FF00FF", True)]
    ome = described(store)
    assert ome.images[0].name == "tail (stack 0 left)"
    (objective,), first = ome.instruments[0].objectives, ome.images[0].pixels.channels[0]
    assert (objective.nominal_magnification, objective.lens_na) == (16, 0.8)
    assert (first.light_source_settings.attenuation, ome.instruments[0].lasers[0].power) == (0.95, 50)
    assert ome.images[0].pixels.planes[0].exposure_time == 20


def test_a_store_records_its_sources_checksum_state_and_findings(convert, tmp_path):
    made = Run(tmp_path / "run").write(main=False)
    store, _ = convert(made.folder)
    source, manifest = (
        zarr.open_group(store, mode="r").attrs["ingestd"]["source"],
        store / "OME/source.sha256",
    )
    report = run("check", "--json", made.folder).json()[0]
    assert (source["state"], [one["code"] for one in source["findings"]]) == (
        report["state"],
        ["main_file_missing"],
    )
    assert "main_file_missing: there is no main file" in described(store).to_xml()
    assert source["sha256"] == hashlib.sha256(manifest.read_bytes()).hexdigest()
    checked = subprocess.run(
        ["sha256sum", "--check", manifest], cwd=made.folder, capture_output=True, check=True
    )
    assert checked.stdout.count(b": OK") == 6
    lone = json.loads((convert(made.path(0))[0] / "zarr.json").read_text())["attributes"]["ingestd"]["source"]
    assert lone["sha256"] == hashlib.sha256(made.path(0).read_bytes()).hexdigest()


def test_very_many_planes_are_listed_by_stack_and_names_stay_text():
    name = "<!--planes--> & \0"
    image = Image.outline(Recording("a", name, "{}", size_t=30, size_z=2000))._replace(times_s=range(30))
    (found,) = from_xml(omexml.ome_xml([image]), validate=True).images
    assert [(plane.the_z, plane.delta_t) for plane in found.pixels.planes] == [
        (0, time) for time in range(30)
    ]
    assert found.name == name.replace("\0", "\ufffd")
