"""What ingestd says of each case, asked as a user would."""

import json
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from benchmarks.bench import INGESTD

_STALL_SECONDS = 180
_UNFINISHED = """
SELECT path, state FROM experiments WHERE state = 'arriving'
UNION ALL
SELECT path, 'not scrubbed' FROM experiments e
WHERE state IN ('ok', 'suspect') AND scrubbed_at IS NULL AND scrub_error IS NULL
AND EXISTS (SELECT 1 FROM files WHERE experiment_id = e.id)
UNION ALL
SELECT e.path, 'job ' || j.state FROM jobs j JOIN experiments e ON e.id = j.experiment_id
WHERE j.state IN ('queued', 'running')
"""
_TWINS = """
SELECT a.path, b.path FROM experiments a JOIN experiments b USING (acquisition_id) WHERE a.id < b.id
"""


class Verdict(NamedTuple):
    """Of all the rows in one case's folder: a leftover may have its own."""

    states: set
    codes: set

    def __str__(self):
        return " ".join(["+".join(sorted(self.states)) or "unseen", *sorted(self.codes)])


def _case_of(path):
    return Path(path).parts[0]


def _by_case(rows):
    verdicts = defaultdict(lambda: Verdict(set(), set()))
    for path, state, codes in rows:
        verdicts[_case_of(path)].states.add(state)
        verdicts[_case_of(path)].codes.update(filter(None, codes))
    return verdicts


def quick_check(root):
    # In a folder, `check` passes over .tif files.
    command = [*INGESTD, "check", "--json", root, *root.glob("*/*.tif")]
    ran = subprocess.run(command, capture_output=True, text=True)
    assert ran.returncode in (0, 1) and ran.stdout, ran.stderr
    return _by_case(
        (Path(row["path"]).relative_to(root), row["state"], [finding["code"] for finding in row["findings"]])
        for row in json.loads(ran.stdout)
    )


def _wait_until_idle(site, daemon):
    """Idle before and after a whole rescan, since one step's end may be about to start another."""
    last, changed = None, time.monotonic()
    while True:
        assert daemon.poll() is None, daemon.log[-3000:]
        if not (unfinished := sorted(site.sql(_UNFINISHED))):
            states = site.states()
            site.until_rescans()
            if not site.sql(_UNFINISHED) and site.states() == states:
                return
        if unfinished != last:
            last, changed = unfinished, time.monotonic()
        elif time.monotonic() - changed > _STALL_SECONDS:
            print(f"The daemon is stuck, and is judged as it stands: {unfinished}", file=sys.stderr)
            return
        time.sleep(1)


@contextmanager
def life_cycle(bench, root):
    """A context, so that the results are out before the site objects to a traceback in the daemon's log."""
    with bench.site(root) as site:
        site.configure(
            roots=[{"name": "scope", "path": root, "tiff": True}],
            watch={"settle_seconds": 0.2, "grace_seconds": 1, "rescan_seconds": 10},
            scrub={"after_seconds": 0, "mb_per_second": 100_000},
            convert={"output": site.output, "workers": 2, "retry_seconds": 0},
        )
        daemon = site.daemon()
        _wait_until_idle(site, daemon)
        daemon.stop()
        rows = site.sql(
            "SELECT e.path, e.state, f.code FROM experiments e LEFT JOIN findings f ON f.experiment_id = e.id"
        )
        yield _by_case((path, state, [code]) for path, state, code in rows)
        twins = [pair for pair in site.sql(_TWINS) if len(set(map(_case_of, pair))) > 1]
        assert not twins, f"these cases could testify for each other: {twins}"
