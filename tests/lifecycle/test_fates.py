"""What becomes of a file that leaves, given who else holds it."""

from datetime import timedelta

import pytest

from ingestd.config import Config
from ingestd.findings import Finding
from ingestd.lifecycle.custody import disputes, fates, holdings, matching, removals, wiping
from ingestd.lifecycle.facts import EMPTY, Context, Fate, Incident, IncidentKind, RootState
from ingestd.model import State
from tests.support.values import BACKUP, NAS, NOW, PC, image, run

KEPT, PENDING, LOST = Fate
A, B = image("a", "x"), image("b", "y")


def fates_of(copy, *holders, staying=()):
    rulings = fates.rule(copy, fates.leaving(copy, staying, NOW), holders, staying)
    return [one.row.fate for one in rulings]


CASES = {
    "from a PC, with a copy on storage": (PC, run(NAS, A), KEPT),
    "from a PC, with a copy on a PC": (PC, run(PC, A, path="other"), KEPT),
    "from storage, with a copy on storage": (NAS, run(BACKUP, A), KEPT),
    "from storage, with a copy on a PC": (NAS, run(PC, A), LOST),
    "merged into another run, and renamed": (NAS, run(NAS, B, image("c", "x"), acquisition_id=2), KEPT),
    "its copy is unread": (PC, run(NAS, image("a")), PENDING),
    "its copy has other bytes": (PC, run(NAS, image("a", "z")), LOST),
    "its copy has rotted": (PC, run(NAS, A._replace(found_sha256="z")), LOST),
    "its copy cannot be read back": (PC, run(NAS, A, scrub_error="I/O error"), LOST),
    "its copy's root is offline": (PC, run(NAS._replace(state=RootState.OFFLINE), A), KEPT),
    "its copy's root was found empty": (
        PC,
        run(NAS._replace(state=RootState.OFFLINE, reason=EMPTY), A),
        LOST,
    ),
    "its copy's root is not watched": (PC, run(NAS._replace(state=RootState.UNWATCHED), A), LOST),
    "its copy went long ago": (PC, run(NAS, A, gone_at=NOW, verdict=State.MISSING), LOST),
    "its copy has just vanished, and is looked for": (PC, run(NAS, A, gone_at=NOW), PENDING),
    "the twin lacks it": (PC, run(NAS, B), LOST),
}


@pytest.mark.parametrize("case", CASES)
def test_the_fate_of_a_file_that_leaves(case):
    root, holder, expected = CASES[case]
    assert fates_of(run(root, A), holder) == [expected]


@pytest.mark.parametrize(("first_read", "expected"), [("x", KEPT), ("z", LOST)])
def test_a_debt_is_settled_by_the_first_read_under_whatever_name(first_read, expected):
    wiped, unread = run(PC, A), run(NAS, image("a"))
    wiped = fates.with_fates(wiped, fates.rule(wiped, fates.leaving(wiped, (), NOW), [unread], ()))
    assert [(row.sha256, row.holder_id) for row in wiped.departed] == [("x", unread.id)]
    read = unread._replace(files=(image("renamed", first_read, slot=A.slot),))
    (ruling,) = fates.rule(wiped, fates.earlier(wiped, PENDING), [read], ())
    assert ruling.row.fate is expected


@pytest.mark.parametrize(("told_after_s", "expected"), [(1, PENDING), (-1, LOST)])
def test_a_copys_alert_tells_the_loss_only_if_it_came_after_the_file_left(told_after_s, expected):
    alert = Incident(1, IncidentKind.SUSPECT, "key", "differs", NOW + timedelta(seconds=told_after_s), "a")
    assert fates_of(run(PC, A), run(NAS, image("a", "z"))._replace(incidents=(alert,))) == [expected]


@pytest.mark.parametrize(("sha256", "expected"), [(A.sha256, PENDING), ("z", LOST)])
def test_a_copy_that_goes_too_tells_the_loss_only_if_it_had_the_same_bytes(sha256, expected):
    assert fates_of(run(PC, A), run(NAS, image("a", sha256), gone_at=NOW)) == [expected]


