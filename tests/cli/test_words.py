"""What people read is true today, and the same wherever they read it."""

import re
from datetime import UTC, datetime

import pytest

from ingestd.catalogue.read import summaries
from tests.support.copies import acquire, mirror, remove, rot
from tests.support.lapses import HOUR, Follower
from tests.support.pages import page
from tests.support.reading import cut
from tests.support.servers import Webhook
from tests.support.site import lsm


@pytest.fixture
def wiped(any_site):
    """`a.lsm` has been wiped from the PC on our word. This is its copy on storage."""
    site, storage = any_site, any_site.add_root("nas", storage=True)
    copy, _ = (mirror(lsm(site.root / name), storage) for name in ("a.lsm", "b.lsm"))
    site.settle()
    (site.root / "a.lsm").unlink()
    site.scan()
    return copy


def test_a_wiped_original_is_called_wiped_and_is_not_counted_as_a_copy(any_site, wiped):
    site = any_site
    with page(site) as client:
        texts = [client.get(path).text for path in ("/", "/experiments?twins=each", "/experiments/1")]
    texts += [
        site.run(*words).out for words in (["status"], ["show", "scope/a.lsm"], ["find", "--every-copy"])
    ]
    assert all("wiped" in text for text in texts)
    assert not re.search(r"\b1\W+(missing|acknowledged)|badge missing|missing:", "".join(texts))
    assert ["2 copies" in site.run("find", name).out for name in ("a.lsm", "b.lsm")] == [False, True]
    stored = site.run("show", "scope/a.lsm", "--json").json()
    assert (stored["state"], stored["whole_copy"]) == ("missing", str(wiped))


def test_a_copy_that_has_gone_since_is_not_promised_and_its_note_is_shown(any_site, wiped):
    wiped.unlink()
    any_site.scan()
    any_site.run("ack", "nas/a.lsm", "--note", "on tape T-17")
    shown = any_site.run("show", "scope/a.lsm").out.partition("History")[0]
    assert ("whole copy" in shown, "on tape T-17" in shown) == (False, True)


def test_the_loss_of_the_last_copy_is_not_hidden_behind_a_wiped_one(site, storage):
    original, _ = acquire(site.root, "luxendo"), lsm(storage / "stays.lsm")
    copy = mirror(original, storage)
    site.settle()
    remove(original / "raw")
    renamed = copy.rename(storage / "renamed")
    site.settle()
    remove(renamed)
    site.scan()
    assert site.run("find", "--format", "luxendo").out.startswith("missing  nas/renamed")
    assert "acquisition PC" not in site.run("status").out


def test_the_intact_store_of_a_lost_original_is_named(site, storage, webhook):
    site.configure(alerts={"urls": [webhook.url]})
    lost, _ = lsm(storage / "a.lsm"), lsm(storage / "b.lsm")
    site.scan()
    site.drain()
    lost.unlink()
    site.scan()
    words = f"Its converted copy at {site.output}/nas/a.lsm.ome.zarr is intact"
    assert (words in site.run("status").out, words in webhook.text) == (True, True)


def test_ack_and_accept_take_folders(any_site):
    site = any_site
    for name in ("anna/1.lsm", "anna/deep/2.lsm", "annabel/3.lsm"):
        cut(lsm(site.root / name), 0.5)
    rotten = [lsm(site.root / f"ben/{number}.lsm") for number in (4, 5)]
    site.run("scan")
    site.run("scrub")
    for path in rotten:
        rot(path)
    site.settle(scrub_code=1)
    site.run("ack", site.root / "anna")
    site.run("accept", "scope/ben")
    assert {path for path, _ in site.problems()} == {"scope/annabel/3.lsm"}
    site.run("ack", "--undo", "scope/anna")
    assert len({path for path, _ in site.problems()}) == 3


@pytest.fixture
def refusing():
    with Webhook(answer=lambda message: 500) as server:
        yield server


def test_status_the_page_the_summary_and_the_metrics_list_the_same_incidents(any_site, refusing):
    site, away = any_site, any_site.add_root("away")
    site.configure(
        convert={
            "output": site.output,
            "max_attempts": 1,
            "rules": [{"command": ["false", "{input}{output}"]}],
        },
        alerts={"urls": [refusing.url]},
    )
    cut(lsm(site.root / "cut.lsm"), 0.5)
    lsm(site.root / "unconverted.lsm")
    site.scan()
    site.drain()
    away.rmdir()
    site.scan()
    listed = site.run("status", "--check", "--json", code=1).json()["incidents"]
    assert {one["kind"] for one in listed} == {"broken", "job_failed", "offline", "undelivered"}
    assert all(one["opened_at"] and one["causes"] and one["steps"] for one in listed)
    with page(site) as client:
        front, metrics = client.get("/").text, client.get("/metrics").text
    counted = re.findall(r'ingestd_incidents{kind="(\w+)"} (\d)', metrics)
    site.catalogue.write(summaries.post, [1, 2], datetime.now(UTC))
    summed_up = str(site.column("SELECT details FROM alerts WHERE kind = 'summary'"))
    kinds = sorted(one["kind"] for one in listed)
    assert sorted(re.findall(r'badge incident (\w+)"', front)) == kinds
    assert sorted(kind for kind, count in counted for _ in range(int(count))) == kinds
    assert sorted(re.findall(r"(\w+): [\w.]+, since", summed_up)) == kinds


def test_lost_signal_outlives_the_run_until_it_is_acknowledged(site, monkeypatch):
    follower = Follower(site, monkeypatch)
    follower.follow(made := follower.lapse(lambda time: 3000 * (time < 4), planned=7), range(7))
    made.write_main()
    follower.look(waiting=None)
    assert (follower.wait(240 * HOUR), site.states()) == (["dark"], {"run": "ok"})
    assert "1 with lost signal" in site.run("status", "--check", code=1).out
    site.run("ack", "run")
    site.run("status", "--check")
