"""Whatever happens to the bytes, the answer is a verdict, and it is cheap."""

import json
from contextlib import closing

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ingestd.samples import lsm_blocks, lsm_tiff, luxendo, visor
from ingestd.samples.lsm import Lsm
from ingestd.samples.pictures import noise
from ingestd.system.workers import Lost, Worker
from tests.support.fuzzing import measured

pytestmark = [pytest.mark.real_workers, pytest.mark.xdist_group(__name__)]  # they share a costly fixture

WORDS = st.sampled_from(
    [b"\0\0\0\0", b"\xff\xff\xff\xff", b"\xff\xff\xff\x7f", b"\0\0\0\x80", b"\1\0\0\0", bytes(64)]
)
EDITS = st.lists(st.tuples(st.integers(0, 10**6), WORDS | st.binary(min_size=1, max_size=4)), max_size=6)
VALUES = st.sampled_from(
    [None, True, -1, 0, 10**30, 1e308, float("nan"), "", "x", "../..", [], [[]], {}, [{}], [0] * 5]
)


@pytest.fixture(scope="module")
def experiments(tmp_path_factory):
    """By kind: the experiment, and the files of it that are damaged in turn."""
    folder = tmp_path_factory.mktemp("mutations")
    events = {"events": lsm_blocks.events([(1001, 2, "bleach")])}
    stack = noise((2, 2, 2, 2, 8, 8), "uint8")
    run = luxendo.Run(folder / "run", ("0",), shape=(2, 8, 8), levels=1).write([0, 1])
    lone = luxendo.write_image(folder / "lone.lux.h5", run.pixels(0), None)
    (folder / "lone.json").write_text(json.dumps(run.document(0)))
    sample = visor.write_sample(folder / "a.vsr", [noise((1, 1, 2, 8, 8))])
    files = {
        "lsm": Lsm(stack, positions_um=[(0, 0, 0), (1, 1, 1)], blocks=events, thumbnails=None).write(
            folder / "a.lsm"
        ),
        "lzw": Lsm(stack[0, :1], lzw=True).write(folder / "b.lsm"),
        "1994": lsm_tiff.write(folder / "c.lsm", noise((3, 8, 8), "uint8")),
    }
    return {name: (path, [path]) for name, path in files.items()} | {
        "luxendo": (run.folder, [run.path(0), run.folder / "main_raw.lux.h5"]),
        "sidecar": (lone, [folder / "lone.json"]),
        "visor": (sample, sorted(path for path in sample.rglob("*") if path.is_file())),
    }


@pytest.fixture(scope="module")
def judge(experiments):
    def judge(experiment, file, content, deep):
        original = file.read_bytes()
        file.write_bytes(content)
        try:
            (result,) = worker.map(measured, [(experiment, deep)], timeout=60)
        finally:
            file.write_bytes(original)
        assert not isinstance(result, Lost), result
        state, peak_mb = result
        assert peak_mb < whole_mb + 100
        return state

    with closing(Worker()) as worker:
        *_, (_, whole_mb) = worker.map(measured, [(path, True) for path, _ in experiments.values()])
        yield judge


@pytest.mark.parametrize("kind", ["lsm", "lzw", "1994", "luxendo", "visor"])
@settings(max_examples=150)
@given(choice=st.integers(0, 99), edits=EDITS, deep=st.booleans())
def test_mutated_bytes(experiments, judge, kind, choice, edits, deep):
    experiment, files = experiments[kind]
    file = files[choice % len(files)]
    content = bytearray(file.read_bytes())
    for place, data in edits:
        at = place % len(content)
        content[at : at + len(data)] = data
    assert judge(experiment, file, content, deep) in ("ok", "suspect", "broken")


@pytest.mark.parametrize("kind", ["lsm", "1994", "luxendo", "visor"])
@settings(max_examples=60)
@given(choice=st.integers(0, 99), place=st.integers(0, 10**6))
def test_any_cut_is_broken(experiments, judge, kind, choice, place):
    experiment, files = experiments[kind]
    file = files[choice % len(files)]
    state = "suspect" if file.name in ("info.json", "selected.json") else "broken"  # these cost no image
    assert judge(experiment, file, file.read_bytes()[: place % file.stat().st_size], False) == state


def slots(value):
    for key, item in (
        value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    ):
        yield value, key
        yield from slots(item)


@pytest.mark.parametrize("kind", ["sidecar", "visor"])
@settings(max_examples=300)
@given(
    choice=st.integers(0, 99),
    changes=st.lists(st.tuples(st.integers(0, 999), VALUES), min_size=1, max_size=4),
)
def test_json_with_values_of_the_wrong_kind(experiments, judge, kind, choice, changes):
    experiment, files = experiments[kind]
    documents = [file for file in files if file.suffix == ".json"]
    file = documents[choice % len(documents)]
    document = json.loads(file.read_text())
    places = list(slots(document))
    for place, value in changes:
        holder, key = places[place % len(places)]
        holder[key] = value
    assert judge(experiment, file, json.dumps(document).encode(), True) in ("ok", "suspect", "broken")
