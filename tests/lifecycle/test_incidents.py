"""When an incident opens, is told, ends and closes."""

import re
from datetime import timedelta

import pytest

from ingestd.lifecycle.facts import IncidentKind
from ingestd.lifecycle.telling import incidents
from ingestd.lifecycle.telling.incidents import DAMAGE, Harm
from ingestd.lifecycle.telling.steps import steps
from tests.support.values import NOW

THEN = NOW - timedelta(1)
CUT = Harm(IncidentKind.BROKEN, "cut", "a is cut")
UNTOLD = CUT.incident(THEN)
TOLD = UNTOLD._replace(told_at=THEN)
ENDED = TOLD._replace(ended_at=THEN)
STALL = Harm(IncidentKind.STALLED, "stall", "stopped").incident(THEN)

# What is wrong now, what is on file, and whether all is over. Then the state of each incident afterwards,
# and how many alerts of bad and of good news follow.
CASES = {
    "a new harm is told": ([CUT], [], True, ["open"], 1, 0),
    "it is told once": ([CUT], [TOLD], True, ["open"], 0, 0),
    "new words for it are no news": ([CUT._replace(cause="a is short")], [TOLD], True, ["open"], 0, 0),
    "a second harm is news": ([CUT, CUT._replace(key="b")], [TOLD], True, ["open", "open"], 1, 0),
    "a quiet harm is only listed": ([CUT._replace(is_quiet=True)], [], True, ["open"], 0, 0),
    "it is told once it is quiet no more": ([CUT], [UNTOLD], True, ["open"], 1, 0),
    "an acknowledged one is not told": ([CUT], [UNTOLD._replace(acknowledged_at=THEN)], True, ["open"], 0, 0),
    "its end is good news": ([], [TOLD], True, ["closed"], 0, 1),
    "unless nobody had heard of it": ([], [UNTOLD], True, ["closed"], 0, 0),
    "the good news can wait": ([], [TOLD], False, ["ended"], 0, 0),
    "and then follows": ([], [ENDED], True, ["closed"], 0, 1),
    "a harm that returns is news": ([CUT], [ENDED], False, ["ended", "open"], 1, 0),
    "other kinds are left alone": ([], [STALL], True, ["open"], 0, 0),
}


@pytest.mark.parametrize("case", CASES)
def test_reconcile(case):
    wanted, known, is_over, *expected = CASES[case]
    after, news, good_news = incidents.reconcile(wanted, known, DAMAGE, NOW, is_over)
    states = ["closed" if one.closed_at else "ended" if one.ended_at else "open" for one in after]
    assert [states, len(news), len(good_news)] == expected


def test_taking_an_acknowledgement_back_raises_no_alert():
    answered = incidents.acknowledged([UNTOLD], lambda one: True, THEN, "aborted")
    (undone,), news, _ = incidents.reconcile(
        [CUT], incidents.acknowledged(answered, lambda one: True, None), DAMAGE, NOW
    )
    assert (answered[0].acknowledgement, undone.acknowledged_at, news) == ("aborted", None, [])


@pytest.mark.parametrize("kind", IncidentKind)
def test_every_kind_has_a_step(kind):
    codes = ["file_truncated"] * (kind in (IncidentKind.BROKEN, IncidentKind.SUSPECT))
    (step,) = steps(kind, "lsm 880", 7, 9, codes, file="a")
    assert "None" not in step and "lsm 880" not in re.sub("'lsm 880(/a)?'", "", step)
