"""Waiting on a condition. The timeouts are generous: they cost time only when a test fails."""

import asyncio
import inspect
import time

TIMEOUT = 30
_INTERVAL = 0.02


def wait_until(condition, what=None, timeout=TIMEOUT):
    """Call `condition` until it gives something true, and return that."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, _gave_up(condition, what, timeout)
        time.sleep(_INTERVAL)
    return result


def wait_for_value(read, expected, timeout=TIMEOUT):
    """Call `read` until it gives `expected`. A failure shows what it gave instead."""
    deadline = time.monotonic() + timeout
    while (value := read()) != expected:
        assert time.monotonic() < deadline, f"still {value!r} after {timeout} s, not {expected!r}"
        time.sleep(_INTERVAL)


async def eventually(condition, what=None, timeout=TIMEOUT):
    """`wait_until` for async tests. `condition` may be a plain or a coroutine function."""
    deadline = time.monotonic() + timeout
    while True:
        result = condition()
        if inspect.isawaitable(result):
            result = await result
        if result:
            return result
        assert time.monotonic() < deadline, _gave_up(condition, what, timeout)
        await asyncio.sleep(_INTERVAL)


def _gave_up(condition, what, timeout):
    if what is None:
        try:
            what = inspect.getsource(condition).strip()
        except (OSError, TypeError):
            what = repr(condition)
    return f"waited {timeout} s in vain for: {what}"
