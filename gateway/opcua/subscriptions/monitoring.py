"""The MonitoredItem service set."""

import struct
from collections.abc import Callable

from asyncua import ua
from asyncua.ua import ua_binary
from asyncua.ua.attribute_ids import AttributeIds

from gateway.link.api import ChildApi
from gateway.opcua import limits
from gateway.opcua.model.events import EventFilter, compile_filter
from gateway.opcua.model.plant import PlantModel
from gateway.opcua.services.attributes import Attributes
from gateway.opcua.sessions import Session
from gateway.opcua.subscriptions.filters import EVERY_CHANGE, ChangeFilter, change_filter
from gateway.opcua.subscriptions.items import EventItem, Item, Mode, ValueItem
from gateway.opcua.subscriptions.service import outcomes
from gateway.opcua.subscriptions.subscription import Subscription
from gateway.opcua.transport.codec import (
    NULL_OBJECT,
    UINT32,
    Codes,
    Ids,
    Refused,
    content_of,
    results,
    standard_id,
    status_of,
)
from gateway.opcua.transport.pacing import paced
from gateway.opcua.transport.request import Request

_NO_FILTER = ua.ExtensionObject()
_NUMBERS = {standard_id(each) for each in (*range(Ids.SByte, Ids.Double + 1), Ids.Duration)}
_NOT_THERE = (
    Codes.BadNodeIdUnknown,
    Codes.BadAttributeIdInvalid,
    Codes.BadIndexRangeInvalid,
    Codes.BadDataEncodingInvalid,
    Codes.BadDataEncodingUnsupported,
)
_REVISION = struct.Struct("<dI")


class _FilterRefused(Refused):
    def __init__(self, wanted: EventFilter) -> None:
        super().__init__(wanted.status.value)
        self.result = ua_binary.extensionobject_to_binary(wanted.result)


