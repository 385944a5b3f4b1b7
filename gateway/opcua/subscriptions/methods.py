"""The standard's methods that act on the caller's own subscriptions. They need no write role."""

from collections.abc import Iterable

from asyncua import ua

from gateway.link.api import ChildApi
from gateway.opcua.model.events import refresh_end_event, refresh_start_event
from gateway.opcua.model.plant import PlantModel
from gateway.opcua.subscriptions.items import EventItem, Item
from gateway.opcua.subscriptions.publisher import Publisher
from gateway.opcua.transport.codec import Codes, Ids, Refused, standard_id, variants
from gateway.opcua.transport.pacing import paced

_CONDITIONS, _SERVER = standard_id(Ids.ConditionType), standard_id(Ids.Server)
_REFRESH = standard_id(Ids.ConditionType_ConditionRefresh)
_REFRESH_ITEM = standard_id(Ids.ConditionType_ConditionRefresh2)
_LIST_ITEMS = standard_id(Ids.Server_GetMonitoredItems)
_RESEND = standard_id(Ids.Server_ResendData)
_ARGUMENT_COUNTS = {
    (_CONDITIONS, _REFRESH): 1,
    (_CONDITIONS, _REFRESH_ITEM): 2,
    (_SERVER, _LIST_ITEMS): 1,
    (_SERVER, _RESEND): 1,
}


class SubscriptionMethods:
    def __init__(self, link: ChildApi, model: PlantModel) -> None:
        self._link = link
        self._model = model

    async def call(self, publisher: Publisher, call: ua.CallMethodRequest) -> bytes:
        """The output arguments."""
        subscription_id, *item_ids = _arguments(call)
        monitor = publisher.subscription(subscription_id).monitor
        self._link.check_alive()
        if call.MethodId == _LIST_ITEMS:
            lists = (list(monitor.items), [item.handle for item in monitor.items.values()])
            return variants(ua.Variant(each, ua.VariantType.UInt32) for each in lists)
        if call.MethodId == _RESEND:
            monitor.resend_values()
        else:
            await self._refresh(map(monitor.item, item_ids) if item_ids else monitor.items.values())
        return variants(())

    async def _refresh(self, items: Iterable[Item]) -> None:
        async for item in paced(list(items)):
            if isinstance(item, EventItem):
                standing = self._model.standing_events(item.target.NodeId)
                for event in (refresh_start_event(), *standing, refresh_end_event()):
                    item.on_event(event)


def _arguments(call: ua.CallMethodRequest) -> list[int]:
    count, given = _ARGUMENT_COUNTS.get((call.ObjectId, call.MethodId)), call.InputArguments or []
    if count is None:
        raise Refused(Codes.BadMethodInvalid)
    if len(given) != count:
        raise Refused(
            Codes.BadArgumentsMissing if len(given) < count else Codes.BadTooManyArguments
        )
    if any(each.VariantType is not ua.VariantType.UInt32 or each.is_array for each in given):
        raise Refused(Codes.BadTypeMismatch)
    return [each.Value for each in given]
