"""One message to each person, whatever the other recipients and the catalogue do."""

import resource
import threading
from datetime import UTC, datetime
from itertools import pairwise

import httpx
import pytest

from ingestd import config
from ingestd.alerts.messages import compose
from ingestd.alerts.recipients import each_of, recipients
from ingestd.catalogue.store import outbox
from ingestd.decide import roots
from tests.support.reading import cut
from tests.support.servers import Smtp, Webhook, free_port
from tests.support.site import lsm


def test_a_refused_address_repeats_nothing_for_the_others(site):
    with Smtp() as mail:
        site.configure(
            alerts={"urls": [mail.url.replace("manager@example.org", "left@example.org,manager@example.org")]}
        )
        cut(lsm(site.root / "a.lsm"), 0.5)
        for _ in range(3):
            site.scan()
        assert [message["To"] for message in mail.messages] == ["manager@example.org"]
        assert "failed  alerts.urls[0] (mailto, address 1)" in site.run("alerts", "test", code=1).out


@pytest.mark.parametrize("count", [1, 4, 40])
def test_a_digest_fits_the_service_and_says_what_it_leaves_out(site, count):
    for number in range(count):
        cut(lsm(site.root / f"embryo_{number}.lsm", (1, 1, 1, 16, 16)), 0.5)
    with Webhook(answer=lambda message: 200 if len(message["text"]) <= 1000 else 400) as chat:
        site.configure(alerts={"urls": [f"rocket://aaaa/bbbb@127.0.0.1:{chat.port}"]})
        site.scan()
    (text,) = (message["text"].replace("\\", "") for message in chat.messages)
    assert site.value("SELECT count(delivered_at) FROM alerts") == count
    assert ("What to do" in text, "more: ingestd sql" in text) == (True, count == 40)


def test_even_the_least_room_holds_a_whole_message(site):
    for number in range(9):
        cut(lsm(site.root / f"{number}.lsm", (1, 1, 1, 16, 16)), 0.5)
    site.scan()
    message = compose(
        site.catalogue.read(outbox.waiting, [outbox.Audience(1, None, (), ())], "nobody", 99), "", 140
    )
    assert (len(message.title + message.body) <= 140, "more: ingestd sql" in message.body) == (True, True)


@pytest.mark.parametrize(("query", "seconds"), [("", 60), ("?rto=2", 2)])
def test_a_slow_server_is_waited_for(query, seconds):
    (one,) = each_of(recipients(config.Config.checked({"alerts": {"urls": [f"json://127.0.0.1:1/{query}"]}})))
    assert one._apprise[0].socket_read_timeout == seconds


def test_a_recipient_that_does_not_answer_delays_no_other_and_gets_one_copy(site, webhook):
    answered = threading.Event()
    with Webhook(answer=lambda message: answered.wait(100) and 200) as slow:
        site.configure(alerts={"urls": [slow.url, webhook.url], "digest_seconds": 0.1})
        cut(lsm(site.root / "a.lsm"), 0.5)
        site.daemon()
        site.until(lambda: slow.messages)
        cut(lsm(site.root / "b.lsm"), 0.5)
        site.until(lambda: "b.lsm" in webhook.text)
        assert len(slow.messages) == 1
        answered.set()
        site.until(lambda: site.value("SELECT count(delivered_at) FROM alerts") == 2)
    assert slow.text.count("BROKEN: scope/a.lsm") == 1


def test_a_full_catalogue_is_told_without_it_and_fails_the_health_check(site, webhook):
    address = f"127.0.0.1:{free_port()}"
    site.configure(alerts={"urls": [webhook.url], "catalogue_seconds": 1}, web={"listen": address})
    daemon = site.daemon()
    site.until(lambda: site.value("SELECT scanned_at FROM roots"))

    def health():
        return httpx.get(f"http://{address}/healthz", trust_env=False).status_code

    unlimited = resource.prlimit(daemon.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(daemon.pid, resource.RLIMIT_FSIZE, (20_000, unlimited[1]))
    cut(lsm(site.root / "a.lsm"), 0.5)
    site.until(lambda: webhook.messages)
    assert (webhook.messages[0]["title"], health()) == ("ingestd: catalogue unavailable", 503)
    resource.prlimit(daemon.pid, resource.RLIMIT_FSIZE, unlimited)
    site.until(lambda: "BROKEN: scope/a.lsm" in webhook.text and health() == 200)


def test_a_digest_leaves_out_good_news_that_is_no_longer_true(site, webhook):
    path = lsm(site.root / "a.lsm")
    whole = path.read_bytes()
    for data in (whole[:9000], whole, whole[:9000]):
        path.write_bytes(data)
        site.scan()
    site.configure(alerts={"urls": [webhook.url]})
    site.scan()
    assert site.alerts() == ["broken", "repaired", "broken"]
    assert ("BROKEN" in webhook.text, "repaired" in webhook.text.lower()) == (True, False)


def told_of(site, scans):
    """For each scan's unreadable folders, whether it raised an alert."""
    site.scan()
    counts = [0]
    for blind in scans:
        root = site.catalogue.write(roots.scanned, 1, blind, datetime.now(UTC))
        counts.append(len(site.alerts()))
        assert len(root.unreadable or "") < 300
        assert site.run("status", "--json").json()["attention"] == (
            {"root partly unreadable": 1} if blind else {}
        )
    return [after > before for before, after in pairwise(counts)]


def test_each_folder_that_becomes_unreadable_is_news(site):
    scans = (["b/a: denied"], ["b/a: denied"], ["a: denied", "b/a: denied"], ["a: denied"], [])
    assert told_of(site, scans) == [True, False, True, False, False]


def test_so_is_one_more_among_many_and_not_one_less(site):
    many = [f"{number:03}: denied" for number in range(100)]
    scans = (many[:20], many[:21], many[:21], many, many[1:], many[90:])
    assert told_of(site, scans) == [True, True, False, True, False, False]


def test_an_edited_url_gets_all_that_still_waits_and_nothing_else(site, webhook):
    for name, url in (("told", webhook.url), ("waits", Webhook().url)):
        site.configure(alerts={"urls": [url]})
        cut(lsm(site.root / f"{name}.lsm"), 0.5)
        site.scan()
    site.configure(alerts={"urls": [f"{webhook.url}?rto=5"]})
    site.scan()
    assert [one["title"] for one in webhook.messages] == [
        f"ingestd: broken: scope/{name}.lsm" for name in ("told", "waits")
    ]
