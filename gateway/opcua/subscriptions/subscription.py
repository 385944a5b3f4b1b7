"""When a subscription speaks, and what it keeps for Republish.

Part 4 counts publishing cycles. Here they are deadlines, so an idle subscription costs nothing.
"""

import asyncio
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

from asyncua import ua

from gateway.bridge.api import Client
from gateway.opcua import limits
from gateway.opcua.subscriptions.items import Load
from gateway.opcua.subscriptions.monitor import Monitor
from gateway.opcua.transport.codec import (
    UINT32,
    Codes,
    Ids,
    Refused,
    array,
    extension_object,
    numbers,
    time_now,
)

_LAST_SEQUENCE_NUMBER = 2**32 - 1


class Terms(NamedTuple):
    interval: float  # seconds
    lifetime_count: int
    keep_alive_count: int
    max_notifications: int
    priority: int

    @classmethod
    def revised(
        cls, interval_ms: float, lifetime: int, keep_alive: int, most: int, priority: int
    ) -> "Terms":
        interval = limits.clamp(interval_ms / 1000, limits.PUBLISHING_SECONDS)
        keep_alive = min(keep_alive or 1, int(limits.KEEP_ALIVE_SECONDS / interval))
        lifetime = max(min(lifetime, int(limits.LIFETIME_SECONDS / interval)), 3 * keep_alive)
        return cls(interval, lifetime, keep_alive, most or limits.MONITORED_ITEMS, priority)


class Outlet(Protocol):
    """A session's Publish requests, as a subscription sees them."""

    client: Client
    owner: object
    connected: bool

    def asked_at(self) -> float:
        """When it last had a request."""

    def offer(self, subscription: "Subscription") -> None: ...

    def release(self, subscription: "Subscription", notice: int | None) -> None: ...


class Surroundings(NamedTuple):
    load: Load
    read: Callable[[ua.ReadValueId, Client], ua.DataValue]
    check_alive: Callable[[], object]
    forget: Callable[[int], object]


