"""`INGESTD_SIMULATION_RUNS=2500` makes over 100,000 steps, and `INGESTD_SIMULATION_SEED` other ones."""

import os

import pytest
from hypothesis import Phase, seed, settings
from hypothesis.stateful import run_state_machine_as_test

from ingestd.convert import sharing
from ingestd.findings import NO_RESCUE
from ingestd.lifecycle.content import checksums, evidence, identity
from ingestd.lifecycle.custody import departures, twins
from ingestd.lifecycle.facts import Copy, Reason
from ingestd.lifecycle.telling import verdicts
from ingestd.model import digest
from tests.support.simulation.facility import Facility, only
from tests.support.simulation.promises import TALLY

RUNS = int(os.environ.get("INGESTD_SIMULATION_RUNS", 8))
SEED = int(os.environ.get("INGESTD_SIMULATION_SEED", 1))

# In a long run most data has been harmed somehow, and outcomes are seldom exact. These are short ones.
THEMES = {
    "touching": only("give_new_times", "save_a_file_beside", "move"),
    "growing": only("take_a_time_point", "edit_on_the_pc", "mirror"),
    "damaging": only("rot", "cut", "copy_badly"),
    "removing": only("delete", "save_over_an_old_name", "wipe_what_is_listed"),
}


def simulate(machine, runs=16, steps=4):
    TALLY.clear()
    beginnings = []
    chosen = settings(
        max_examples=runs, stateful_step_count=steps, phases=[Phase.generate], report_multiple_bugs=False
    )
    try:
        run_state_machine_as_test(seed(SEED)(lambda: machine(beginnings)), settings=chosen)
    finally:
        print(dict(TALLY))
    return TALLY


def test_a_simulated_facility_keeps_every_promise():
    assert simulate(Facility, RUNS, 50)["safe answers"] > 100


@pytest.mark.parametrize("theme", THEMES)
def test_each_deed_has_the_outcome_in_the_decision_table(theme):
    assert simulate(THEMES[theme])["exact outcomes"] > 10


def _edits_are_quiet(case, reason=checksums._reason):
    return Reason.EDITED if reason(case) is Reason.OVERWRITTEN else reason(case)


def _growth_is_no_version(copy, with_=Copy.with_, **columns):
    return with_(copy, **columns | ({"version": 1} if "version" in columns and len(copy.images) > 1 else {}))


def _shape_of(describe):
    return lambda files, is_folder: digest(sorted(filter(None, map(describe, files))))


DISABLED = {
    "new times are nothing": (
        "touching",
        evidence,
        "shape_of",
        _shape_of(lambda f: f.role != "other" and f[1:3]),
    ),
    "other files are not content": (
        "touching",
        evidence,
        "shape_of",
        _shape_of(lambda file: file.size_bytes),
    ),
    "more time points are a version": ("growing", Copy, "with_", _growth_is_no_version),
    "a repair is a version": ("damaging", checksums, "_is_repair", lambda case: False),
    "other bytes under any mtime": ("damaging", checksums, "_is_rot", lambda case: False),
    "another acquisition under an old name": ("removing", identity, "of", lambda *_: identity.Identity.SAME),
    "an edit on storage is a warning": ("growing", checksums, "_reason", _edits_are_quiet),
    "copies that differ": ("damaging", twins, "differences", lambda copy, others: ()),
    "one store for twins": ("growing", sharing, "existing", lambda *_: None),
    "one alert for one damage": ("damaging", verdicts, "_with_same_trouble", lambda copy, others: []),
    "advice names the whole copy": ("damaging", twins, "rescue", lambda copy, others: NO_RESCUE),
    "the last copy on storage": ("removing", departures, "_as_safe", lambda copy, others: list(others)),
    "a wipe is no loss": ("removing", departures, "_keeper", lambda copy, others: None),
}


@pytest.mark.parametrize("row", DISABLED)
def test_it_fails_with_any_row_of_the_decision_table_disabled(row, monkeypatch):
    theme, *change = DISABLED[row]
    monkeypatch.setattr(*change)
    with pytest.raises(AssertionError):
        simulate(THEMES[theme])
