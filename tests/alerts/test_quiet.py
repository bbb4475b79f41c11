"""What nobody needs to hear."""

from datetime import UTC, datetime, timedelta

import pytest

from ingestd import config
from ingestd.catalogue.store.roots import Claimed
from ingestd.ingest.recorder import RootRecorder
from ingestd.samples import visor
from ingestd.samples.luxendo import Run
from ingestd.samples.pictures import noise
from ingestd.watch.health import glance
from ingestd.watch.stamps import Stamps
from tests.support.site import lsm


class Pc:
    """A root that comes and goes, as a daemon would see it."""

    def __init__(self, site, **settings):
        site.configure(
            alerts={"offline_seconds": 300}, roots=[{"name": "scope", "path": site.root, **settings}]
        )
        site.scan()
        loaded = config.load(site.config)
        self.site, self.recorder = site, RootRecorder(site.catalogue, Claimed(1, loaded.roots[0]), loaded)

    def probe(self):
        self.recorder.problem(glance(self.site.root).sight, "poll")

    def is_off_for(self, **time):
        away = self.site.root.rename(self.site.folder / "away")
        self.probe()
        self.site.sql(f"UPDATE roots SET offline_since = '{datetime.now(UTC) - timedelta(**time):%F %T}'")
        self.probe()
        self.probe()
        away.rename(self.site.root)
        self.probe()
        return self.site.alerts()


def test_an_absence_alerts_after_the_delay_and_the_first_names_the_key(any_site, webhook):
    lsm(any_site.root / "a.lsm")
    pc = Pc(any_site)
    assert pc.is_off_for(minutes=4) == []
    assert pc.is_off_for(minutes=6) == ["offline", "online"]
    assert pc.is_off_for(minutes=6) == ["offline", "online"] * 2
    any_site.configure(alerts={"urls": [webhook.url]})
    any_site.scan()
    assert webhook.text.count("sleeps = true") == 1


def test_a_pc_that_sleeps_has_a_long_weekend(site):
    lsm(site.root / "a.lsm")
    pc = Pc(site, sleeps=True)
    assert pc.is_off_for(days=3.9) == []
    assert pc.is_off_for(days=4.1) == ["offline", "online"]


@pytest.mark.parametrize(("planned", "alerts"), [(96, ["offline", "online"]), (2, [])])
def test_but_not_in_the_middle_of_a_run(site, planned, alerts):
    Run(site.root / "run", interval_s=1800, planned=planned, started=datetime.now(UTC)).write([0, 1])
    assert Pc(site, sleeps=True).is_off_for(minutes=6) == alerts


@pytest.mark.parametrize(("days", "alerts"), [(0, ["offline", "online"]), (30, [])], ids=["live", "a copy"])
def test_nor_between_two_slices_of_a_sample(site, days, alerts):
    created = (datetime.now(UTC) - timedelta(days)).isoformat()
    sample = visor.write_sample(site.root / "a.vsr", [noise((1, 1, 16, 32, 32))], created=created)
    pc = Pc(site, sleeps=True)
    visor.write_image(
        sample / "visor_raw_images/slice_2_10x.zarr", noise((1, 1, 16, 32, 32)), created=created
    )
    assert site.scan() == {"a.vsr": "ok"}
    assert pc.is_off_for(minutes=6) == alerts


def test_an_absent_root_is_probed_ever_less_often(site):
    lsm(site.root / "a.lsm")
    scanner = Pc(site, mode="poll").recorder.scanner(Stamps(), lambda report: None)
    away = site.root.rename(site.folder / "away")
    assert [scanner.step() for _ in range(7)] == [2, 4, 8, 16, 32, 60, 60]
    away.rename(site.root)
    assert scanner.step() <= 2
