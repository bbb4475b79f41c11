"""Where a command takes its settings from."""

from datetime import datetime, timedelta

from ingestd.samples.lsm import Lsm
from tests.support.site import TINY, Site, lsm, run


def test_the_option_wins_over_the_environment_and_db_over_both(site, monkeypatch):
    def paths(*options):
        return [row["path"] for row in run("find", "--json", *options).json()]

    with Site(site.folder / "other") as other:
        for one, name in ((site, "ours.lsm"), (other, "theirs.lsm")):
            lsm(one.root / name)
            one.scan()
        monkeypatch.setenv("INGESTD_CONFIG", str(site.config))
        assert paths() == ["ours.lsm"]
        assert paths("--config", other.config) == ["theirs.lsm"]
        assert paths("--config", other.config, "--db", site.url) == ["ours.lsm"]


def test_with_no_option_the_systems_config_counts(site, monkeypatch):
    monkeypatch.setattr("ingestd.config.SYSTEM_CONFIG", site.config)
    lsm(site.root / "a.lsm")
    assert (run("scan").code, site.states()) == (0, {"a.lsm": "ok"})


def test_a_systems_config_that_is_closed_to_the_user_is_not_passed_over_in_silence(site, monkeypatch):
    monkeypatch.setattr("ingestd.config.SYSTEM_CONFIG", site.config)
    assert run("find", "--db", site.url).err == ""
    monkeypatch.setattr("os.access", lambda path, mode: path != site.config)  # root may read anything
    ran = run("find", "--db", site.url)
    assert (ran.code, f"may not read {site.config}" in ran.err) == (0, True)


def test_check_reads_only_a_named_config_and_takes_its_roots_time_zone(site, monkeypatch):
    def acquired_at(*options):
        return run("check", path, "--json", *options).json()[0]["recordings"][0]["acquired_at"]

    path = lsm(site.root / "a.lsm", started=Lsm.started)
    site.configure(roots=[{"path": site.root, "timezone": "Asia/Tokyo"}])
    monkeypatch.setattr("ingestd.config.SYSTEM_CONFIG", site.config)
    unnamed, named = map(datetime.fromisoformat, (acquired_at(), acquired_at("--config", site.config)))
    assert unnamed - named == timedelta(hours=9)


def test_output_on_the_command_line_wins(site):
    site.configure(convert={"output": site.output})
    assert (
        f"output     {site.folder}/else\n"
        in site.run("config", "check", "--output", site.folder / "else").out
    )


def test_convert_reads_only_a_named_config_and_takes_its_roots_time_zone(site, monkeypatch):
    path = lsm(site.root / "a.lsm", TINY, started=datetime.fromisoformat("2024-05-17T09:00"))
    site.configure(roots=[{"path": site.root, "timezone": "Asia/Tokyo"}])
    monkeypatch.setattr("ingestd.config.SYSTEM_CONFIG", site.config)
    for hour, options in (("09", ()), ("00", ("--config", site.config))):
        assert run("convert", path, store := site.folder / f"{hour}.ome.zarr", *options).code == 0
        assert f"AcquisitionDate>2024-05-17T{hour}:00:00" in (store / "OME/METADATA.ome.xml").read_text()
