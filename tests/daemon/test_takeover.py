"""What a daemon holds on to: its roots, and its catalogue."""

import signal
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest

from ingestd import config
from ingestd.catalogue.store import roots
from ingestd.daemon import Daemon
from ingestd.ingest.recorder import RootRecorder
from ingestd.system import ownership
from ingestd.system.service import Service
from tests.support.site import lsm


def test_another_hosts_root_is_refused_and_free_a_minute_after_its_crash(any_site, monkeypatch):
    site, then = any_site, datetime.now(UTC)
    lsm(site.root / "a.lsm")
    with monkeypatch.context() as far:
        far.setattr(ownership, "me", lambda: "far/1:7:1")
        far.setattr(roots, "clock", lambda db: then)
        site.catalogue.write(roots.claim, config.load(site.config).roots)
    monkeypatch.setattr(roots, "clock", lambda db: then + timedelta(seconds=30))
    assert "already watched by process 7 on far" in site.run("scan", code=2).err
    assert site.states() == {}
    monkeypatch.setattr(roots, "clock", lambda db: then + timedelta(seconds=60))
    assert site.scan() == {"a.lsm": "ok"}


def test_a_reload_refuses_another_catalogue_and_goes_on_with_the_old(site):
    daemon = site.daemon()
    site.configure(catalogue={"url": f"sqlite:///{site.folder}/other.db"})
    daemon.send_signal(signal.SIGHUP)
    assert "catalogue.url: a change needs a restart" in daemon.says("not reloaded")["reason"]
    lsm(site.root / "a.lsm")
    site.until_states({"a.lsm": "ok"})
    assert not (site.folder / "other.db").exists()


def test_a_refused_reload_leaves_the_roots_as_they_were(site):
    storage, _ = site.add_root("nas"), site.add_root("old")
    daemon = site.daemon(env={"PATH": str(site.folder)})
    before = site.sql(query := "SELECT name, state, storage, owner FROM roots ORDER BY id")
    listed = [site.settings["roots"][0], {"name": "nas", "path": storage, "storage": True}]
    site.configure(roots=listed, convert={"output": site.output, "executor": "slurm"})
    daemon.send_signal(signal.SIGHUP)
    assert "sbatch" in daemon.says("not reloaded")["reason"]
    assert site.sql(query) == before
    lsm(site.folder / "old/a.lsm")
    site.until_states({"a.lsm": "ok"})


@pytest.mark.parametrize("state", ["unwatched", "retired"])
def test_a_scanner_that_wakes_late_brings_back_no_root_that_has_left(site, state):
    lsm(site.add_root("nas", storage=True) / "a.lsm")
    site.scan()
    loaded = config.load(site.config)
    late = RootRecorder(site.catalogue, roots.Claimed(2, loaded.roots[1]), loaded)
    site.configure(roots=site.settings["roots"][:1])
    site.scan()
    if state == "retired":
        site.run("confirm", "nas")
    late.note_hang()
    late.scanner(late.expected(), lambda report: None).look_once()
    assert (site.value("SELECT state FROM roots WHERE id = 2"), site.alerts()) == (state, [])


def test_a_reload_restarts_only_the_parts_that_it_concerns(site, monkeypatch):
    def started_by(**sections):
        site.configure(**sections)
        before = dict(supervisor.services)
        supervisor._reload_now()
        new = sorted(name for name, service in supervisor.services.items() if service is not before.get(name))
        assert all(service.stopping.is_set() == (name in new) for name, service in before.items())
        return new

    for method in ("start", "join"):
        monkeypatch.setattr(Service, method, lambda *_: None)
    site.add_root("nas")
    site.configure(scrub={"readers": 1})
    supervisor = Daemon(lambda: config.load(site.config), None)._supervisor
    scope, nas = site.settings["roots"]
    with closing(supervisor.catalogue):
        assert {"ingest scope", "ingest nas", "leases"} < set(started_by())
        assert started_by() == []
        assert started_by(scrub={"interval_days": 7}) == ["scrub nas", "scrub scope"]
        assert started_by(watch={"grace_seconds": 7}) == ["ingest nas", "ingest scope"]
        assert started_by(roots=[scope, nas | {"ignore": ["scratch"]}]) == ["ingest nas", "scrub nas"]