class Subscription:
    def __init__(self, id: int, terms: Terms, outlet: Outlet, surroundings: Surroundings) -> None:
        self.id = id
        self.outlet = outlet
        self.closed = False
        self.due = False  # it speaks as soon as there is a request
        self._around = surroundings
        self._loop = asyncio.get_running_loop()
        self._enabled = True
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf
        self._next_number = 1
        self._unacknowledged: dict[int, bytes] = {}
        self.monitor = Monitor(surroundings.load, self._loop.time, self._read, self._wake)
        self._keep_alive_at = self._loop.time() + terms.interval  # the first cycle always speaks
        self.set_terms(terms)

    def set_terms(self, terms: Terms) -> None:
        self.terms = terms
        self._origin = self._used_at = now = self._loop.time()
        self._keep_alive_at = min(self._keep_alive_at, now + self._keep_alive_seconds)
        self._cycle, self._cycle_at = 0, math.inf  # the latest that was waited for
        self._wake()
        self._schedule()

    def set_enabled(self, enabled: bool) -> None:
        self._enabled = enabled
        self._wake()

    def touch(self) -> None:
        self._used_at = self._loop.time()

    def move_to(self, outlet: Outlet) -> None:
        self.outlet.release(self, Codes.GoodSubscriptionTransferred)
        self.outlet, self.due = outlet, False
        self._keep_alive_at = self._loop.time() + self.terms.interval
        self.set_terms(self.terms)

    def close(self, notice: int | None = None) -> None:
        self.closed = True
        if self._timer:
            self._timer.cancel()
        self.monitor.close()
        for number in self.available:
            self.acknowledge(number)
        self._around.forget(self.id)
        self.outlet.release(self, notice)

    @property
    def available(self) -> list[int]:
        return list(self._unacknowledged)

    def acknowledge(self, number: int) -> int:
        message = self._unacknowledged.pop(number, None)
        if message is None:
            return Codes.BadSequenceNumberUnknown
        self._around.load.notification_bytes -= len(message)
        return Codes.Good

    def republish(self, number: int) -> bytes:
        if number not in self._unacknowledged:
            raise Refused(Codes.BadMessageNotAvailable)
        return self._unacknowledged[number]

    def speak(self, max_bytes: int) -> bytes:
        """A PublishResponse but for its acknowledgements: notifications, or a keep-alive."""
        self._around.check_alive()
        self.monitor.release_held(self.terms.interval)
        data = []
        if self._enabled:
            budget = min(max_bytes // 2, limits.PUBLISH_BYTES)
            data = self.monitor.take_notifications(self.terms.max_notifications, budget)
        message = self._message(data)
        if data:
            self._keep(message)
        self.due = self._has_news
        self._keep_alive_at = self._loop.time() + self._keep_alive_seconds
        if self.monitor.holds_values:
            self._wake()
        self._schedule()
        return UINT32.pack(self.id) + numbers(self._unacknowledged) + bytes((self.due,)) + message

    def last_word(self, status: int) -> bytes:
        """As `speak`, to a session that has lost this subscription."""
        kind = Ids.StatusChangeNotification_Encoding_DefaultBinary
        message = self._message([extension_object(kind, UINT32.pack(status) + b"\0")])
        return UINT32.pack(self.id) + numbers([]) + b"\0" + message

    @property
    def _has_news(self) -> bool:
        return self._enabled and self.monitor.has_news

    @property
    def _keep_alive_seconds(self) -> float:
        return self.terms.keep_alive_count * self.terms.interval

    @property
    def _expires_at(self) -> float:
        alive_at = max(self._used_at, self.outlet.asked_at())
        return alive_at + self.terms.lifetime_count * self.terms.interval

    def _read(self, target: ua.ReadValueId) -> ua.DataValue:
        return self._around.read(target, self.outlet.client)

    def _message(self, data: list[bytes]) -> bytes:
        return UINT32.pack(self._next_number) + time_now() + array(data)

    def _keep(self, message: bytes) -> None:
        load = self._around.load
        self._unacknowledged[self._next_number] = message
        self._next_number = self._next_number % _LAST_SEQUENCE_NUMBER + 1
        load.notification_bytes += len(message)
        kept = self._unacknowledged
        while kept and (len(kept) > limits.UNACKNOWLEDGED_MESSAGES or load.is_full):
            self.acknowledge(next(iter(kept)))

    def _wake(self) -> None:
        """Look at the items at the end of this publishing cycle."""
        if self._cycle_at == math.inf:
            by_the_clock = int((self._loop.time() - self._origin) / self.terms.interval)
            self._cycle = max(by_the_clock, self._cycle) + 1  # an early timer ends its cycle too
            self._cycle_at = self._origin + self._cycle * self.terms.interval
            self._schedule()

    def _schedule(self) -> None:
        keep_alive_at = math.inf if self.due else self._keep_alive_at
        when = min(self._cycle_at, keep_alive_at, self.monitor.sample_at, self._expires_at)
        if when < self._timer_at and not self.closed:
            if self._timer:
                self._timer.cancel()
            self._timer, self._timer_at = self._loop.call_at(when, self._on_timer), when

    def _on_timer(self) -> None:
        now = max(self._loop.time(), self._timer_at)  # a timer may be early, by 15 ms on Windows
        self._timer, self._timer_at = None, math.inf
        if now >= self._expires_at:
            self.close(Codes.BadTimeout)
            return
        if now >= self.monitor.sample_at:
            self.monitor.sample()
        if now >= self._cycle_at:
            self.monitor.release_held(self.terms.interval)
            self.due = self.due or self._has_news
            self._cycle_at = math.inf
            if self.monitor.holds_values:
                self._wake()
        self.due = self.due or now >= self._keep_alive_at
        if self.due:
            self.outlet.offer(self)
        self._schedule()
