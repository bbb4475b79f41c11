"""What is to be copied or mended, on plain values."""

from datetime import date

import pytest

from ingestd.findings import Finding
from ingestd.lifecycle.copying import plans, repairs
from ingestd.lifecycle.copying.plans import Action, FileCase, Inspected, Occupant
from ingestd.lifecycle.ledger import Entry, Receipt
from ingestd.model import FileStat, Role, State
from tests.support.values import NAS, NOW, PC, image, run

ONE_ACQUISITION = (Inspected(frozenset([1])), Inspected(frozenset([1])))


def case(name="a", size=100, mtime=2, **facts):
    return FileCase(Entry(FileStat(name, size, mtime, 0), 1, 1), f"pc/{name}", **facts)


def there(sha256=None, size=100, **facts):
    return Occupant(Entry(FileStat("pc/a", size, 1, 0), 2, 2), sha256, **facts)


OURS = {"occupant": there("old"), "written": [Receipt(2, "pc/a", 100, 1, 0, 2, "old", NOW)]}

STEPS = {
    "it has no copy": (case(), Action.COPY),
    "it has a proven copy elsewhere": (case(sha256="x", is_kept=True), Action.LEAVE),
    "a file elsewhere looks like it": (case(may_be_kept=True), Action.READ_SOURCE),
    "that file has turned out to differ": (case(sha256="x", may_be_kept=True), Action.COPY),
    "its name is taken, and it is unread": (case(occupant=there()), Action.READ_SOURCE),
    "the file with its name is unread": (case(sha256="x", occupant=there()), Action.READ_TARGET),
    "that has the same bytes": (case(sha256="x", occupant=there("x")), Action.LEAVE),
    "that has somebody else's bytes": (case(sha256="x", occupant=there("y")), Action.KEEP_ASIDE),
    "that has another size": (case(occupant=there(size=5)), Action.KEEP_ASIDE),
    "a folder has its name": (case(occupant=Occupant(None)), Action.KEEP_ASIDE),
    "it was edited since we copied it": (case(sha256="new", **OURS), Action.REPLACE),
    "it has other bytes under the same mtime": (case(sha256="new", mtime=1, **OURS), Action.HOLD),
    "and a person has accepted those": (
        case(sha256="new", mtime=1, is_vouched_for=True, **OURS),
        Action.REPLACE,
    ),
    "it is known to have rotted": (case(sha256="new", has_rotted=True, **OURS), Action.HOLD),
    "an image has other bytes of one size": (case(sha256="new", role=Role.IMAGE, **OURS), Action.HOLD),
    "it was cut since we copied it": (case(size=50, has_flaws=True, **OURS), Action.KEEP_ASIDE),
    "our copy has rotted": (case(sha256="old", **OURS | {"occupant": there("bad")}), Action.HOLD),
}


@pytest.mark.parametrize("row", STEPS)
def test_what_happens_to_one_file(row):
    file, action = STEPS[row]
    assert [step.action for step in plans.planned([file], ONE_ACQUISITION)] == [action]


def actions(cases, inspected=None):
    return [step.action for step in plans.planned(cases, inspected)]


def test_an_experiment_is_copied_whole_even_if_a_part_has_a_copy_elsewhere():
    cases = [case("a", role=Role.IMAGE), case("b", role=Role.IMAGE, sha256="x", is_kept=True)]
    assert actions(cases) == [Action.INSPECT]
    assert actions(cases, (Inspected(frozenset([1])), Inspected())) == [Action.COPY] * 2


def test_it_is_not_mixed_into_another_acquisition_of_its_name():
    cases = [case("a", role=Role.IMAGE), case("b", role=Role.IMAGE)]
    assert actions(cases, (Inspected(frozenset([1])), Inspected(frozenset([2])))) == [Action.KEEP_ASIDE] * 2


def test_notes_alone_do_not_take_the_name_of_an_experiment_that_lies_elsewhere():
    cases = [case("a", role=Role.IMAGE, sha256="x", is_kept=True), case("notes")]
    assert actions(cases) == [Action.LEAVE, Action.KEEP_ASIDE]


@pytest.mark.parametrize(
    ("experiment", "taken", "place"),
    [
        (None, [], "pc/run/ingestd-aside-2030-01-02/a"),
        (None, ["pc/run/ingestd-aside-2030-01-02/a"], "pc/run/ingestd-aside-2030-01-02-2/a"),
        ("pc/run", [], "pc/ingestd-aside-2030-01-02/run files/a"),
    ],
)
def test_where_a_file_is_kept_aside(experiment, taken, place):
    assert plans.place_aside("pc/run/a", experiment, date(2030, 1, 2), taken) == place


def rotten():
    copy = run(
        NAS, image("a", "x", found_sha256="bad"), image("b", "y"), state=State.BROKEN, verdict=State.BROKEN
    )
    return copy._replace(findings=(Finding.of("checksum_mismatch", "a", "has other bytes"),))


DONORS = {
    "the same checksum": (image("a", "x"), ["run/a"]),
    "the same checksum under another name": (image("z", "x", slot=image("a").slot), ["run/z"]),
    "unread, and so checked as it is copied": (image("a"), ["run/a"]),
    "another checksum": (image("a", "z"), []),
    "it has rotted too": (image("a", "x", found_sha256="worse"), []),
}


@pytest.mark.parametrize("row", DONORS)
def test_what_may_mend_a_rotten_file(row):
    file, donors = DONORS[row]
    (mend,) = repairs.needed(rotten(), [run(PC, file)])
    assert (mend.path, mend.sha256, [donor.path for donor in mend.donors]) == ("run/a", "x", donors)


def test_a_whole_experiment_needs_no_mending():
    assert repairs.needed(run(NAS, image("a", "x")), [run(PC, image("a", "x"), image("b", "y"))]) == []
