"""Notices that this process was frozen, since what reaches it just afterwards may be old."""

from collections import deque

TICK_SECONDS = 0.1
SUSPICION_SECONDS = 1.0
_SHORTEST_STALL = 2.5 * TICK_SECONDS


class StallGuard:
    def __init__(self, now: float) -> None:
        self._ticked_at = now
        self._stalls: deque[tuple[float, float]] = deque(maxlen=8)  # end and length

    def tick(self, now: float) -> None:
        """Call it every TICK_SECONDS."""
        if now - self._ticked_at > _SHORTEST_STALL:
            self._stalls.append((now, now - self._ticked_at))
        self._ticked_at = now

    def recent_stall(self, now: float, within: float = SUSPICION_SECONDS) -> float:
        """The length of the longest stall that has just ended, or 0."""
        self.tick(now)  # after a freeze, a request may be read before the timer fires
        return max((length for end, length in self._stalls if now - end <= within), default=0.0)
