"""Word of a run while it can still be saved."""

import shutil
import time
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import httpx
import pytest

from ingestd import formats
from ingestd.catalogue.read import live_runs, summaries
from ingestd.formats.binary import ByteReader
from ingestd.ingest import tasks
from ingestd.model import Disk, Sighting
from ingestd.samples import visor
from ingestd.samples.luxendo import Run, write_image
from ingestd.samples.pictures import noise
from tests.support.lapses import HOUR, Follower, lapse, lit
from tests.support.reading import cut, source_of
from tests.support.servers import free_port


def test_four_time_lapses_side_by_side(site, webhook):
    site.configure(alerts={"urls": [webhook.url], "digest_seconds": 0.1}, watch={"grace_seconds": 3})
    site.daemon()
    site.until(lambda: site.value("SELECT scanned_at FROM roots"))
    # Only one has a plan, so that a pause of this test's own cannot stall the others.
    pace = {"interval_s": 1, "started": datetime.now(UTC)}
    broken = lapse(site.root / "cut", stacks=("a",), **pace)
    stalled = lapse(site.root / "stalls", stacks=("b",), planned=500, **pace)
    dark = lapse(site.root / "goes dark", lambda time: 3000 * (time < 5), stacks=("c",), **pace)
    pale = lapse(site.root / "bleaches", lambda time: 3000 * 0.85**time, stacks=("d",), **pace)
    words, taken = ("BROKEN: scope/cut", "RUN STALLED: scope/stalls", "SIGNAL LOST: scope/goes dark"), 0
    for number in range(120):
        if not site.column("SELECT 1 FROM runs WHERE on_pace AND planned = 500") and taken == number:
            stalled.write_time_point(number)
            taken += 1
        for made in (broken, dark, pale):
            made.write_time_point(number)
        cut(broken.path(number), 0.5 if number == 2 else 1)
        if all(word in webhook.text for word in (*words, f"stopped at {taken} of 500, last image at ")):
            break
        time.sleep(1)  # the microscope's interval
    else:
        pytest.fail(webhook.text)
    for made in (broken, dark, pale):
        made.write_main()
    site.until_states({"cut": "broken", "stalls": "ok", "goes dark": "ok", "bleaches": "ok"})
    assert sorted(site.alerts()) == ["broken", "dark", "stalled"]


@pytest.fixture
def follower(any_site, monkeypatch):
    return Follower(any_site, monkeypatch)


def test_each_file_has_its_own_grace_and_its_damage_is_told_once(follower):
    made, minutes = follower.lapse(), timedelta(minutes=6)
    cut(made.write([0], main=False).path(0), 0.5)
    assert follower.follow(made, [1], minutes) == []
    cut(made.path(0), 0.5)  # somebody is still at work on it
    assert follower.follow(made, [2], minutes) == []
    assert follower.follow(made, [3, 4], minutes) == ["broken"]
    assert follower.site.column("SELECT code FROM findings WHERE resolved_at IS NULL") == ["file_truncated"]
    assert follower.site.states() == {"run": "arriving"}
    assert follower.site.problems() == [("scope/run", "file_truncated")]
    assert "file_truncated" in follower.site.run("status").out
    follower.site.catalogue.write(summaries.post, [1], follower.now)
    assert "broken: run" in str(follower.site.value("SELECT details FROM alerts WHERE kind = 'summary'"))
    follower.site.sql("DELETE FROM alerts WHERE kind = 'summary'")
    assert follower.follow(made, [0], minutes) == ["broken"]
    assert follower.site.column("SELECT code FROM findings WHERE resolved_at IS NULL") == []
    made.write_main()
    follower.look(waiting=None)
    assert follower.site.alerts() == ["broken", "repaired"]


def test_damage_after_a_verdict_is_told_once_too(site, monkeypatch):
    follower = Follower(site, monkeypatch)
    made = follower.lapse()
    for number in (1, 2):
        cut(made.write(range(2 * number - 2, 2 * number), main=False).path(2 * number - 2), 0.5)
        follower.look()
        assert follower.wait(HOUR) == ["broken"] * number
        follower.look(waiting=None)
        assert site.alerts() == ["broken"] * number


@pytest.mark.parametrize("document", ["zarr.json", "0/zarr.json"])
def test_a_cut_document_of_a_growing_sample_is_told(site, monkeypatch, document):
    follower = Follower(site, monkeypatch)
    sample = visor.write_sample(site.root / "a.vsr", [lit(3000, (1, 1, 16, 32, 32))] * 2)
    cut(sample / "visor_raw_images/slice_1_10x.zarr" / document, 0.5)
    follower.look("a.vsr", "visor")
    assert (follower.wait(HOUR / 10), follower.wait(HOUR / 10)) == ([], ["broken"])


