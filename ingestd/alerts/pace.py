"""The first alert leaves at once, and a burst folds into digests."""

from __future__ import annotations

from dataclasses import dataclass

PROMPT_MESSAGES = 5  # then one for each `digest_seconds`


@dataclass
class SendingPace:
    """When a recipient may be written to again."""

    digest_seconds: float
    next_at: float = 0
    _recent: float = 0  # messages sent lately; one is forgotten in each `digest_seconds`
    _sent_at: float = 0
    _failures: int = 0

    def sent(self, now: float) -> None:
        forgotten = (now - self._sent_at) / self.digest_seconds if self.digest_seconds else self._recent
        self._recent, self._sent_at, self._failures = (
            min(max(0, self._recent - forgotten) + 1, PROMPT_MESSAGES),
            now,
            0,
        )
        prompt = self._recent <= PROMPT_MESSAGES - 1
        self.next_at = now + (min(self.digest_seconds, 2**self._recent) if prompt else self.digest_seconds)

    def failed(self, now: float) -> None:
        self.next_at = now + min(2**self._failures, 120)
        self._failures = min(self._failures + 1, 10)
