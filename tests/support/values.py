"""Plain values for the life cycle's rules, with no file and no database behind them."""

from datetime import UTC, datetime, timedelta
from itertools import count

from ingestd.lifecycle.facts import Checksum, Copy, Experiment, File, Reason, Root
from ingestd.model import Role, State

NOW = datetime(2030, 1, 1, tzinfo=UTC)
PC = Root(1, "pc", "/pc", scanned_at=NOW)
NAS = Root(2, "nas", "/nas", storage=True, scanned_at=NOW)
BACKUP = Root(3, "backup", "/backup", storage=True, scanned_at=NOW)

_numbers = count(1)


def history(*steps, path="a", size=100):
    """From steps such as "x first" and "y grew", each a checksum and its reason, the oldest first."""
    return [
        Checksum(None, path, step.split()[0], size, Reason(step.split()[1]), NOW + timedelta(days))
        for days, step in enumerate(steps)
    ]


def image(path, sha256=None, slot=None, size=100, mtime=0, **fields):
    """A raw image, which has been read if it has a checksum. Its slot follows from its name by default."""
    read = {"sha256": sha256, "verified_at": NOW, "inode": next(_numbers)} if sha256 else {}
    part = {"slot": slot or sum(path.encode()), "is_primary": True, "stands_alone": True}
    return File(path, size, mtime, 0, Role.IMAGE)._replace(**read | part | fields)


def run(root, *files, path="run", **columns):
    """A whole experiment folder, judged a day ago. All are twins, unless they get other acquisitions."""
    then = NOW - timedelta(1)
    known = Experiment(next(_numbers), root.id, path, "any", True, then, then, "", State.OK, State.OK, 1)
    sums = (Checksum(None, f.path, f.sha256, f.size_bytes, Reason.FIRST, then) for f in files if f.sha256)
    known = known._replace(**{"acquisition_id": 1, "content_key": "key"} | columns)
    return Copy(root, known, files, checksums=tuple(sums))