def test_a_main_file_may_be_unfinished_while_its_run_grows(site, monkeypatch):
    follower = Follower(site, monkeypatch)
    cut((made := follower.lapse()).write([0]).folder / "main_raw.lux.h5", 0.5)
    assert follower.follow(made, range(1, 4)) == []


def test_a_stall_is_told_after_three_intervals_and_again_only_after_more_time_points(follower):
    made = follower.lapse()
    follower.follow(made, range(6))
    assert (follower.wait(1.9 * HOUR), follower.wait(0.2 * HOUR), follower.wait(9 * HOUR)) == (
        [],
        ["stalled"],
        ["stalled"],
    )
    assert f"stopped at 6 of 96, last image at {made.started + 5.02 * HOUR:%H:%M}" in follower.reason()
    follower.follow(made, [6])
    assert follower.wait(3 * HOUR) == ["stalled"] * 2


@pytest.mark.parametrize(
    ("age", "step", "planned"),
    [(24 * HOUR, HOUR, 96), (6 * HOUR, HOUR / 60, 96), (0 * HOUR, HOUR, 6), (0 * HOUR, HOUR, None)],
    ids=["yesterday's run copied slowly", "today's run copied", "a finished run", "a run with no plan"],
)
def test_what_never_stalls(site, monkeypatch, age, step, planned):
    follower = Follower(site, monkeypatch)
    follower.follow(follower.lapse(age=age, planned=planned), range(6), step)
    assert follower.wait(48 * HOUR) == []


@pytest.mark.parametrize(("planned", "alerts"), [(6, []), (96, ["stalled"])])
def test_clearing_time_points_away_is_no_stall(site, monkeypatch, planned, alerts):
    follower = Follower(site, monkeypatch)
    follower.follow(made := follower.lapse(planned=planned), range(6))
    assert follower.wait(4 * HOUR) == alerts
    made.path(5).unlink()
    follower.look()
    assert follower.wait(4 * HOUR) == alerts


def test_a_run_that_went_on_while_we_could_not_see_can_still_stall(site, monkeypatch):
    follower = Follower(site, monkeypatch)
    follower.follow(made := follower.lapse(), range(4))
    made.write(range(4, 9), main=False)
    follower.now += 5 * HOUR
    assert (follower.follow(made, [9]), follower.wait(3 * HOUR)) == ([], ["stalled"])


def test_a_mirror_that_has_caught_up_keeps_the_pace(site, monkeypatch):
    follower = Follower(site, monkeypatch)
    follower.follow(made := follower.lapse(age=10 * HOUR), [0], HOUR / 60)
    made.write(range(1, 10), main=False)
    assert (follower.follow(made, range(10, 13)), follower.wait(3 * HOUR)) == ([], ["stalled"])


@pytest.mark.parametrize(("size", "alerts"), [(100, ["stalled"]), (100_000, [])], ids=["a log", "an image"])
def test_a_file_that_goes_on_growing_puts_a_stall_off_only_if_it_may_be_an_image(follower, size, alerts):
    follower.follow(made := follower.lapse(), range(4))
    for hour in range(1, 5):
        (made.folder / "growing").write_bytes(bytes(size + hour))
        (records,) = follower.recorders
        listing = tasks.look(records.task("run", "luxendo", True), lambda: None).listing
        records.note_arriving([Sighting.of(listing)])
        follower.wait(HOUR)
    assert follower.site.alerts() == alerts


@pytest.mark.parametrize("worse", [False, True])
def test_the_verdict_of_a_mirror_tells_only_what_its_growing_run_has_not(site, monkeypatch, worse):
    storage = site.add_root("nas", storage=True)
    follower = Follower(site, monkeypatch)
    made = follower.lapse()
    cut(made.write([0], main=False).path(0), 0.5)
    assert follower.follow(made, [1, 2]) == ["broken"]
    shutil.copytree(made.folder, storage / "run")
    cut(storage / made.path(2).relative_to(site.root), 0.5 if worse else 1)
    for root in (1, 0):
        follower.look(root=root, waiting=None)
        assert site.alerts() == ["broken"] * (1 + worse)


def test_a_mirror_of_a_run_repeats_none_of_its_alerts(site, monkeypatch):
    storage = site.add_root("nas", storage=True)
    follower = Follower(site, monkeypatch)
    made = follower.lapse(lambda time: 3000 * (time < 4))
    for number in range(7):
        cut(made.write([number], main=False).path(number), 0.5 if number == 1 else 1)
        (storage / made.path(0).parent.relative_to(site.root)).mkdir(parents=True, exist_ok=True)
        shutil.copy2(made.path(number), storage / made.path(number).relative_to(site.root))
        follower.look()
        follower.look(root=1)
        follower.wait(HOUR)
    assert follower.wait(9 * HOUR) == ["broken", "dark", "stalled"]


