"""How many experiments may vanish at once before a person is asked."""

import pytest

from tests.support.site import lsm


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
