"""A bound on how often something that outsiders can cause is logged or audited."""

import math


class RateLimit:
    """Allows a burst, then one more for each `interval` seconds, and counts what it held back."""

    def __init__(self, burst: int, interval: float) -> None:
        self._slack = (burst - 1) * interval
        self._interval = interval
        self._spent_until = -math.inf
        self._held_back = 0

    def allow(self, now: float) -> bool:
        if now < self._spent_until - self._slack:
            self._held_back += 1
            return False
        self._spent_until = max(now, self._spent_until) + self._interval
        return True

    def take_remark(self) -> str:
        """For the end of an allowed message: how many like it were left out before it."""
        count, self._held_back = self._held_back, 0
        return f" ({count} more left out before this)" if count else ""
