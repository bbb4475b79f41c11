import pytest


def with_copier(site):
    """The site's own root is the PC. Returns the storage root, whose folder `scope` gets the copies."""
    storage = site.add_root("nas", storage=True)
    site.settings["roots"][0]["copy_to"] = "nas"
    site.configure(watch={"settle_seconds": 0})
    return storage


@pytest.fixture
def nas(site):
    return with_copier(site)


@pytest.fixture
def any_nas(any_site):
    return with_copier(any_site)