@pytest.mark.parametrize(
    ("levels", "alerts"),
    [
        ([3000] * 4 + [0] * 4, ["dark"]),
        ([3000] * 4 + [0] + [3000] * 3, []),
        ([3000 * 0.7**n for n in range(12)], []),
        ([0] * 8, []),
    ],
    ids=["a laser fails", "one dark time point", "bleaching", "never any signal"],
)
def test_lost_signal(site, monkeypatch, levels, alerts):
    follower = Follower(site, monkeypatch)
    assert follower.follow(follower.lapse(levels.__getitem__), range(len(levels))) == alerts
    background, bright, saturated = site.sql("SELECT background, bright, saturated_share FROM channels")[0]
    assert (100 < background < 115, 150 < bright - levels[0] < 160, saturated) == (True, True, 0)


def test_one_mishap_is_told_once_however_many_views_it_reaches(site, monkeypatch):
    def picture(time, channel, stack):
        return lit(3000 * ((time, stack) < ((3, 1), (7, 0))[channel]))

    follower = Follower(site, monkeypatch)
    made = replace(follower.lapse(), channels=("0", "1"), stacks=("a", "b"), picture=picture)
    assert follower.follow(made, range(7)) == ["dark"]
    assert follower.follow(made, range(7, 10)) == ["dark", "dark"]


def test_lost_signal_can_be_turned_off(site, monkeypatch):
    follower = Follower(site, monkeypatch, signal=False)
    assert follower.follow(follower.lapse(lambda time: 3000 * (time < 4)), range(8)) == []
    assert site.value("SELECT count(bright) FROM channels") == 0


def test_a_visor_sample_goes_dark_and_has_a_cut_shard(follower):
    for number in range(6):
        place = follower.site.root / f"a.vsr/visor_raw_images/slice_{number + 1}_10x.zarr"
        visor.write_image(
            place, lit(3000 * (number < 4), (1, 1, 16, 32, 32)), created=follower.now.isoformat()
        )
        cut(place / "0/c/0/0/0/0/0", 0.5 if number == 1 else 1)
        follower.look("a.vsr", "visor")
        follower.wait(HOUR)
    assert follower.site.alerts() == ["broken", "dark"]


def test_levels_follow_the_pixels_of_a_recording_that_stays(any_site):
    rows = []
    for level in (3000, 1000):
        lapse(any_site.root / "run", lambda time, level=level: level).write([0])
        any_site.scan()
        rows += any_site.sql("SELECT recording_id, bright FROM channels")
    assert [(id, round(bright, -3)) for id, bright in rows] == [(1, 3000), (1, 1000)]


@pytest.mark.parametrize("format", ["luxendo", "visor"])
def test_the_sample_of_a_small_compressed_image_finds_a_specimen_in_its_middle(tmp_path, format):
    pixels = noise((16, 128, 192))
    pixels[:, 32:96, 64:128] += 3000
    if format == "visor":
        path = visor.write_sample(tmp_path / "a.vsr", [pixels[None, None]])
    else:
        document = Run(tmp_path, shape=pixels.shape).document(0)
        path = write_image(tmp_path / "a.lux.h5", pixels, document, chunks=(16, 32, 32), compression="gzip")
    (channel,) = formats.inspect(source_of(path, signal=True)).recordings[0].channels
    assert channel.bright > 3000


def test_the_sample_is_a_small_part_of_a_large_image(tmp_path, monkeypatch):
    path = (
        Run(tmp_path / "run", ("0",), shape=(64, 512, 512), picture=lambda *_: lit(3000, (64, 512, 512)))
        .write([0])
        .path(0)
    )
    sizes, pread = [], ByteReader.pread
    monkeypatch.setattr(
        ByteReader, "pread", lambda file, at, size: sizes.append(size) or pread(file, at, size)
    )
    (channel,) = formats.inspect(source_of(path, signal=True)).recordings[0].channels
    assert (channel.bright > 3000, sum(sizes) < path.stat().st_size / 100) == (True, True)


@pytest.mark.parametrize(
    ("disk", "words"),
    [(Disk(300_000, 10**6), "the rest of the plan needs"), (Disk(10**9, 10**12), "is free")],
)
def test_the_disk_will_fill(follower, disk, words):
    made = follower.lapse()
    assert follower.follow(made, range(3)) == []
    assert follower.follow(made, range(3, 6), disk=disk) == ["disk"]
    assert words in follower.reason()
    assert ("it is full at" in follower.reason()) == (disk.free_bytes < 10**6)


