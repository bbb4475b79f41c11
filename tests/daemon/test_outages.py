"""Crashes, dead shares and dead databases lose nothing."""

import math
import random
import resource
import shutil
import time
from contextlib import ExitStack, closing

import pytest

from ingestd.catalogue import CatalogueError
from ingestd.catalogue.db import database
from ingestd.samples.luxendo import Run
from tests.support.reading import cut
from tests.support.servers import Postgres, Share
from tests.support.site import Site, lsm, run

CONTENTS = [
    "SELECT path, format, state, size_bytes, version, instrument, wavelengths_nm FROM experiments",
    "SELECT e.path, code, message, resolved_at FROM findings f JOIN experiments e ON e.id = f.experiment_id",
    "SELECT e.path, j.state FROM jobs j JOIN experiments e ON e.id = j.experiment_id",
    "SELECT e.path, a.kind FROM alerts a JOIN experiments e ON e.id = a.experiment_id",
    "SELECT r.path, c.name FROM channels c JOIN recordings r ON r.id = c.recording_id",
    *(f"SELECT count(*) FROM {table}" for table in ("files", "time_stamps", "tracks", "links", "history")),
]


def contents(site):
    return [sorted(site.sql(query)) for query in CONTENTS]


def write_many(folder, count):
    """Every tenth is broken."""
    for number in range(count):
        if number % 100 == 1:
            Run(folder / f"{number}").write([0])
        else:
            cut(lsm(folder / f"{number}.lsm", (1, 2, 1, 16, 16), thumbnails=None), 1 if number % 10 else 0.9)


def judged(site):
    return site.value("SELECT count(*) FROM experiments WHERE state <> 'arriving'")


def undisturbed(site):
    with Site(site.folder / "reference") as reference:
        reference.configure(roots=[{"name": "scope", "path": site.root}])
        reference.scan()
        return contents(reference)


