import os
import platform
import sys
import tempfile
from pathlib import Path

from benchmarks import converting, copying, limits, pages, scanning, scrubbing, watching
from benchmarks.accuracy import table as accuracy
from benchmarks.bench import Bench

ALL = {
    function.__name__: function
    for module in (scanning, watching, converting, pages, limits, scrubbing, copying, accuracy)
    for function in module.BENCHMARKS
}

if unknown := set(sys.argv[1:]) - set(ALL):
    sys.exit(f"No such benchmark: {', '.join(unknown)}. There are: {', '.join(ALL)}")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package is compiled
print(f"{len(os.sched_getaffinity(0))} cores, Python {platform.python_version()}\n")
print("| Work | Target | Measured | |\n|---|---|---|---|", flush=True)
with tempfile.TemporaryDirectory(prefix="ingestd-bench-") as scratch:
    # The inputs take minutes to write, so a named folder keeps them for the next run.
    bench = Bench(Path(os.environ.get("INGESTD_BENCH_DATA", scratch)), Path(scratch))
    for name in sys.argv[1:] or ALL:
        for row in ALL[name](bench):
            verdict = {True: "met", False: "**missed**", None: ""}[row.met]
            print(f"| {row.work} | {row.target} | {row.measured} | {verdict} |", flush=True)
