import pytest


@pytest.fixture
def storage(site):
    """The site's own root is the PC."""
    site.configure(convert={"output": site.output})
    return site.add_root("nas", storage=True)