class Monitoring:
    def __init__(
        self,
        link: ChildApi,
        model: PlantModel,
        attributes: Attributes,
        make_room: Callable[[], None],
    ) -> None:
        self._link = link
        self._model = model
        self._attributes = attributes
        self._make_room = make_room

    async def create(self, session: Session, request: Request) -> bytes:
        subscription, timestamps = _subscription(session, request), request.body.timestamps()
        operations = request.body.each(ua.MonitoredItemCreateRequest, limits.OPERATIONS)
        asked = [each async for each in paced(operations)]
        if subscription.monitor.load.items + len(asked) > limits.MONITORED_ITEMS:
            self._make_room()
        created = []
        async for each in paced(asked):
            _check_still_there(session, subscription)
            self._link.check_alive()
            try:
                created.append(self._create(subscription, each, timestamps))
            except Refused as refusal:
                created.append(UINT32.pack(refusal.code) + UINT32.pack(0) + _no_revision(refusal))
        return results(created)

    async def modify(self, session: Session, request: Request) -> bytes:
        subscription, timestamps = _subscription(session, request), request.body.timestamps()
        operations = request.body.each(ua.MonitoredItemModifyRequest, limits.OPERATIONS)
        modified = []
        async for each in paced([each async for each in paced(operations)]):
            _check_still_there(session, subscription)
            try:
                item = subscription.monitor.item(each.MonitoredItemId)
                revision = self._configure(subscription, item, each.RequestedParameters, timestamps)
                modified.append(UINT32.pack(Codes.Good) + revision)
            except Refused as refusal:
                modified.append(UINT32.pack(refusal.code) + _no_revision(refusal))
        return results(modified)

    async def set_mode(self, session: Session, request: Request) -> bytes:
        monitor, (mode,) = _subscription(session, request).monitor, request.body.unpack("<I")
        if mode > Mode.Reporting:
            raise Refused(Codes.BadMonitoringModeInvalid)
        self._link.check_alive()
        ids = request.body.ids(limits.OPERATIONS)
        return await outcomes(lambda each: monitor.set_mode(monitor.item(each), Mode(mode)), ids)

    async def set_triggering(self, session: Session, request: Request) -> bytes:
        monitor = _subscription(session, request).monitor
        trigger = monitor.item(*request.body.unpack("<I"))
        to_add = request.body.ids(limits.OPERATIONS, may_be_empty=True)
        to_remove = request.body.ids(limits.OPERATIONS, may_be_empty=bool(to_add))
        removed = await outcomes(lambda each: monitor.unlink(trigger, each), to_remove)
        return await outcomes(lambda each: monitor.link(trigger, each), to_add) + removed

    async def delete(self, session: Session, request: Request) -> bytes:
        monitor = _subscription(session, request).monitor
        return await outcomes(monitor.remove, request.body.ids(limits.OPERATIONS))

    def _create(
        self,
        subscription: Subscription,
        asked: ua.MonitoredItemCreateRequest,
        timestamps: ua.TimestampsToReturn,
    ) -> bytes:
        monitor, target = subscription.monitor, asked.ItemToMonitor
        if (status := status_of(monitor.read(target))) in _NOT_THERE:
            raise Refused(status)
        item: Item
        if target.AttributeId == AttributeIds.EventNotifier:
            item = events = EventItem(monitor, target)
            item.cancel = self._model.observe_events(target.NodeId, events.on_event)
            if item.cancel is None:
                raise Refused(Codes.BadNotReadable)
        else:
            item = values = ValueItem(monitor, target)
            if target.AttributeId == AttributeIds.Value:
                item.cancel = self._model.observe(target.NodeId, values.on_change)
        try:
            revision = self._configure(subscription, item, asked.RequestedParameters, timestamps)
            item_id = monitor.add(item, asked.MonitoringMode)
        except Refused:
            if item.cancel:
                item.cancel()
            raise
        return UINT32.pack(Codes.Good) + UINT32.pack(item_id) + revision

    def _configure(
        self,
        subscription: Subscription,
        item: Item,
        asked: ua.MonitoringParameters,
        timestamps: ua.TimestampsToReturn,
    ) -> bytes:
        """Changes nothing if the filter is refused."""
        interval, size, filter_result = 0.0, limits.EVENT_QUEUE, NULL_OBJECT
        if isinstance(item, EventItem):
            item.filter = _event_filter(asked.Filter)
            filter_result = ua_binary.extensionobject_to_binary(item.filter.result)
        elif isinstance(item, ValueItem):
            item.filter, item.timestamps = self._change_filter(item, asked.Filter), timestamps
            wanted = asked.SamplingInterval / 1000
            fastest = limits.SAMPLED_SECONDS if item.cost else 0.0
            interval = limits.clamp(
                subscription.terms.interval if wanted < 0 else wanted,
                (fastest, limits.PUBLISHING_SECONDS[1]),
            )
            item.interval = interval if interval > fastest else 0.0
            size = min(asked.QueueSize or 1, limits.VALUE_QUEUE)
        item.handle, item.discard_oldest = asked.ClientHandle, asked.DiscardOldest
        item.resize(size)
        return _REVISION.pack(round(interval * 1000, 6), size) + filter_result

    def _change_filter(self, item: ValueItem, asked: object) -> ChangeFilter:
        if asked == _NO_FILTER:
            return EVERY_CHANGE
        if item.target.AttributeId != AttributeIds.Value or isinstance(asked, ua.EventFilter):
            raise Refused(Codes.BadFilterNotAllowed)
        if not isinstance(asked, ua.uaprotocol_auto.DataChangeFilter):
            raise Refused(Codes.BadMonitoredItemFilterUnsupported)
        node_id = item.target.NodeId
        data_type = content_of(self._attributes.plain(node_id, AttributeIds.DataType))
        return change_filter(asked, data_type in _NUMBERS, self._model.eu_range(node_id))


def _subscription(session: Session, request: Request) -> Subscription:
    return session.publisher.subscription(*request.body.unpack("<I"))


def _check_still_there(session: Session, subscription: Subscription) -> None:
    """It may have been deleted or transferred while others had their turn."""
    session.publisher.subscription(subscription.id)


def _event_filter(asked: object) -> EventFilter:
    if asked == _NO_FILTER:
        raise Refused(Codes.BadMonitoredItemFilterInvalid)
    if not isinstance(asked, ua.EventFilter):
        raise Refused(Codes.BadFilterNotAllowed)
    wanted = compile_filter(asked)
    if not wanted.status.is_good():
        raise _FilterRefused(wanted)
    return wanted


def _no_revision(refusal: Refused) -> bytes:
    result = refusal.result if isinstance(refusal, _FilterRefused) else NULL_OBJECT
    return _REVISION.pack(0, 0) + result
