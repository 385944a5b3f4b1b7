"""Monitored items: each queues the encoded changes of a value, or the events of a notifier."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from asyncua import ua

from gateway.opcua import limits
from gateway.opcua.model.events import EventFilter, UaEvent, overflow_event
from gateway.opcua.services.attributes import in_range
from gateway.opcua.subscriptions.filters import EVERY_CHANGE
from gateway.opcua.transport.codec import (
    UINT32,
    WITH_SERVER_TIME,
    status_of,
    time_now,
    value_before_server_time,
    variants,
    with_overflow_bit,
)

Mode = ua.MonitoringMode
_ENTRY_OVERHEAD = 48  # what Python adds to each queued encoding


@dataclass
class Load:
    """What all subscriptions together hold."""

    items: int = 0
    costly_items: int = 0
    links: int = 0
    notification_bytes: int = 0

    @property
    def is_full(self) -> bool:
        return self.notification_bytes > limits.NOTIFICATION_BYTES


class Holder(Protocol):
    """A subscription's items, as one of them sees them."""

    load: Load
    clock: Callable[[], float]

    def queued(self, item: "Item") -> None: ...

    def hold(self, item: "ValueItem") -> None: ...


class Item(ABC):
    __slots__ = ("_holder", "cancel", "discard_oldest", "handle", "mode", "queue", "size", "target")

    def __init__(self, holder: Holder, target: ua.ReadValueId) -> None:
        self._holder = holder
        self.target = target
        self.cancel: Callable[[], None] | None = None  # None: nothing announces its changes
        self.mode = Mode.Disabled
        self.handle = 0
        self.size = 1
        self.discard_oldest = True
        self.queue: list[bytes] = []

    @property
    @abstractmethod
    def cost(self) -> int:
        """What it counts against `limits.COSTLY_ITEMS`."""

    @abstractmethod
    def _mark_overflow(self) -> None: ...

    def resize(self, size: int) -> None:
        self.size = size
        while len(self.queue) > size:
            self._discard()

    def take(self) -> bytes:
        """Its oldest notification."""
        return UINT32.pack(self.handle) + self._pop(0)

    def clear(self) -> None:
        while self.queue:
            self._pop(-1)

    def _enqueue(self, entry: bytes) -> None:
        self._insert(len(self.queue), entry)
        if len(self.queue) > (1 if self._holder.load.is_full else self.size):
            self._discard()
        self._holder.queued(self)

    def _discard(self) -> None:
        """Never the newest: it is what holds now."""
        self._pop(0 if self.discard_oldest else -2)
        self._mark_overflow()

    def _insert(self, index: int, entry: bytes) -> None:
        self.queue.insert(index, entry)
        self._holder.load.notification_bytes += len(entry) + _ENTRY_OVERHEAD

    def _pop(self, index: int) -> bytes:
        entry = self.queue.pop(index)
        self._holder.load.notification_bytes -= len(entry) + _ENTRY_OVERHEAD
        return entry


class ValueItem(Item):
    __slots__ = ("_held", "_reported", "filter", "interval", "sampled_at", "timestamps")

    def __init__(self, holder: Holder, target: ua.ReadValueId) -> None:
        super().__init__(holder, target)
        self.filter = EVERY_CHANGE
        self.timestamps = ua.TimestampsToReturn.Both
        self.interval = 0.0
        self.sampled_at = 0.0
        self._reported: ua.DataValue | None = None
        self._held: ua.DataValue | None = None

    @property
    def cost(self) -> int:
        return int(self.cancel is None)

    def on_change(self, value: ua.DataValue) -> None:
        self.offer(in_range(value, self.target.IndexRange))

    def offer(self, value: ua.DataValue) -> None:
        """A new value waits for the sampling interval. A new status never does."""
        self._held, reported = None, self._reported
        if self.mode is Mode.Disabled or (reported and not self.filter.passes(reported, value)):
            return
        too_soon = self._holder.clock() < self.sampled_at + self.interval
        if too_soon and reported and status_of(reported) == status_of(value):
            self._held = value
            self._holder.hold(self)
        else:
            self.report(value)

    def release(self) -> None:
        if self._held and self.mode is not Mode.Disabled:
            self.report(self._held)

    def report(self, value: ua.DataValue) -> None:
        self._reported, self._held, self.sampled_at = value, None, self._holder.clock()
        server_time = time_now() if self.timestamps in WITH_SERVER_TIME else b""
        self._enqueue(value_before_server_time(value, self.timestamps) + server_time)

    def _mark_overflow(self) -> None:
        if self.size > 1:
            index = 0 if self.discard_oldest else len(self.queue) - 1
            self._insert(index, with_overflow_bit(self._pop(index)))


class EventItem(Item):
    __slots__ = ("_overflowed", "filter")

    filter: EventFilter  # set before the item is enabled

    def __init__(self, holder: Holder, target: ua.ReadValueId) -> None:
        super().__init__(holder, target)
        self._overflowed = False

    @property
    def cost(self) -> int:
        return 1 if self.target.NodeId.NamespaceIndex else limits.COST_OF_ALL_EVENTS

    def on_event(self, event: UaEvent) -> None:
        if self.mode is not Mode.Disabled and (fields := self.filter.apply(event)) is not None:
            self._enqueue(variants(fields))

    def take(self) -> bytes:
        if self._overflowed and (self.discard_oldest or len(self.queue) == 1):
            self._overflowed = False
            return UINT32.pack(self.handle) + variants(self.filter.apply(overflow_event()) or ())
        return super().take()

    def _mark_overflow(self) -> None:
        self._overflowed = True
