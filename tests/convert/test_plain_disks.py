"""An output disk that has no links, or keeps no modes, as many shares."""

import errno
import os
from pathlib import Path

import pytest

from ingestd import config
from ingestd.jobs.conversions import Conversions
from ingestd.jobs.runner import Runner
from ingestd.system.workers import Worker
from tests.support.copies import mirror
from tests.support.site import lsm


def unsupported(*_):
    raise OSError(errno.EOPNOTSUPP, "Operation not supported")


@pytest.fixture
def drain(site, monkeypatch):
    """In this process, which alone has the stand-ins."""
    monkeypatch.setattr(
        Worker,
        "map",
        lambda self, function, items, *_: (function(item, lambda size=0: None) for item in items),
    )
    site.configure(convert={"output": site.output})

    def drain():
        site.scan()
        settings = config.load(site.config)
        runner = Runner(Conversions(site.catalogue, settings), site.catalogue, settings, None, drain=True)
        runner.start()
        site.until(lambda: runner.drained)
        runner.stop()
        runner.join()

    return drain


def test_with_no_links_a_twins_job_still_names_the_store(site, drain, monkeypatch):
    mirror(lsm(site.root / "a.lsm"), site.add_root("nas"))
    monkeypatch.setattr(Path, "symlink_to", unsupported)
    drain()
    (store,) = site.output.glob("*/*.ome.zarr")
    assert site.sql("SELECT state, output_path FROM jobs") == [("done", str(store))] * 2


def test_with_no_modes_the_jobs_log_says_so(site, drain, monkeypatch):
    lsm(site.root / "a.lsm").chmod(0o600)
    monkeypatch.setattr(os, "chmod", unsupported)
    drain()
    assert "keeps no such rights" in site.value("SELECT log FROM jobs WHERE state = 'done'")
