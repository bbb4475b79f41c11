"""Python's garbage collector."""

import gc


def collect_seldom() -> None:
    """A scan makes millions of tuples and next to no cycles. Looking for those would take a sixth of it."""
    gc.set_threshold(50_000, 10, 10)
