"""Python's garbage collector."""

import gc


def collect_seldom() -> None:
    """A scan makes millions of tuples and next to no cycles. Looking for those would take a sixth of it."""
    # Not higher: what a shrinking backlog frees is counted against it, and garbage would then pile up.
    gc.set_threshold(10_000, 10, 10)
