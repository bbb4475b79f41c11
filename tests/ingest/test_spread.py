"""A large experiment is read by all readers, with the result that one would have had."""

import shutil
from collections import Counter

import pytest

from ingestd.ingest.readers import look_at_all
from ingestd.ingest.spread import Spread
from ingestd.ingest.tasks import WORTH_SPREADING, Task, look
from ingestd.samples.luxendo import Run
from ingestd.system.workers import Lost
from ingestd.watch.finder import Tree
from tests.support.reading import cut
from tests.support.site import files_opened

pytestmark = pytest.mark.real_workers

TIMES = WORTH_SPREADING // 2


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return Run(tmp_path_factory.mktemp("large"), shape=(2, 8, 8)).write(range(TIMES)).folder


@pytest.fixture
def run(original, site):
    return Run(shutil.copytree(original, site.root / "run"), shape=(2, 8, 8))


def task_for(run):
    return Task(Tree(run.folder.parent), "run", "luxendo", True, signal=True)


def at_once(task):
    return look(task, lambda size=0: None)


def test_each_file_is_opened_once_and_the_outcome_is_one_reader_s(run, monkeypatch):
    cut(run.path(200), 0.5)
    run.path(7, 1).unlink()
    shares, take = [], Spread.take
    monkeypatch.setattr(Spread, "take", lambda self, outcome: shares.append(outcome) or take(self, outcome))
    with files_opened(run.folder) as opened:
        ((task, outcome),) = (done for batch in look_at_all([task_for(run)], 2, 60) for done in batch)
    assert (len(shares), set(Counter(opened).values()), len(opened)) == (4, {1}, 2 * TIMES)
    assert (task, outcome.inspection) == (task_for(run), at_once(task_for(run)).inspection)
    assert {"file_truncated", "link_target_missing"} <= {one.code for one in outcome.inspection.findings}


def test_a_lost_share_and_a_file_that_changes_meanwhile_are_read_again(run):
    first = at_once(task_for(run)._replace(may_spread=True))
    spread = Spread(task_for(run), first.listing, first.unread, 2)
    outcomes = [*map(at_once, spread.shares[:-1]), Lost(False, "was killed")]
    cut(run.path(3), 0.5)
    run.path(4).unlink()
    *_, proper = map(spread.take, outcomes)
    assert spread.completed(at_once(proper)).inspection == at_once(task_for(run)).inspection


def test_the_daemon_catalogues_a_spread_run_and_then_opens_only_what_is_new(run, site):
    site.configure(watch={"workers": 2}, scrub={"enabled": False})
    site.daemon()
    site.until_states({"run": "ok"})
    assert site.value("SELECT count(*) FROM recordings") == 2 * TIMES
    with files_opened(run.folder / "raw") as opened:
        run.write([TIMES])
        site.until(lambda: site.value("SELECT count(*) FROM recordings") == 2 * TIMES + 2)
    assert {path[-12:] for path in opened if path.endswith(".h5")} == {f"{TIMES:05}.lux.h5"}
