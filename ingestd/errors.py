"""The error that a person can mend."""


class Refusal(Exception):
    """Shown as one line, with exit code 2 and no traceback."""
