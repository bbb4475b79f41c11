"""However events fail, the end is a rescan and a fresh watch."""

import errno
import logging

import pytest
from structlog.testing import capture_logs
from watchdog.events import EventsLostEvent
from watchdog.observers import Observer

from ingestd.config import RootSettings, Watch
from ingestd.watch import scanner
from ingestd.watch.finder import Tree
from ingestd.watch.scanner import Changed, RootScanner
from ingestd.watch.stamps import Stamps
from tests.support.waiting import until


class Watched:
    """A scanner that is stepped by hand, and would not rescan of its own accord for an hour."""

    def __init__(self, root):
        self.root, self.reports = root, []
        watch = Watch(rescan_seconds=3600)
        self.scanner = RootScanner(
            RootSettings(path=root), Tree(root), watch, Stamps(), self, self.reports.append
        )

    def problem(self, sight, mode):
        self.mode = mode
        return sight.error

    def expected(self):
        return Stamps()

    other_folders = expected

    def sees(self, name):
        self.scanner.step()
        return any(seen.path == name for r in self.reports if isinstance(r, Changed) for seen in r.sightings)

    def finds_new(self, name):
        (self.root / name).write_text("x")
        return until(lambda: self.sees(name))


@pytest.fixture
def watched(tmp_path):
    (tmp_path / "root").mkdir()
    with capture_logs() as logs:
        made = Watched(tmp_path / "root")
        made.logs = logs
        yield made
    made.scanner.close()


def overflow(events, _root):
    events.dispatch(EventsLostEvent(""))


def kill_observer(events, _root):
    events._observer.stop()
    events._observer.join()


def run_out_of_watches(_events, root):
    logging.getLogger("watchdog.observers.inotify").warning(
        "Unable to watch %r: %s", bytes(root / "new"), "ENOSPC"
    )


def replace_root(_events, root):
    root.rename(root.with_name("old"))
    root.mkdir()
    (root / "unheard.lsm").write_text("x")


@pytest.mark.parametrize(
    ("mishap", "words"),
    [
        (overflow, "lost"),
        (kill_observer, "died"),
        (run_out_of_watches, "fs.inotify.max_user_watches"),
        (replace_root, ""),
    ],
)
def test_a_mishap_ends_in_a_rescan_and_a_fresh_watch(watched, mishap, words):
    assert watched.finds_new("first.lsm")
    old = watched.scanner._events
    old.take = dict  # deaf from here on
    (watched.root / "unheard.lsm").write_text("x")
    assert not watched.sees("unheard.lsm")
    mishap(old, watched.root)
    assert watched.sees("unheard.lsm")
    assert watched.finds_new("later.lsm")
    assert any(words in entry["reason"] for entry in watched.logs if entry["event"] == "watching afresh")


def test_with_no_watches_left_it_polls_and_names_the_sysctl(watched, monkeypatch):
    def refuse(_self):
        raise OSError(errno.ENOSPC, "inotify watch limit reached")

    monkeypatch.setattr(Observer, "start", refuse)
    assert watched.finds_new("a.lsm")
    assert "fs.inotify.max_user_watches" in str(watched.logs[0]["reason"])
    assert watched.mode == "poll"


def test_news_is_reported_in_the_middle_of_a_long_first_scan(watched, monkeypatch):
    monkeypatch.setattr(scanner, "_REPORT_EVERY", 1)
    for name in ("a.lsm", "b.lsm", "c.lsm"):
        (watched.root / name).write_text("x")

    def report(message):
        watched.reports.append(message)
        if isinstance(message, Changed) and not (watched.root / "new.lsm").exists():
            (watched.root / "new.lsm").touch()
            until(watched.scanner.woken.is_set)

    watched.scanner._report = report
    watched.scanner.step()
    changes = [report for report in watched.reports if isinstance(report, Changed)]
    assert (changes[1].sightings[0].path, changes[1].fresh, changes[-1].fresh) == ("new.lsm", True, False)
    assert not any(isinstance(report, scanner.Absent) for report in watched.reports)
