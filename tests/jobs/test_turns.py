"""Which job runs next, which never does, and what keeps none waiting."""

from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest

from ingestd import config
from ingestd.catalogue.store import queue
from ingestd.fixity import throttle
from ingestd.jobs import tasks
from ingestd.jobs.conversions import Conversions
from ingestd.jobs.runner import Runner
from ingestd.jobs.scrubs import Scrubs
from ingestd.lifecycle.work.jobs import Ending
from ingestd.samples.lsm import Lsm
from tests.support.reading import cut
from tests.support.site import lsm


def claim(site):
    return site.catalogue.write(queue.claim, queue.Scope(), 60)


def test_higher_priority_goes_first_and_then_the_newest(site):
    urgent = site.add_root("urgent")
    site.configure(convert={"rules": [{"root": "urgent", "priority": 1}]})
    for path in (site.root / "old.lsm", urgent / "urgent.lsm", site.root / "new.lsm"):
        lsm(path)
        site.scan()
    assert [claim(site).experiment.path for _ in range(3)] == ["urgent.lsm", "new.lsm", "old.lsm"]


@pytest.mark.parametrize(
    ("deed", "states"),
    [
        (lambda path: lsm(path, (2, 1, 1, 8, 8), started=Lsm.started), ["cancelled", "queued"]),
        (lambda path: cut(path, 0.1), ["cancelled"]),
        (lambda path: path.unlink(), ["cancelled"]),
    ],
    ids=["changed", "broken", "gone"],
)
def test_a_waiting_job_is_cancelled_with_its_experiment(site, deed, states):
    path = lsm(site.root / "a.lsm", (1, 1, 1, 8, 8), started=Lsm.started)
    lsm(site.root / "b.lsm")
    site.scan()
    deed(path)
    site.scan()
    assert [state for name, state in site.jobs() if name == "a.lsm"] == states
    assert ("b.lsm", "queued") in site.jobs()


@pytest.mark.parametrize(("due_in", "exits"), [(29, False), (31, True)])
def test_a_drain_waits_for_a_retry_that_is_due_within_30_seconds(site, monkeypatch, due_in, exits):
    site.configure(convert={"output": site.output, "retry_seconds": due_in})
    lsm(site.root / "a.lsm")
    site.scan()
    settings, now = config.load(site.config), datetime.now(UTC) + timedelta(seconds=1)
    monkeypatch.setattr(queue, "clock", lambda db: now)
    site.catalogue.write(queue.finish, claim(site).id, Ending(error="no"), "", settings.convert)
    runner = Runner(Conversions(site.catalogue, settings), site.catalogue, settings, None, drain=True)
    runner.step()
    assert (runner.drained, site.sql("SELECT state, attempts FROM jobs")) == (exits, [("queued", 1)])


@pytest.mark.parametrize(("executor", "mb_per_second"), [("local", 1), ("slurm", 4)])
def test_a_hosts_readers_share_the_rate_and_a_slurm_task_has_it_all(
    site, monkeypatch, executor, mb_per_second
):
    size = lsm(site.root / "a.lsm", (1, 1, 8, 1024, 1024)).stat().st_size
    site.scan()
    site.configure(scrub={"mb_per_second": 4, "readers": 4}, convert={"executor": executor})
    paused = []
    monkeypatch.setattr(throttle, "pause", paused.append)
    monkeypatch.setattr(throttle, "time", SimpleNamespace(monotonic=lambda: sum(paused)))

    def read(attempt, portions, keep):
        (result,) = map(tasks.read, portions)
        keep(result.readings)
        return result

    here, attempt = (
        SimpleNamespace(portion_bytes=1e9, read=read),
        SimpleNamespace(assigned=claim(site), handle="held"),
    )
    assert Scrubs(site.catalogue, config.load(site.config)).do(here, attempt).error is None
    assert 1 <= sum(paused) / (size / 1e6 / mb_per_second) < 1.5


def test_a_long_scrub_job_keeps_no_conversion_waiting(site):
    other = site.add_root("other")
    rules = [{"root": "scope", "convert": False}, {"command": ["cp", "{input}", "{output}"]}]
    site.configure(
        scrub={"jobs_from_gb": 0, "after_seconds": 0, "mb_per_second": 0.001, "readers": 1},
        convert={"output": site.output, "workers": 1, "rules": rules},
    )
    lsm(site.root / "slow.lsm")
    site.scan()
    site.daemon()
    site.until(lambda: site.jobs() == [("slow.lsm", "running")])
    lsm(other / "new.lsm")
    site.until(lambda: site.column("SELECT state FROM jobs WHERE kind = 'convert'") == ["done"])
    assert site.jobs()[0] == ("slow.lsm", "running")
