"""A scan vouches for a root for one day."""

from datetime import UTC, datetime, timedelta

import pytest

from ingestd.lifecycle import roots
from ingestd.lifecycle.facts import Root


@pytest.mark.parametrize(("hours", "vouches"), [(23, True), (25, False)])
def test_a_root_vouches_for_a_day_after_its_last_scan(hours, vouches):
    now = datetime.now(UTC)
    root = Root(1, "nas", "/nas")._replace(scanned_at=now - timedelta(hours=hours))
    assert (roots.cannot_vouch(root, now) is None) == vouches


def test_storage_that_cannot_be_listed_throughout_vouches_for_nothing():
    now = datetime.now(UTC)
    root = roots.scanned(Root(1, "nas", "/nas"), ["private: permission denied"], now)
    assert roots.cannot_vouch(root, now) is None
    assert "cannot be listed throughout" in roots.cannot_vouch(root._replace(storage=True), now)