@pytest.mark.parametrize(("fixture", "kills"), [("site", 20), ("postgres_site", 5)])
def test_killed_again_and_again_during_an_ingest(request, fixture, kills, webhook):
    site, dice = request.getfixturevalue(fixture), random.Random(4)
    site.configure(
        alerts={"urls": [webhook.url], "digest_seconds": 0.2},
        watch={"grace_seconds": 0.3, "settle_seconds": 0.05},
    )
    write_many(site.folder / "pc", 500)
    waiting = sorted((site.folder / "pc").iterdir())
    for _ in range(kills):
        for _ in range(500 // kills):
            shutil.move(waiting.pop(), site.root)
        daemon = site.daemon()
        time.sleep(dice.uniform(0, 0.9))  # the random moment
        daemon.kill()
        daemon.wait()
    site.daemon()
    site.until(
        lambda: (
            judged(site) == 500 and not site.value("SELECT count(*) FROM alerts WHERE delivered_at IS NULL")
        )
    )
    assert contents(site) == undisturbed(site)
    assert len(site.jobs()) == 450
    assert all(f"scope/{number}.lsm" in webhook.text for number in range(0, 500, 10))


def test_postgresql_restarts_in_mid_ingest(tmp_path):
    with Postgres() as server, Site(tmp_path, server.new_database()) as site:
        write_many(tmp_path / "pc", 300)
        daemon = site.daemon()
        for number, path in enumerate(sorted((tmp_path / "pc").iterdir())):
            shutil.move(path, site.root)
            if number == 100:
                site.until(lambda: judged(site))
            if number == 150:
                server.stop()
        daemon.says("waiting for the catalogue")
        server.start()
        site.until(lambda: judged(site) == 300)
        assert contents(site) == undisturbed(site)
        server.stop()
        daemon.stop()
        server.start()


def test_a_full_database_is_waited_out(site):
    daemon = site.daemon()
    site.until(lambda: site.value("SELECT scanned_at FROM roots"))
    unlimited = resource.prlimit(daemon.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(daemon.pid, resource.RLIMIT_FSIZE, (20_000, unlimited[1]))
    write_many(site.root, 30)
    daemon.says("waiting for the catalogue")
    resource.prlimit(daemon.pid, resource.RLIMIT_FSIZE, unlimited)
    site.until(lambda: judged(site) == 30)
    assert contents(site) == undisturbed(site)


def test_a_share_is_polled_hangs_alone_and_is_unmounted_with_nothing_missing(site):
    site.configure(watch={"rescan_seconds": 0.3, "hang_seconds": 3})
    share = Share(site.folder / "backing", site.add_root("pc"))

    def state():
        return site.value("SELECT state FROM roots WHERE name = 'pc'")

    with ExitStack() as mounted:
        mounted.enter_context(share)
        daemon = site.daemon()
        lsm(share.backing / "remote.lsm")
        site.until_states({"remote.lsm": "ok"})
        assert dict(site.sql("SELECT name, mode FROM roots")) == {"scope": "events", "pc": "poll"}
        with share.hung():
            site.until(lambda: state() == "offline")
            lsm(site.root / "local.lsm")
            site.until_states({"remote.lsm": "ok", "local.lsm": "ok"})
        site.until(lambda: state() == "online")
    site.until(lambda: state() == "offline")
    lsm(share.point / "stray.lsm")  # written to the bare mount point, which is then not even empty
    site.until_rescans(5)
    assert (site.states(), state()) == ({"remote.lsm": "ok", "local.lsm": "ok"}, "offline")
    (share.point / "stray.lsm").unlink()
    with share:
        site.until(lambda: state() == "online")
        assert site.alerts() == ["offline", "online"] * 2
        with share.hung():
            site.until(lambda: state() == "offline")
            daemon.terminate()
            site.until(lambda: daemon.has_exited)
    assert daemon.wait(30) == 0


def test_a_share_unmounted_inside_a_root_is_held(site):
    lsm(site.root / "local.lsm")
    with Share(site.folder / "backing", site.root / "pc") as share:
        lsm(share.backing / "remote.lsm")
        site.scan()
    assert (site.scan(), site.alerts()) == ({"local.lsm": "ok", "pc/remote.lsm": "ok"}, ["held"])


def test_sqlite_on_a_share_is_refused(site):
    with Share(site.folder / "backing", site.folder / "share") as share:
        ran = run("scan", site.root, "--db", share.point / "catalogue.db")
    assert (ran.code, "where SQLite corrupts" in ran.err, list(share.backing.iterdir())) == (2, True, [])


SABOTAGE = """
import os, sys, time

def on_open(event, arguments):
    path = str(arguments[0]) if event == "open" else ""
    if path.endswith("bad.lsm") and os.path.exists(os.environ["WHILE"]):
        {}

sys.addaudithook(on_open)
"""


@pytest.mark.parametrize(
    ("deed", "code"),
    [
        ("os.kill(os.getpid(), 9)", "reader_crashed"),
        ("time.sleep(3600)", "reader_timeout"),
        ("raise OSError(16, 'Device or resource busy')", "file_unreadable"),
    ],
)
def test_a_reader_that_fails_gives_one_finding_and_is_tried_again(site, deed, code):
    (hook := site.folder / "sitecustomize.py").write_text(SABOTAGE.format(deed))
    (fault := site.folder / "fault").touch()
    site.configure(watch={"reader_timeout_seconds": 4, "rescan_seconds": 1})
    names = [lsm(site.root / name).name for name in ("a.lsm", "bad.lsm", "c.lsm")]
    site.daemon(env={"PYTHONPATH": str(hook.parent), "WHILE": str(fault)})
    site.until_states({"a.lsm": "ok", "bad.lsm": "broken", "c.lsm": "ok"})
    fault.unlink()
    site.until_states(dict.fromkeys(names, "ok"))
    assert (site.column("SELECT code FROM findings"), site.alerts(), len(site.jobs())) == (
        [code],
        ["broken", "repaired"],
        3,
    )


def test_daemons_share_a_catalogue_but_not_a_root(any_site):
    site = any_site
    first = site.daemon()
    (site.folder / "alias").symlink_to(site.root)
    second = site.start("run", site.folder / "alias")
    assert (second.wait(60), f"already watched by process {first.pid}" in second.log) == (2, True)
    lsm(site.folder / "other/b.lsm")
    site.start("run", site.folder / "other")
    lsm(site.root / "a.lsm")
    site.until_states({"a.lsm": "ok", "b.lsm": "ok"})


def test_what_was_confirmed_gone_is_checked_again_when_its_root_returns(site):
    site.configure(watch={"rescan_seconds": 0.3})
    lsm(site.root / "a.lsm")
    site.daemon()
    site.until_states({"a.lsm": "ok"})
    site.root.rename(site.folder / "away")
    site.until(lambda: site.alerts() == ["offline"])
    site.run("confirm", "scope")
    (site.folder / "away").rename(site.root)
    site.until_states({"a.lsm": "ok"})


def test_a_damaged_catalogue_is_told_like_one_that_is_down(site, webhook):
    site.configure(alerts={"urls": [webhook.url], "catalogue_seconds": 0.2})
    site.scan()
    page, size = (
        site.value("SELECT rootpage FROM sqlite_master WHERE name = 'findings'"),
        site.value("PRAGMA page_size"),
    )
    site.catalogue.close()
    with (site.folder / "catalogue.db").open("r+b") as file:
        file.seek((page - 1) * size)
        file.write(bytes(size))
    cut(lsm(site.root / "a.lsm"), 0.5)
    site.daemon()
    site.until(lambda: "malformed" in webhook.text)


def test_a_wrong_database_or_user_name_at_the_start_is_not_waited_out(postgres, monkeypatch):
    monkeypatch.setattr(database, "pause", lambda seconds: pytest.fail("it waits"))
    for url in (postgres.url("misspelt"), postgres.url("postgres", user="misspelt")):
        with closing(database.Catalogue(url.replace("://", "+psycopg://"))) as catalogue:
            catalogue.patience_s = math.inf  # as the daemon's
            with pytest.raises(CatalogueError, match='"misspelt" does not exist'):
                catalogue.open()
