import pytest

from tests.support.site import run
from tests.support.stores import validated


@pytest.fixture
def convert(tmp_path):
    def convert(path):
        store = tmp_path / "out" / f"{path.name}.ome.zarr"
        ran = run("convert", path, store)
        assert (ran.code, ran.out) == (0, f"{store}\n"), ran
        return store, validated(store)

    return convert
