"""The Subscription service set."""

import itertools
import secrets
import struct
from collections.abc import Callable, Iterable

from gateway.link.api import ChildApi
from gateway.opcua import limits
from gateway.opcua.services.attributes import Attributes
from gateway.opcua.sessions import Session
from gateway.opcua.subscriptions.items import Load
from gateway.opcua.subscriptions.publisher import Publisher
from gateway.opcua.subscriptions.subscription import Subscription, Surroundings, Terms
from gateway.opcua.transport.codec import (
    EMPTY_ARRAY,
    UINT32,
    Codes,
    Refused,
    numbers,
    results,
    status_results,
)
from gateway.opcua.transport.pacing import paced
from gateway.opcua.transport.request import Request


async def outcomes(action: Callable[[int], object], ids: Iterable[int]) -> bytes:
    """The status of an action on each of several subscriptions or items."""

    def status(each: int) -> int:
        try:
            action(each)
        except Refused as refusal:
            return refusal.code
        return Codes.Good

    return status_results([status(each) async for each in paced(ids)])


class Subscriptions:
    def __init__(self, link: ChildApi, attributes: Attributes) -> None:
        self._all: dict[int, Subscription] = {}
        self._ids = itertools.count(1 + secrets.randbelow(2**30))  # not those of before a restart
        self._around = Surroundings(Load(), attributes.read, link.check_alive, self._all.pop)

    def create(self, session: Session, request: Request) -> bytes:
        interval, lifetime, keep_alive, most, enabled, priority = request.body.unpack("<dIII?B")
        publisher = session.publisher
        if len(self._all) >= limits.SUBSCRIPTIONS:
            self.drop_abandoned()
        if len(self._all) >= limits.SUBSCRIPTIONS or _is_full(publisher):
            raise Refused(Codes.BadTooManySubscriptions)
        terms = Terms.revised(interval, lifetime, keep_alive, most, priority)
        subscription = Subscription(next(self._ids), terms, publisher, self._around)
        subscription.set_enabled(enabled)
        self._all[subscription.id] = publisher.subscriptions[subscription.id] = subscription
        return UINT32.pack(subscription.id) + _revision(terms)

    def modify(self, session: Session, request: Request) -> bytes:
        subscription_id, *asked = request.body.unpack("<IdIIIB")
        terms = Terms.revised(*asked)
        session.publisher.subscription(subscription_id).set_terms(terms)
        return _revision(terms)

    async def set_publishing_mode(self, session: Session, request: Request) -> bytes:
        (enabled,) = request.body.unpack("<?")
        ids = request.body.ids(limits.OPERATIONS)
        return await outcomes(
            lambda each: session.publisher.subscription(each).set_enabled(enabled), ids
        )

    def publish(self, session: Session, request: Request) -> None:
        session.publisher.publish(request)

    def republish(self, session: Session, request: Request) -> bytes:
        subscription_id, number = request.body.unpack("<II")
        return session.publisher.subscription(subscription_id).republish(number)

    def transfer(self, session: Session, request: Request) -> bytes:
        ids = request.body.ids(limits.OPERATIONS)
        (resend,) = request.body.unpack("<?")
        self._around.check_alive()
        done = {
            each: self._transfer(each, session.publisher, resend) for each in dict.fromkeys(ids)
        }
        return results([done[each] for each in ids])

    async def delete(self, session: Session, request: Request) -> bytes:
        ids = request.body.ids(limits.OPERATIONS)
        return await outcomes(lambda each: session.publisher.subscription(each).close(), ids)

    def drop_abandoned(self) -> None:
        """Those that wait for a transfer give way to a client that is here."""
        for subscription in list(self._all.values()):
            if not subscription.outlet.connected:
                subscription.close(Codes.BadTimeout)

    def _transfer(self, subscription_id: int, to: Publisher, resend: bool) -> bytes:
        subscription = self._all.get(subscription_id)
        if subscription is None:
            return UINT32.pack(Codes.BadSubscriptionIdInvalid) + EMPTY_ARRAY
        if subscription.outlet is not to:
            if to.owner is None or to.owner != subscription.outlet.owner:
                return UINT32.pack(Codes.BadUserAccessDenied) + EMPTY_ARRAY
            if _is_full(to):
                return UINT32.pack(Codes.BadTooManySubscriptions) + EMPTY_ARRAY
            subscription.move_to(to)
            to.subscriptions[subscription_id] = subscription
        if resend:
            subscription.monitor.resend_values()
        return UINT32.pack(Codes.Good) + numbers(subscription.available)


def _is_full(publisher: Publisher) -> bool:
    return len(publisher.subscriptions) >= limits.SUBSCRIPTIONS_PER_SESSION


def _revision(terms: Terms) -> bytes:
    interval_ms = round(terms.interval * 1000, 6)
    return struct.pack("<dII", interval_ms, terms.lifetime_count, terms.keep_alive_count)