def test_an_unread_file_answers_for_one_file_only():
    alike = [image(name, name, slot=7) for name in "ab"]
    assert sorted(fates_of(run(PC, *alike), run(NAS, image("c", slot=7)))) == [LOST, PENDING]


def test_a_sibling_that_was_always_there_is_not_the_lost_file_renamed():
    copy = run(NAS, image("a", slot=7), image("b", slot=7))
    assert fates_of(copy, copy._replace(files=copy.files[1:]), staying=["b"]) == [LOST]


@pytest.mark.parametrize(("is_primary", "missed"), [(True, ["a"]), (False, [])])
def test_only_a_primary_file_is_missed_at_once(is_primary, missed):
    copy = run(NAS, A._replace(is_primary=is_primary), B)
    copy = fates.with_fates(copy, fates.rule(copy, fates.leaving(copy, ["b"], NOW), [], ["b"]))
    assert [row.path for row in removals.missed(copy._replace(files=(B,)))] == missed


def test_each_file_is_graded_against_a_few_candidates_however_long_the_run(monkeypatch):
    graded, grade = [], matching.grade
    monkeypatch.setattr(matching, "grade", lambda *pair: graded.append(pair) or grade(*pair))
    files = [image(f"{number}", f"sum {number}", slot=number + 1) for number in range(500)]
    assert len(matching.match(holdings.of(run(PC, *files)), [run(NAS, *files)])) == len(graded) == 500


CUT = (Finding.of("file_truncated", "a", "is cut"),)
SHORTFALLS = {
    "it lacks an image": (run(NAS, A), run(PC, A, B), "lacks 1 file of /pc/run: b"),
    "it has all": (run(NAS, A, B), run(PC, A, B), None),
    "it lacks a derived image": (run(NAS, A), run(PC, A, B._replace(is_primary=False)), None),
    "it lies on a PC": (run(PC, A), run(NAS, A, B), None),
    "it grew a moment ago": (run(NAS, A, changed_at=NOW), run(PC, A, B), None),
    "the twin is still arriving": (run(NAS, A), run(PC, A, B, state=State.ARRIVING), None),
    "the twin awaits a time point": (run(NAS, A), run(PC, A, B, due_until=NOW + timedelta(1)), None),
    "it is broken, which says more": (run(NAS, A)._replace(findings=CUT), run(PC, A, B), None),
}


@pytest.mark.parametrize("case", SHORTFALLS)
def test_a_copy_on_storage_is_incomplete_if(case):
    copy, twin, expected = SHORTFALLS[case]
    finding, _ = disputes.shortfall(copy, [twin], Context(NOW, Config()))
    assert (finding and finding.message) == expected


def test_a_run_that_was_split_on_storage_is_not_incomplete():
    others = [run(PC, A, B), run(NAS, B, path="second half")]
    assert disputes.shortfall(run(NAS, A), others, Context(NOW, Config())).finding is None


RCLONE = NAS._replace(distrust="it has a write cache")
WIPES = {
    "one copy has all": ([run(NAS, image("a", "x"), image("b", "y"))], None),
    "two have a half each": ([run(NAS, image("a", "x")), run(BACKUP, image("c", "y"))], None),
    "a file is lacking": ([run(NAS, image("a", "x"))], "the copy at /nas/run lacks b"),
    "a file is unread": ([run(NAS, image("a", "x"), image("b"))], "b has not been checksummed"),
    "a file differs": ([run(NAS, image("a", "x"), image("b", "z"))], "b has other bytes"),
    "a file is a hard link": ([run(NAS, image("a", "x"), B)], "b is the very same file"),
    "the copy is on a PC": ([run(PC, image("a", "x"), image("b", "y"))], "it has no copy on storage"),
    "its mount proves nothing": ([run(RCLONE, image("a", "x"), image("b", "y"))], "set trust_mount = true"),
    "that mount is trusted": (
        [run(RCLONE._replace(trust_mount=True), image("a", "x"), image("b", "y"))],
        None,
    ),
}


@pytest.mark.parametrize("case", WIPES)
def test_it_is_safe_to_delete_or_not_if(case):
    holders, words = WIPES[case]
    keepers, reason = wiping.answer(run(PC, A, B), holders, NOW)
    assert (words in reason and not keepers) if words else (keepers and not reason)
