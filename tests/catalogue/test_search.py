"""Finding experiments by what a microscopist would call them."""

import random
import shutil
import string
from datetime import timedelta

import pytest
from sqlalchemy import Engine, event

from ingestd.catalogue.read import queries, search
from ingestd.formats.lens import Lens
from ingestd.formats.luxendo import Luxendo
from ingestd.formats.particulars import band, tidy
from ingestd.model import Channel, Illumination, Recording
from ingestd.reports import methods
from ingestd.samples import visor
from ingestd.samples.lsm import Lsm
from ingestd.samples.luxendo import Run, write_image
from ingestd.samples.pictures import noise
from tests.support.copies import mirror
from tests.support.reading import cut
from tests.support.site import lsm


def luxendo(folder, serial="10047", stacks=("0",), times=(0, 1, 2), **options):
    made = Run(folder, ("1",), stacks, interval_s=1800, planned=len(times), **options)
    for time in times:
        for stack in range(len(stacks)):
            info = (document := made.document(time, 0, stack))["processingInformation"]
            info |= {
                "channel_description": "H2B-mCherry",
                "stack_description": "Schwänzchen",
                "repetition": 0,
            }
            info["acquisition"][0]["serial_number"] = serial
            write_image(made.path(time, 0, stack), noise(made.shape), document)
    made.write_main()
    return made


def found(site, *arguments):
    return [row["path"] for row in site.run("find", "--json", "--sort", "path", *arguments).json()]


@pytest.fixture
def facility(any_site, samples):
    for file in samples.glob("lsm/*.lsm"):
        shutil.copy(file, any_site.root)
    lsm(any_site.root / "Ärger/stack.lsm", notes="Fixed overnight, 100% ethanol", dyes=("Hoechst",))
    Lsm(noise((2, 1, 1, 1, 1, 8, 8)), tiles_um=[(0, 0, 0), (3, 0, 0)]).write(any_site.root / "mosaic.lsm")
    luxendo(any_site.root / "run", stacks=("0-x00-y00", "0-x01-y00"))
    visor.write_sample(any_site.root / "a.vsr", [noise((1, 1, 2, 8, 8))])
    any_site.configure(groups=[{"name": "Flies", "paths": ["scope/run"]}])
    any_site.scan()
    return any_site


@pytest.mark.parametrize("few", [3000, 1], ids=["by the index", "in one pass"])
def test_any_word_in_any_case(facility, monkeypatch, few):
    monkeypatch.setattr(search, "_FEW", few)
    wanted = {
        "dapi": ["lsm710-3ch.lsm"],
        "MCHERRY": ["run"],
        "561": ["lsm710-16bit.lsm", "lsm710-3ch.lsm", "lsm880-spectral.lsm"],
        "fluo-4a": ["line-scan.lsm"],
        "lp 505": ["line-scan.lsm"],
        "without DELAY": ["line-scan.lsm"],
        "hoechst": ["lsm880-spectral.lsm", "Ärger/stack.lsm"],
        "äRGER overnight": ["Ärger/stack.lsm"],
        "SCHWA\u0308NZ": ["run"],
        "0%": ["Ärger/stack.lsm"],
        "mouse": ["a.vsr"],
        "dapi mcherry": [],
        '"d_pi* OR (': [],
    }
    assert {words: sorted(found(facility, words)) for words in wanted} == wanted


def test_filters_and_what_a_result_shows(facility):
    flags = ("--z-stack", "--time-series", "--tiles", "--group=Flies")
    assert [sorted(found(facility, flag)) for flag in flags] == [
        ["a.vsr", "run", "Ärger/stack.lsm"],
        ["line-scan.lsm", "run"],
        ["mosaic.lsm", "run"],
        ["run"],
    ]
    (run,) = facility.run("find", "--json", "mcherry").json()
    assert (run["dimensions"], run["serial_number"], round(run["duration_s"])) == (
        "48 × 32 px, 4 z, 3 t, 2 p",
        "10047",
        3636,
    )
    for column in search.ORDERS:
        assert len(found(facility, "--sort", f"-{column}")) == 8
    assert found(facility, "--sort", "-acquired", "--limit", "2") == ["a.vsr", "Ärger/stack.lsm"]
    assert "H2B-mCherry" in facility.run("show", "run").out


