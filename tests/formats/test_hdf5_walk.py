"""The quick way through a main file finds what the plain one does."""

import tempfile
from contextlib import suppress
from pathlib import Path

import h5py
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ingestd.formats.base import Source
from ingestd.formats.luxendo import hdf5
from ingestd.model import Listing
from tests.support.reading import expect

MAIN = "main.lux.h5"
PATHS = st.lists(st.sampled_from("abé"), min_size=1, max_size=4).map("/".join)
MAKERS = {
    "group": lambda file, path, other: file.create_group(path),
    "dataset": lambda file, path, other: file.create_dataset(path, data=1),
    "external": lambda file, path, other: file.update({path: h5py.ExternalLink("a.h5", other)}),
    "soft": lambda file, path, other: file.update({path: h5py.SoftLink(f"../{other}")}),
}


def walked(folder, is_index):
    source = Source(Path(folder), Listing(".", "luxendo", True, ()))
    with hdf5.opened(source, MAIN) as file:
        contents = hdf5.walk(file, source, is_index)
    return sorted(contents.groups), sorted(contents.datasets), contents.links


@given(
    st.lists(st.tuples(st.sampled_from(list(MAKERS)), PATHS, PATHS), max_size=12),
    st.sampled_from(["earliest", "latest"]),
)
def test_any_tree(entries, version):
    with tempfile.TemporaryDirectory() as folder:
        with h5py.File(f"{folder}/{MAIN}", "w", libver=version) as file:
            for kind, path, other in entries:
                with suppress(ValueError, KeyError, OSError, RuntimeError, TypeError):  # its name is taken
                    MAKERS[kind](file, path, other)
        assert walked(folder, True) == walked(folder, False)


@pytest.mark.parametrize("target", ["t0", "t0/c", "t1", "t1/c"])
def test_a_group_with_two_names_is_entered_once(tmp_path, target):
    with h5py.File(tmp_path / MAIN, "w") as file:
        for time in ("t0", "t1"):
            file[f"{time}/c/Data"] = h5py.ExternalLink(f"{time}.lux.h5", "Data")
        file["t1/c/again"] = file[target]
    groups, _, links = walked(tmp_path, True)
    assert (groups, links["/t1/c/again"]) == (["/t0", "/t0/c", "/t1", "/t1/c"], (None, f"/{target}"))


def test_a_circle_through_the_top_ends(tmp_path):
    with h5py.File(tmp_path / MAIN, "w") as file:
        file["t0/c/again"] = file["/"]
    assert walked(tmp_path, True) == walked(tmp_path, False)


def test_the_limits_hold_in_a_main_file(tmp_path, monkeypatch):
    with h5py.File(tmp_path / MAIN, "w") as file:
        for number in range(30):
            file[f"{number % 3}/{number}/Data"] = h5py.ExternalLink("a.lux.h5", "Data")
    for limit, words in ("MAX_LINKS", "20 links"), ("MAX_OBJECTS", "20 objects"):
        with monkeypatch.context() as patch:
            patch.setattr(hdf5, limit, 20)
            expect(tmp_path, "broken", "limit_exceeded", words)
