"""How many experiments may vanish at once before a person is asked."""

import pytest

from tests.support.copies import mirror
from tests.support.site import TINY, lsm


@pytest.mark.parametrize(
    ("gone", "of", "is_held"), [(4, 5, False), (5, 11, False), (5, 10, True), (19, 41, False), (20, 41, True)]
)
def test_twenty_are_held_or_five_that_are_half_of_the_root(site, gone, of, is_held):
    paths = [lsm(site.root / f"{number}.lsm", (1, 1, 1, 8, 8)) for number in range(of)]
    site.scan()
    for path in paths[:gone]:
        path.unlink()
    missing = list(site.scan().values()).count("missing")
    assert (missing, site.alerts()) == ((0, ["held"]) if is_held else (gone, ["missing"] * gone))


def test_what_a_whole_twin_has_does_not_count_towards_a_hold(site, storage):
    paths = [lsm(site.root / f"{number}.lsm", TINY) for number in range(7)]
    for path in paths[:2]:
        mirror(path, storage)
    site.scan()
    for path in paths[:6]:
        path.unlink()
    site.scan()
    assert site.alerts() == ["missing"] * 4