def test_numbers_and_particulars(facility):
    lit = "SELECT count(*) FROM illuminations WHERE in_use AND wavelength_nm IN (405, 488, 489, 561, 633)"
    assert facility.value(lit) == facility.value("SELECT count(*) FROM illuminations WHERE in_use")
    columns = "magnification, numerical_aperture, immersion, zoom, description"
    assert facility.sql(f"SELECT {columns} FROM recordings WHERE path = 'lsm710-16bit.lsm'") == [
        (40, 1.3, "oil", 0.6, None)
    ]
    assert facility.sql("SELECT emission_min_nm, emission_max_nm FROM channels WHERE filter = 'LP 505'") == [
        (505, None)
    ]
    assert facility.sql(
        "SELECT DISTINCT position_name, repetition FROM recordings WHERE time_point = '1'"
    ) == [("Schwänzchen", 0)]


def test_tidying_and_bands():
    values = (488.00000000000006, 0.6499999761581421, 36.575399999999995, 1234567.0, 1e300, -0.0)
    assert list(map(tidy, values)) == [488, 0.65, 36.5754, 1234567, 1e300, 0]
    names = (
        "BP 505-530 IR",
        "BP525/50",
        "LP 560",
        "KP 685",
        "BP 420-480 + LP 505",
        "BP 495-525+570-620",
        "Plate",
    )
    assert list(map(band, names)) == [(505, 530), (500, 550), (560, None), (None, 685), *[(None, None)] * 3]


def test_twins_show_as_one_and_the_words_follow_a_move_and_growth(any_site):
    site = any_site
    source = lsm(site.root / "before.lsm", dyes=("DAPI",))
    copy = mirror(source, site.add_root("nas", storage=True))
    made = Run(site.root / "run", ("green",)).write([0])
    site.scan()
    assert [len(found(site, "dapi", *flags)) for flags in ((), ("--every-copy",))] == [1, 2]
    copy.rename(copy.with_name("after.lsm"))
    cut(source, 0.5)
    Run(made.folder, ("green", "scarlet")).write([0, 1])
    site.scan()
    (row,) = site.run("find", "--json", "dapi").json()
    assert (row["path"], [(twin["path"], twin["state"]) for twin in row["twins"]]) == (
        "after.lsm",
        [("before.lsm", "broken")],
    )
    assert [found(site, word, "--every-copy") for word in ("before", "after", "scarlet")] == [
        ["before.lsm"],
        ["after.lsm"],
        ["run"],
    ]
    assert found(site, "--time-series") == ["run"]


def test_two_microscopes_of_one_model_are_two_and_twins_count_once(any_site):
    site = any_site
    mirror(luxendo(site.root / "a").folder, site.add_root("nas", storage=True))
    luxendo(site.root / "b", "10112", started=Run.started + timedelta(days=1), times=(0,))
    site.scan()
    assert site.sql("SELECT serial_number, experiments FROM instrument_use ORDER BY 1") == [
        ("10047", 1),
        ("10112", 1),
    ]
    assert site.sql("SELECT serial_number, count(*) FROM laser_history GROUP BY 1 ORDER BY 1") == [
        ("10047", 3),
        ("10112", 1),
    ]
    rows = [line.split(",") for line in site.run("export", "usage").out.splitlines()[1:]]
    assert [(row[0], row[2], row[5], round(float(row[6]), 2)) for row in rows] == [
        ("2024-05", "10047", "1", 1.01),
        ("2024-05", "10112", "1", 0),
    ]


def test_a_leftover_or_an_empty_file_is_no_use_of_an_instrument(any_site):
    lsm(any_site.root / "a.lsm")
    (any_site.root / "b.lsm.part").write_bytes(b"II")
    (any_site.root / "c.lsm").touch()
    assert len(any_site.scan()) == 3
    assert any_site.column("SELECT acquisitions FROM usage") == [1]
    assert any_site.column("SELECT experiments FROM instrument_use") == [1]