@pytest.mark.parametrize(("age", "alerts"), [(0 * HOUR, ["disk"]), (6 * HOUR, [])], ids=["live", "stopped"])
def test_a_plan_that_does_not_fit_is_told_at_the_first_image(site, monkeypatch, age, alerts):
    follower = Follower(site, monkeypatch)
    assert follower.follow(follower.lapse(age=age), [0], disk=Disk(300_000, 10**6)) == alerts


def test_a_mirror_has_a_disk_of_its_own(site, monkeypatch):
    storage = site.add_root("nas", storage=True)
    follower, small = Follower(site, monkeypatch), Disk(300_000, 10**6)
    follower.follow(follower.lapse(), [0], HOUR / 60, disk=small)
    shutil.copytree(site.root / "run", storage / "run")
    follower.look(root=1, disk=small)
    assert follower.wait(HOUR) == ["disk", "disk"]


def test_the_page_shows_a_live_run_with_its_newest_picture(site):
    site.configure(web={"listen": (address := f"127.0.0.1:{free_port()}")})
    made = lapse(
        site.root / "run",
        lambda time: 3000 * (time < 3),
        interval_s=3600,
        planned=96,
        started=datetime.now(UTC),
    )
    made.write(range(3), main=False)
    site.daemon()
    site.until(lambda: site.column("SELECT taken FROM runs") == [3])
    with httpx.Client(base_url=f"http://{address}", trust_env=False, timeout=60) as browser:
        for route in ("/", "/experiments/1"):
            page = browser.get(route).text
            assert all(words in page for words in ("3 of 96 time points", "expected to end", "<polyline"))
        first = site.until(lambda: site.column("SELECT jpeg FROM previews WHERE version = -3"))
        made.write_time_point(3)
        newest = site.until(lambda: site.column("SELECT jpeg FROM previews WHERE version = -4"))
        assert first != newest == [browser.get("/experiments/1/preview").content]


def test_the_page_warns_of_a_run_until_it_goes_on(follower):
    def shown():
        (run,) = follower.site.catalogue.read(live_runs.live, follower.now)
        return [warning["kind"] for warning in run["warnings"]], bool(run["ends_at"])

    made = follower.lapse()
    cut(made.write([0], main=False).path(0), 0.5)
    follower.follow(made, range(1, 5))
    assert shown() == (["error"], True)
    follower.wait(9 * HOUR)
    assert shown() == (["error", "stalled"], False)
    follower.follow(made, [0, 5])
    assert shown() == ([], True)


def test_a_growing_runs_damage_needs_attention_until_it_is_acknowledged_or_mended(follower):
    site, made = follower.site, follower.lapse()

    def attention():
        return site.run("status", "--json").json()["attention"]

    cut(made.write([0], main=False).path(0), 0.5)
    follower.look()
    follower.wait(HOUR)
    assert "ingestd ack 1" in site.run("status", "--check", code=1).out
    assert "acknowledged as broken" in site.run("ack", "1").out
    assert (attention(), len(site.run("status", "--acknowledged", "--json").json())) == ({}, 1)
    cut(made.write([1], main=False).path(1), 0.5)
    follower.look()
    follower.wait(HOUR)
    assert attention() == {"damaged while running": 1}
    site.run("ack", "1")
    assert "counts as broken again" in site.run("ack", "--undo", "1").out
    made.write([0, 1], main=False)
    follower.look()
    assert attention() == {}


def test_status_says_what_the_page_does_of_a_stall(site, monkeypatch):
    follower = Follower(site, monkeypatch)
    follower.follow(made := follower.lapse(), range(6))
    site.run("status", "--check")
    follower.wait(4 * HOUR)
    said = site.run("status", "--check", code=1).out
    assert ("1 running with a warning" in said, "stopped at 6 of 96" in said) == (True, True)
    site.run("ack", said.partition("ingestd ack ")[2].split()[0])
    site.run("status", "--check")
    assert "shows its warnings again" in site.run("ack", "--undo", "run").out
    site.run("status", "--check", code=1)
    assert "has its warnings acknowledged" in site.run("ack", "run").out
    follower.follow(made, [6])
    follower.wait(4 * HOUR)
    site.run("status", "--check", code=1)
    follower.follow(made, [7])
    site.run("status", "--check")


def test_acknowledging_its_damage_does_not_swallow_word_of_a_stall(site, monkeypatch):
    follower = Follower(site, monkeypatch)
    cut((made := follower.lapse()).write([0], main=False).path(0), 0.5)
    follower.follow(made, range(1, 7))
    assert follower.wait(4 * HOUR) == ["broken", "stalled"]
    site.run("ack", "run")
    assert site.column("SELECT kind FROM alerts WHERE silenced_at IS NULL") == ["stalled"]
