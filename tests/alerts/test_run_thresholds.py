"""The figures that the docs give for a growing run, from either side."""

import pytest

from ingestd.catalogue.read import live_runs
from ingestd.model import Disk
from ingestd.samples.luxendo import Run
from tests.support.lapses import HOUR, Follower

GB = 10**9


@pytest.fixture
def follower(site, monkeypatch):
    return Follower(site, monkeypatch)


def shown(follower):
    return [run["path"] for run in follower.site.catalogue.read(live_runs.live, follower.now)]


def test_a_stalled_run_stays_on_the_page_for_a_day(follower):
    follower.follow(follower.lapse(), range(4))
    assert follower.wait(2.1 * HOUR) == ["stalled"]
    follower.wait(23.5 * HOUR)
    assert shown(follower) == ["run"]
    follower.wait(HOUR)
    assert shown(follower) == []


def test_a_run_leaves_the_page_when_its_plan_is_fulfilled(follower):
    follower.follow(made := follower.lapse(planned=4), range(3))
    assert shown(follower) == ["run"]
    follower.follow(made, [3])
    assert shown(follower) == []


@pytest.mark.parametrize(
    ("free", "total", "alerts"),
    [(49, 1000, ["disk"]), (51, 1000, []), (99, 10_000, ["disk"]), (101, 10_000, [])],
)
def test_a_disk_is_nearly_full_under_both_5_percent_and_100_gb(follower, free, total, alerts):
    assert follower.follow(follower.lapse(), range(2), disk=Disk(free * GB, total * GB)) == alerts


@pytest.mark.parametrize(("behind", "alerts"), [(17, ["stalled"]), (19, [])])
def test_stamps_may_lag_by_15_hours_and_three_intervals(follower, behind, alerts):
    follower.follow(follower.lapse(age=behind * HOUR), range(4))
    assert follower.wait(4 * HOUR) == alerts


def test_the_page_shows_the_12_newest_live_runs(follower):
    names = [f"run {number}" for number in range(13)]
    for name in names:
        Run(follower.site.root / name, ("0",), (name,)).write_time_point(0)
        follower.look(name)
    follower.site.sql("UPDATE runs SET live_until = '2999-01-01 00:00:00'")
    assert shown(follower) == names[:0:-1]