def test_a_roots_serial_number_tells_confocals_apart_in_all_their_copies(any_site):
    site, nas = any_site, any_site.add_root("nas", storage=True)
    for room in ("east", "west"):
        mirror(lsm(site.add_root(room, serial_number=room.upper()) / f"{room}.lsm", lines_nm=(488,)), nas)
    luxendo(site.folder / "east/run", times=(0,))
    site.scan()
    for view in ("usage", "instrument_use", "laser_history", "overview"):
        serials = site.column(f"SELECT DISTINCT serial_number FROM {view} ORDER BY 1")
        assert serials == ["10047", "EAST", "WEST"], view


@pytest.mark.parametrize("few", [3000, 0], ids=["from the first rows", "from all groups"])
def test_pages_show_each_acquisition_once_where_its_first_copy_stands(any_site, monkeypatch, few):
    monkeypatch.setattr(search, "_FEW", few)
    for name, copies in {"a": 20, "b": 0, "c": 2, "d": 1, "e": 0}.items():
        source = lsm(any_site.root / f"{name}.lsm", (1, 1, 1, 8, 8))
        for number in range(copies):
            shutil.copy2(source, any_site.root / f"{name}{number}.lsm")
    shutil.copy2(any_site.root / "b.lsm", any_site.root / "z.lsm")
    any_site.scan()
    for sort, wanted in {
        "path": "abcde",
        "-path": "bedca",
        "acquired": "abcde",
        "-acquired": "edcba",
    }.items():
        arrangement = search.Arrangement(sort, twins_as_one=True, page_size=2)
        pages = [search.search(any_site.catalogue, search.Filter(), n, arrangement) for n in (1, 2, 3, 4)]
        assert {page["total"] for page in pages} == {5}
        shown = "".join(row["path"][0] for page in pages for row in page["experiments"])
        assert shown.replace("z", "b") == wanted


def test_very_long_paths(any_site):
    site, letters = any_site, random.Random(0)
    deep = "/".join("".join(letters.choices(string.ascii_letters, k=200)) for _ in range(15))
    cut(lsm(site.root / deep / "cut.lsm"), 0.5)
    made = Run(site.root / "run").write([0])
    write_image(made.folder / "processed" / deep / "a.lux.h5", noise(made.shape), made.document(0))
    mirror(made.folder, site.add_root("nas", storage=True))
    site.settle()
    assert (site.states()[f"{deep}/cut.lsm"], site.safe_by_view()) == ("broken", ["run"])
    assert found(site, deep[-20:], "cut") == [f"{deep}/cut.lsm"]


def test_the_methods_paragraph_states_only_what_the_file_does(facility):
    def said(path):
        return facility.run("export", "methods", path).out.strip()

    assert said("lsm710-16bit.lsm") == (
        "Images were acquired on the LSM 710, Axio Imager with the objective EC Plan-Neofluar 40x/1.30 Oil "
        "DIC M27 (40×, NA 1.3, oil immersion) at zoom 0.6. Channel ChS1 (Alexa Fluor 568) was illuminated at "
        "561 nm (5%) and detected at 572–630 nm, with a pinhole of 38.5 µm. Images had 512 × 512 pixels of "
        "0.692 × 0.692 µm."
    )
    line, spectrum, run = map(said, ("line-scan.lsm", "lsm880-spectral.lsm", "run"))
    assert line.startswith("Images were acquired with the objective") and "above 505 nm (LP 505)" in line
    assert "2,000 lines were recorded over 6.02 s, at intervals of 1.93 ms to 68.6 ms" in line
    assert "A spectrum of 28 bands" in spectrum
    assert "(serial number 10047)" in run and run.endswith(
        "3 time points were recorded over 60.6 min, every 30.3 min."
    )


