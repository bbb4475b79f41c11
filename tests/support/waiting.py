import time


def until(condition, timeout=90, explain=lambda: ""):
    """Return the first true value. The timeout only ends a failing test, and measures nothing."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still waiting after {timeout} s\n{explain()}"
        time.sleep(0.05)
    return value
