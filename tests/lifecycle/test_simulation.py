"""`INGESTD_SIMULATION_RUNS=1100` makes over 100,000 steps, and `INGESTD_SIMULATION_SEED` other ones."""

import os

import pytest
from hypothesis import Phase, seed, settings
from hypothesis.stateful import run_state_machine_as_test

from ingestd.convert import sharing
from ingestd.findings import NO_RESCUE
from ingestd.lifecycle.content import checksums, evidence, identity
from ingestd.lifecycle.custody import advice, disputes, fates, grades
from ingestd.lifecycle.facts import Copy, Fate, Reason
from ingestd.lifecycle.telling import verdicts
from ingestd.model import digest
from tests.support.simulation.facility import Facility, only
from tests.support.simulation.housekeeping import Housekeeping
from tests.support.simulation.promises import TALLY

RUNS = int(os.environ.get("INGESTD_SIMULATION_RUNS", 8))
SEED = int(os.environ.get("INGESTD_SIMULATION_SEED", 1))

# In a long run most data has been harmed somehow, and outcomes are seldom exact. These are short ones.
THEMES = {
    "touching": only(Facility, "give_new_times", "save_a_file_beside", "move"),
    "growing": only(Facility, "take_a_time_point", "edit_on_the_pc", "mirror"),
    "damaging": only(Facility, "rot", "cut", "copy_badly"),
    "removing": only(Facility, "delete", "save_over_an_old_name", "wipe_what_is_listed"),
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


def test_no_housekeeping_loses_a_last_good_copy_untold():
    tally = simulate(Housekeeping, RUNS, 50)
    assert (tally["safe answers"] > 50, tally["losses"] > 10) == (True, True)


def test_honest_housekeeping_raises_no_alert():
    honest = only(Housekeeping, "acquire", "copy", "rename", "merge", "split", "wipe_what_is_listed")
    assert simulate(honest, 2 * RUNS)["exact outcomes"] > 10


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
    "copies that differ": ("damaging", disputes, "differences", lambda copy, others: ()),
    "one store for twins": ("growing", sharing, "existing", lambda *_: None),
    "one alert for one damage": ("damaging", verdicts, "_told_of_twins", lambda *_: {}),
    "advice names the whole copy": ("damaging", advice, "rescue", lambda copy, others: NO_RESCUE),
    "the last copy on storage": (
        "removing",
        fates,
        "Leave",
        lambda at, _, id, leave=fates.Leave: leave(at, False, id),
    ),
    "a wipe is no loss": ("removing", fates, "fate", lambda *_: (Fate.LOST, None)),
}


@pytest.mark.parametrize("row", DISABLED)
def test_it_fails_with_any_row_of_the_decision_table_disabled(row, monkeypatch):
    theme, *change = DISABLED[row]
    monkeypatch.setattr(*change)
    with pytest.raises(AssertionError):
        simulate(THEMES[theme])


def _proven_by_size(file, candidate):
    return candidate.is_read and candidate.size_bytes == file.size_bytes


def _outgrown_by_any_change(file, candidate):
    return bool(grades.changes_since(candidate.history, file.sha256))


def _mends_what_was_whole(file, candidate, mends=grades._mends):
    return mends(file._replace(is_damaged=True), candidate)


def _excusing(grade):
    return grades.WORTH[grade]._replace(excuses_a_loss=grades.YES)


# Each drops one condition of its grade, and names the deeds that should then lose a file in silence.
FILTERING, EDITING = ("copy_and_remove",), ("edit_and_remove_the_other",)
LOOSENED = {
    "proven": (FILTERING, lambda patch: patch.setattr(grades, "_is_proven", _proven_by_size)),
    "outgrown": (EDITING, lambda patch: patch.setattr(grades, "_is_outgrown", _outgrown_by_any_change)),
    "superseded": (
        EDITING,
        lambda patch: patch.setattr(grades, "_is_superseded", lambda f, _: f.role == "metadata"),
    ),
    "mends": (FILTERING, lambda patch: patch.setattr(grades, "_mends", _mends_what_was_whole)),
    "presumed": (FILTERING, lambda patch: patch.setitem(grades.WORTH, "presumed", _excusing("presumed"))),
    "differs": (FILTERING, lambda patch: patch.setitem(grades.WORTH, "differs", _excusing("differs"))),
}


@pytest.mark.parametrize("deeds", [FILTERING, EDITING])
def test_it_passes_these_deeds_with_the_grades_as_they_are(deeds):
    assert simulate(only(Housekeeping, *deeds), runs=24)["losses"] > 5


@pytest.mark.parametrize("grade", grades.Grade)
def test_it_fails_with_any_grade_loosened(grade, monkeypatch):
    deeds, loosen = LOOSENED[grade]
    loosen(monkeypatch)
    # Or a false "safe to delete" would end the run first, which only the grade "proven" can give.
    with pytest.raises(AssertionError, match="in silence" if grade != "proven" else None):
        simulate(only(Housekeeping, *deeds), runs=24)
