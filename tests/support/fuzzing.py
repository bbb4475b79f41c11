"""Runs in a worker process, where a crash in a C library fails one example and not the test run."""

from tests.support.reading import inspect


def measured(case, _tick):
    """The state, and the peak megabytes that it took."""
    path, deep = case
    state = inspect(path, deep=deep).state
    with open("/proc/self/status") as status:
        peak = next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1000
    return state, peak