def test_the_methods_claim_no_time_point_that_was_not_taken(site):
    made = Run(site.root / "run", ("0", "1"), interval_s=600).write(range(4), main=False)
    for time in (2, 3):
        made.path(time, 0).unlink()
    site.scan()
    said = site.run("export", "methods", "run").out
    assert "4 time points were recorded" in said and "Some views or channels have fewer." in said
    aborted = Recording("a.lsm", "a", "{}", size_x=8, size_y=8, size_t=10, time_stamps=[0, 1, 2])
    assert methods.paragraph([aborted], []) == "Images had 8 × 8 pixels."


def test_the_methods_write_large_numbers_out():
    wide = Channel(0, "Ch1", pinhole_um=1000.0)
    item = Recording(
        "a.lsm", "a", "{}", channels=[wide], illuminations=[Illumination(0, "", 488, True, None, 1200)]
    )
    assert "488 nm (1200 mW), with a pinhole of 1000 µm" in methods.paragraph([item], [])


def test_what_has_no_profile_yet_is_found_by_its_path(any_site):
    lsm(any_site.root / "Wing disc.lsm")
    any_site.scan()
    any_site.sql("DELETE FROM profiles")
    assert [found(any_site, words) for words in ("DISC wing", "leg")] == [["Wing disc.lsm"], []]


def test_a_role_that_may_not_create_the_text_index_can_still_search(postgres_site, postgres):
    import psycopg

    site, url = postgres_site, postgres.new_database()
    with psycopg.connect(url.replace("+psycopg", ""), autocommit=True) as admin:
        admin.execute("CREATE ROLE modest LOGIN; GRANT CREATE ON SCHEMA public TO modest")
        lsm(site.root / "a.lsm", dyes=("DAPI",))
        site.run("scan", "--db", modest := url.replace("postgres@", "modest@"))
        assert admin.execute("SELECT 1 FROM pg_extension WHERE extname = 'pg_trgm'").fetchall() == []
    assert found(site, "dapi", "--db", modest) == ["a.lsm"]


@pytest.mark.no_catalogue
def test_a_sqlite_that_lacks_the_text_index_can_still_search(site):
    def without_fts5(_connection, _cursor, statement, parameters, *_):
        return statement.replace("USING fts5", "USING absent"), parameters

    event.listen(Engine, "before_cursor_execute", without_fts5, retval=True)
    try:
        source = lsm(site.root / "a.lsm", dyes=("DAPI",))
        site.scan()
    finally:
        event.remove(Engine, "before_cursor_execute", without_fts5)
    source.rename(site.root / "b.lsm")
    site.scan()
    assert site.sql("SELECT name FROM sqlite_master WHERE name LIKE 'profile\\_%' ESCAPE '\\'") == []
    assert found(site, "dapi") == ["b.lsm"]


def test_a_users_masks_are_no_time_points(any_site):
    made = Run(any_site.root / "run").write()
    write_image(made.folder / "analysis/mask_20240601.lux.h5", made.pixels(0), None)
    any_site.scan()
    assert any_site.sql("SELECT size_t, size_c FROM profiles") == [(3, 2)]


def test_the_methods_name_each_selected_setup_and_no_other(any_site, monkeypatch):
    monkeypatch.setattr(queries, "PAGE", 3)
    frames = noise((1, 3, 2, 8, 8))
    sample = visor.write_sample(any_site.root / "a.vsr", [frames[:, :1]] * 3 + [frames[:, :2]])
    visor.write_image(sample / "visor_raw_images/slice_1_10x_1.zarr", frames)
    any_site.scan()
    said = any_site.run("export", "methods", "a.vsr").out
    assert ("Channel 561" in said, "Channel 640" in said) == (True, False)


def test_an_objective_keeps_its_own_magnification_and_medium():
    lens = {"name": "left", "properties": {"magnification": 10}}
    acquisition = {"objective": "left", "detection": {"magnification": 20}}
    metadata = {"processingInformation": {"acquisition": [acquisition]}, "metaData": {"objectives": [lens]}}
    assert Luxendo.particulars(Recording("a", "a", "{}"), metadata).magnification == 10
    assert Lens.named("W Plan-Apochromat 20x/1.0 DIC") == (20, 1, "Water")
