"""One damage is one alert, and its repair one more, though checksums learn of each later than readers do."""

import pytest

from ingestd.samples.luxendo import Run, write_image
from tests.support.copies import acquire, mirror, rot
from tests.support.reading import cut, flip_bit

HARM = {"cut": lambda file: cut(file, 0.5), "rot": lambda file: flip_bit(file, 0)}


@pytest.fixture
def copies(site, storage):
    original = Run(site.root / "run", sidecars=True).write([0, 1]).folder
    copy = mirror(original, storage)
    site.settle()
    return original, copy


@pytest.mark.parametrize(
    ("harm", "pattern", "state"),
    [
        ("rot", "main_raw.lux.h5", "broken"),
        ("rot", "raw/*/*.h5", "broken"),
        ("cut", "raw/*/*.json", "suspect"),
    ],
)
def test_a_restore_is_answered_by_good_news_alone(site, storage, copies, harm, pattern, state):
    original, copy = copies
    HARM[harm](min(copy.glob(pattern)))
    site.settle(scrub_code=1)
    assert (len(site.problems()), site.alerts()) == (2, [state])
    mirror(original, storage)
    site.settle()
    assert (site.problems(), site.alerts()) == ([], [state, "repaired"])


def test_a_restore_of_the_wrong_bytes_is_told_once_they_are_read(site, storage, copies):
    original, copy = copies
    flip_bit(max(copy.glob("raw/*/*.h5"), key=lambda file: (file.stat().st_size, file)), 0)
    site.settle(scrub_code=1)
    mirror(original, storage)
    rot(copy / "raw")
    site.scan()
    assert site.alerts() == ["broken"]
    site.run("scrub", code=1)
    assert (site.problems(), site.alerts()) == ([("nas/run", "checksum_mismatch")], ["broken"] * 2)


def test_new_damage_does_not_wait_for_the_checksums(site, storage, copies):
    original, copy = copies
    flip_bit(min(copy.glob("raw/*/*.h5")), 0)
    site.settle(scrub_code=1)
    mirror(original, storage)
    cut(max(copy.glob("raw/*/*.h5")), 0.5)
    site.scan()
    assert site.alerts() == ["broken"] * 2


def test_mending_what_arrived_damaged_casts_no_doubt_on_the_original(site, storage):
    original = Run(site.root / "run", sidecars=True).write([0, 1]).folder
    flip_bit(min(mirror(original, storage).glob("raw/*/*.json")), 0)
    site.settle(scrub_code=1)
    mirror(original, storage)
    site.scan()
    assert [place for place, _ in site.problems() if place != "nas/run"] == []
    site.settle()
    assert (site.problems(), site.alerts()) == ([], ["suspect", "repaired"])


def test_a_document_that_was_made_longer_and_invalid_has_its_whole_copy_named(site, storage):
    original = acquire(site.root, "visor")
    (document,) = mirror(original, storage).glob("*/*.zarr/zarr.json")
    site.settle()
    document.write_text(document.read_text() + ",")
    site.scan()
    assert f"whole copy at {original}" in site.run("status").out


def test_accepting_an_edit_accepts_no_rot_with_it(site, copies):
    sidecar = min(copies[1].glob("raw/*/*.json"))
    sidecar.write_text(sidecar.read_text() + " ")
    rot(copies[1] / "raw")
    site.settle(scrub_code=1)
    assert f"such as {sidecar}" in site.run("accept", "nas/run", code=2).err
    site.run("accept", sidecar)
    assert site.problems() == [("nas/run", "checksum_mismatch")]


def test_a_pc_that_lacks_only_later_work_is_still_advised(site, copies):
    made = Run(copies[1])
    write_image(made.folder / "processed/fused.lux.h5", made.pixels(1), made.document(0))
    site.settle()
    rot(made.folder / "raw")
    site.settle(scrub_code=1)
    assert f"from the whole copy at {copies[0]}." in " ".join(site.run("status").out.split())
