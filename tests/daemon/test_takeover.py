"""What a daemon holds on to: its roots, and its catalogue."""

import signal
from datetime import UTC, datetime, timedelta

from ingestd import config
from ingestd.catalogue import roots
from ingestd.system import ownership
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
