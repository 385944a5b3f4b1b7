"""The thread in which simulated lines run, with timers finer than a byte on the wire."""

import asyncio
import select
import selectors
import threading
import time
from collections.abc import Coroutine
from typing import Any, TypeVar

_T = TypeVar("_T")
_LONGEST_WAIT = 0.005


class _FineSelector(selectors.DefaultSelector):
    """Waits to the microsecond, where epoll alone would round up to a millisecond.

    It also looks often, so that we know how long bytes may have waited for a busy machine.
    """

    def __init__(self) -> None:
        super().__init__()
        self.looked_before_at = self._looked_at = time.monotonic()

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        timeout = _LONGEST_WAIT if timeout is None else min(timeout, _LONGEST_WAIT)
        if timeout > 0 and hasattr(self, "fileno"):
            select.select([self.fileno()], [], [], timeout)
            timeout = 0
        self.looked_before_at, self._looked_at = self._looked_at, time.monotonic()
        return super().select(timeout)


class SimulatorThread:
    def __init__(self) -> None:
        self._selector = _FineSelector()
        self.loop = asyncio.SelectorEventLoop(self._selector)
        self._thread = threading.Thread(target=self.loop.run_forever, name="simulator", daemon=True)
        self._thread.start()

    @property
    def earliest_arrival(self) -> float:
        """Bytes that are being read now came after this moment."""
        return self._selector.looked_before_at

    def run(self, job: Coroutine[Any, Any, _T]) -> _T:
        """From another thread: run a coroutine here, and wait for it."""
        return asyncio.run_coroutine_threadsafe(job, self.loop).result()

    def close(self) -> None:
        self.run(asyncio.sleep(0))  # transports finish closing in the next round
        self.loop.call_soon_threadsafe(self.loop.stop)
        self._thread.join()
        self.loop.close()
