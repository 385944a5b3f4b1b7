"""The items of one subscription, and which of them have something to say."""

import itertools
import math
from collections.abc import Callable

from asyncua import ua

from gateway.opcua import limits
from gateway.opcua.subscriptions.items import EventItem, Item, Load, Mode, ValueItem
from gateway.opcua.transport.codec import (
    EMPTY_ARRAY,
    Codes,
    Ids,
    Refused,
    array,
    extension_object,
)


class Monitor:
    def __init__(
        self,
        load: Load,
        clock: Callable[[], float],
        read: Callable[[ua.ReadValueId], ua.DataValue],
        wake: Callable[[], None],
    ) -> None:
        self.load = load
        self.clock = clock
        self.read = read
        self.items: dict[int, Item] = {}
        self.sample_at = math.inf
        self._wake = wake
        self._ids = itertools.count(1)
        # Dictionaries serve as sets that keep their order.
        self._reportable: dict[Item, None] = {}
        self._held: dict[ValueItem, None] = {}
        self._sampled: dict[ValueItem, None] = {}
        self._links: dict[Item, set[int]] = {}

    @property
    def has_news(self) -> bool:
        return bool(self._reportable)

    @property
    def holds_values(self) -> bool:
        return bool(self._held)

    def item(self, item_id: int) -> Item:
        if item := self.items.get(item_id):
            return item
        raise Refused(Codes.BadMonitoredItemIdInvalid)

    def add(self, item: Item, mode: Mode) -> int:
        if (
            len(self.items) >= limits.MONITORED_ITEMS_PER_SUBSCRIPTION
            or self.load.items >= limits.MONITORED_ITEMS
            or self.load.costly_items + item.cost > limits.COSTLY_ITEMS
        ):
            raise Refused(Codes.BadTooManyMonitoredItems)
        item_id = next(self._ids)
        self.items[item_id] = item
        self.load.items += 1
        self.load.costly_items += item.cost
        if isinstance(item, ValueItem) and item.cost:
            self._sampled[item] = None
            self.sample_at = min(self.sample_at, self.clock() + limits.SAMPLED_SECONDS)
        self.set_mode(item, mode)
        self._wake()
        return item_id

    def remove(self, item_id: int) -> None:
        item = self.item(item_id)
        del self.items[item_id]
        self.set_mode(item, Mode.Disabled)
        self.load.items -= 1
        self.load.costly_items -= item.cost
        self.load.links -= len(self._links.pop(item, ()))
        if item.cancel:
            item.cancel()
        if isinstance(item, ValueItem):
            self._held.pop(item, None)
            self._sampled.pop(item, None)

    def close(self) -> None:
        for item_id in list(self.items):
            self.remove(item_id)

    def set_mode(self, item: Item, mode: Mode) -> None:
        was, item.mode = item.mode, mode
        self._reportable.pop(item, None)
        if mode is Mode.Disabled:
            item.clear()
        elif was is Mode.Disabled and isinstance(item, ValueItem):
            item.report(self.read(item.target))
        elif mode is Mode.Reporting:
            self._report(item)

    def link(self, trigger: Item, item_id: int) -> None:
        self.item(item_id)
        linked = self._links.setdefault(trigger, set())
        if item_id not in linked:
            if self.load.links >= limits.TRIGGER_LINKS:
                raise Refused(Codes.BadTooManyOperations)
            linked.add(item_id)
            self.load.links += 1

    def unlink(self, trigger: Item, item_id: int) -> None:
        if item_id not in self._links.get(trigger, ()):
            raise Refused(Codes.BadMonitoredItemIdInvalid)
        self._links[trigger].remove(item_id)
        self.load.links -= 1

    def queued(self, item: Item) -> None:
        if item.mode is Mode.Reporting:
            self._report(item)
        for item_id in self._links.get(item, ()):
            if linked := self.items.get(item_id):
                self._report(linked)

    def hold(self, item: ValueItem) -> None:
        self._held[item] = None
        self._wake()

    def release_held(self, publishing_interval: float) -> None:
        """An item that samples as often as its subscription publishes never misses a message."""
        now = self.clock()
        for item in list(self._held):
            if item.interval <= publishing_interval or item.sampled_at + item.interval <= now:
                del self._held[item]
                item.release()

    def sample(self) -> None:
        self.sample_at = self.clock() + limits.SAMPLED_SECONDS if self._sampled else math.inf
        for item in self._sampled:
            item.offer(self.read(item.target))

    def resend_values(self) -> None:
        for item in self.items.values():
            if isinstance(item, ValueItem) and item.mode is Mode.Reporting and not item.queue:
                item.report(self.read(item.target))

    def take_notifications(self, most: int, max_bytes: int) -> list[bytes]:
        """The NotificationData of one message."""
        values: list[bytes] = []
        events: list[bytes] = []
        done = []
        for item in self._reportable:
            taken = events if isinstance(item, EventItem) else values
            while item.queue and most > 0 and max_bytes > 0:
                taken.append(item.take())
                most -= 1
                max_bytes -= len(taken[-1])
            if item.queue:
                break
            done.append(item)
        for item in done:
            del self._reportable[item]
        data = []
        if values:
            kind = Ids.DataChangeNotification_Encoding_DefaultBinary
            data.append(extension_object(kind, array(values) + EMPTY_ARRAY))
        if events:
            kind = Ids.EventNotificationList_Encoding_DefaultBinary
            data.append(extension_object(kind, array(events)))
        return data

    def _report(self, item: Item) -> None:
        if item.queue:
            self._reportable[item] = None
            self._wake()
