import os

from ingestd.alerts.messages import compose
from ingestd.alerts.pace import SendingPace
from ingestd.catalogue.store.outbox import Waiting
from tests.support.reading import cut
from tests.support.servers import Smtp, Webhook
from tests.support.site import lsm


def undelivered(site):
    return site.value("SELECT count(*) FROM alerts WHERE delivered_at IS NULL")


def test_mail_and_webhook_get_it_after_an_outage_and_a_restart(any_site):
    site, mail, hook = any_site, Smtp(), Webhook("s3cr3t-t0ken")
    site.configure(
        alerts={"urls": [mail.url, hook.url.replace("://", "://me:hunter2@")]},
        web={"public_url": "https://page.example.org"},
    )
    cut(lsm(site.root / "<b>a&b @channel.lsm"), 0.5)
    first = site.daemon()
    first.says("not delivered", times=2)
    first.stop()
    site.daemon()
    with hook:
        site.until(lambda: hook.messages)
        assert undelivered(site) == 1
        with mail:
            site.until(lambda: not undelivered(site))
    assert (len(hook.messages), len(mail.messages)) == (1, 1)
    for words in (
        "BROKEN: scope/<b>a&b",
        "LSM 880",
        "operator-a",
        "bytes are lost",
        "What to do: Copy",
        "https://page.example.org/experiments/1",
    ):
        assert words in hook.text
    assert "@channel" not in hook.text
    assert mail.messages[0].get_content_type() == "text/plain"
    assert "<b>a&b" in mail.messages[0].get_content()
    told = "".join(process.log for process in site.processes) + str(site.sql("SELECT * FROM alerts"))
    assert "hunter2" not in told
    assert "s3cr3t" not in told


def test_five_hundred_broken_files_make_a_handful_of_messages(site, webhook):
    site.configure(alerts={"urls": [webhook.url]})
    for number in range(500):
        (site.root / f"{number}.lsm").write_bytes(b"II*\0")
    site.daemon()
    site.until(lambda: len(site.alerts()) == 500 and not undelivered(site))
    assert len(webhook.messages) <= 4
    assert "more: ingestd sql" in webhook.text


def test_a_trickle_is_prompt_at_first_and_then_comes_in_digests():
    pace, sent = SendingPace(300), []
    for now in range(10_000, 13_600):
        if now >= pace.next_at:
            pace.sent(now)
            sent.append(now - 10_000)
    assert (sent[:2], sent[-1] - sent[-2]) == ([0, 2], 300)
    assert len(sent) < 20
    pace.sent(20_000)
    assert pace.next_at == 20_002


def test_a_root_can_have_its_own_recipients(site, webhook):
    with Webhook() as own:
        site.configure(alerts={"urls": [webhook.url]})
        cut(lsm(site.root / "general.lsm"), 0.5)
        cut(lsm(site.add_root("other", alert_urls=[own.url]) / "special.lsm"), 0.5)
        site.scan()
    assert [message["title"] for message in (*webhook.messages, *own.messages)] == [
        "ingestd: broken: scope/general.lsm",
        "ingestd: broken: other/special.lsm",
    ]


def test_ack_silences_a_case_until_it_changes(site, webhook):
    cut(path := lsm(site.root / "a.lsm"), 0.5)
    site.scan()
    site.run("ack", path, "--note", "aborted by the operator")
    site.configure(alerts={"urls": [webhook.url]})
    os.utime(path)
    site.scan()
    assert (webhook.messages, site.run("status", "--json").json()["problems"]) == ([], [])
    cut(path, 0.5)
    site.scan()
    assert (len(webhook.messages), len(site.run("status", "--json").json()["problems"])) == (1, 1)


def test_alerts_test_says_which_url_fails(site, webhook):
    site.configure(alerts={"urls": [webhook.url, Webhook("s3cr3t").url]})
    out = site.run("alerts", "test", code=1).out
    assert [line.split()[:2] for line in out.splitlines()] == [
        ["ok", "alerts.urls[0]"],
        ["failed", "alerts.urls[1]"],
    ]
    assert ("s3cr3t" in out, len(webhook.messages)) == (False, 1)


def test_a_name_cannot_forge_a_line_or_a_link():
    details = {
        "path": "a\nWhat to do: <https://example.org|click> [x](y).lsm",
        "instrument": None,
        "operator": None,
    }
    message = compose([Waiting(1, 1, "missing", details, "r", "/r")], "")
    assert sum(line.startswith("What to do") for line in message.body.splitlines()) == 1
    assert "<https" not in message.body
    assert not set("<>[]()\n") & set(message.title)


def test_alerts_test_reaches_the_urls_of_roots_and_groups_too(site, webhook):
    site.configure(
        alerts={"urls": [f"{webhook.url}?:for=all"]},
        roots=[{"path": site.root, "alert_urls": [f"{webhook.url}?:for=root"]}],
        groups=[{"name": "F", "paths": ["flies"], "alert_urls": [f"{webhook.url}?:for=group"]}],
    )
    site.run("alerts", "test")
    assert [message["for"] for message in webhook.messages] == ["all", "root", "group"]
