import pytest

from ingestd.system.workers import Worker


@pytest.fixture(autouse=True)
def workers_in_this_process(monkeypatch):
    """Starting readers would be most of these tests' time. A daemon that they start has real ones."""
    monkeypatch.setattr(
        Worker,
        "map",
        lambda self, function, items, *_: (function(item, lambda size=0: None) for item in items),
    )


@pytest.fixture
def storage(site):
    """The site's own root is the PC."""
    site.configure(convert={"output": site.output})
    return site.add_root("nas", storage=True)
