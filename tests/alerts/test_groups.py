"""Who hears of what, and the daily summary."""

import shutil
from datetime import UTC, datetime

import pytest

from ingestd import config
from ingestd.alerts.summary import SummaryPoster, last_due
from ingestd.catalogue.read import summaries
from tests.support.reading import cut
from tests.support.servers import Webhook
from tests.support.site import lsm


def test_groups_match_paths_or_operators_and_follow_the_config(any_site):
    site = any_site
    for path, operator in (("Flies/2026/a.lsm", "x"), ("b.lsm", "Fish-Lab"), ("flies-not/c.lsm", "y")):
        lsm(site.root / path, operator=operator)
    site.scan()

    def groups(*listed):
        site.configure(groups=list(listed))
        site.scan()
        return dict(site.sql("SELECT path, group_name FROM experiments WHERE group_name IS NOT NULL"))

    flies, fish = {"name": "Flies", "paths": ["flies"]}, {"name": "Fish", "operators": ["fish-lab"]}
    assert groups(flies, fish) == {"Flies/2026/a.lsm": "Flies", "b.lsm": "Fish"}
    (site.root / "b.lsm").rename(site.root / "Flies/b.lsm")
    assert groups(flies, fish) == {"Flies/2026/a.lsm": "Flies", "Flies/b.lsm": "Flies"}
    assert groups({"name": "C", "paths": ["scope/*/c.*"]}) == {"flies-not/c.lsm": "C"}
    for pasted in (f"{site.root}/flies-not/", "scope\\flies-not"):
        assert groups({"name": pasted, "paths": [pasted]}) == {"flies-not/c.lsm": pasted}
    assert groups() == {}


def test_a_group_hears_of_its_own_data_and_the_manager_of_all(any_site, webhook):
    with Webhook() as own:
        any_site.configure(
            alerts={"urls": [webhook.url]},
            groups=[{"name": "F", "paths": ["flies"], "alert_urls": [own.url]}],
        )
        for name in ("flies/a.lsm", "fish/b.lsm"):
            cut(lsm(any_site.root / name), 0.5)
        any_site.scan()
        any_site.scan()
    assert [message["title"] for message in (*own.messages, *webhook.messages)] == [
        "ingestd: broken: scope/flies/a.lsm",
        "ingestd: 2 alerts: 2 broken",
    ]
    assert any_site.value("SELECT count(delivered_at) FROM alerts") == 2


def test_the_summary_comes_once_a_day_and_takes_what_went_missing(any_site, webhook):
    site = any_site
    site.configure(
        roots=[{"name": "scope", "path": site.root, "missing": "summary"}],
        alerts={"summary_at": "00:00", "urls": [webhook.url]},
    )
    shutil.copy2(lsm(site.root / "kept.lsm"), site.add_root("nas", storage=True))
    lost = lsm(site.root / "lost.lsm")
    site.settle()
    lost.unlink()
    site.scan()
    assert (site.alerts(), webhook.messages) == (["missing"], [])
    daemon = site.daemon()
    site.until(lambda: site.value("SELECT count(delivered_at) FROM alerts") == 2)
    daemon.stop()
    assert webhook.messages[0]["title"] == "ingestd: daily summary"
    for words in (
        "Arrived: 2 (",
        "Can be wiped: 1 (",
        "Still wrong: 1.",
        "missing: lost.lsm",
        "SUMMARY: nas",
    ):
        assert words in webhook.text


@pytest.mark.parametrize(("hour", "day"), [(7, 9), (8, 10)])
def test_when_a_summary_was_last_due(hour, day):
    assert last_due("7:30", datetime(2030, 3, 10, hour, tzinfo=UTC)) == datetime(
        2030, 3, day, 7, 30, tzinfo=UTC
    )


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"roots": [{"path": "/a", "missing": "summary"}]}, "set alerts.summary_at"),
        ({"groups": [{"name": "a"}]}, "matches nothing"),
        ({"alerts": {"summary_at": "25:00"}}, "a time of day"),
    ],
)
def test_settings_that_would_lose_word_are_refused(settings, words):
    with pytest.raises(config.ConfigError, match=words):
        config.Config.checked(settings)


def test_a_root_that_was_always_empty_is_named(site):
    site.daemon().says("the root is empty")
    assert "scope: has held no experiment" in site.run("status").out
    lsm(site.root / "a.lsm")
    site.until_states({"a.lsm": "ok"})
    assert "no experiment" not in site.run("status").out


def summary(site):
    site.catalogue.write(summaries.post, [1], datetime.now(UTC))
    site.scan()


def test_the_first_group_that_matches_counts(site):
    lsm(site.root / "flies/a.lsm", operator="ann")
    groups = [{"name": "by path", "paths": ["flies"]}, {"name": "by operator", "operators": ["ann"]}]
    for listed in (groups, groups[::-1]):
        site.configure(groups=listed)
        site.scan()
        assert site.value("SELECT group_name FROM experiments") == listed[0]["name"]


def test_a_group_gets_no_summary_and_a_roots_own_recipients_do(site, webhook):
    lsm(site.root / "flies/a.lsm")
    with Webhook() as group:
        site.configure(
            roots=[{"name": "scope", "path": site.root, "alert_urls": [webhook.url]}],
            groups=[{"name": "F", "paths": ["flies"], "alert_urls": [group.url]}],
        )
        site.scan()
        summary(site)
    assert ([one["title"] for one in webhook.messages], group.messages) == (["ingestd: daily summary"], [])


def test_a_summary_names_the_ten_newest_problems(site, webhook):
    for names in ("a", "bcdefghijk"):
        for name in names:
            cut(lsm(site.root / f"{name}.lsm", (1, 1, 1, 16, 16)), 0.5)
        site.scan()
    site.configure(alerts={"urls": [webhook.url]})
    site.scan()
    summary(site)
    body = webhook.messages[-1]["message"]
    assert ("Still wrong: 11" in body, body.count(".lsm, since"), "a.lsm" in body) == (True, 10, False)


def test_a_summary_counts_what_is_missing_until_it_is_acknowledged(site, webhook):
    site.configure(
        roots=[{"name": "scope", "path": site.root, "missing": "summary"}],
        alerts={"summary_at": "00:00", "urls": [webhook.url]},
    )
    lost, _ = lsm(site.root / "lost.lsm"), lsm(site.root / "stays.lsm")
    site.scan()
    lost.unlink()
    site.scan()
    summary(site)
    summary(site)
    site.run("ack", "lost.lsm")
    summary(site)
    assert ["lost.lsm" in one["message"] for one in webhook.messages] == [True, True, False]


def test_a_restart_sends_no_second_summary_that_day(site):
    site.scan()
    for _ in range(2):
        SummaryPoster(site.catalogue, [1], "00:00").step()
    assert site.alerts() == ["summary"]
