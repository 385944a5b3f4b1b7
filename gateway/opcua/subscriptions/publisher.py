"""One session's subscriptions and the Publish requests that wait to carry their messages."""

import asyncio
import math
from collections import deque
from typing import NamedTuple

from gateway.bridge.api import Client
from gateway.opcua import limits
from gateway.opcua.subscriptions.subscription import Subscription
from gateway.opcua.transport.codec import Codes, Refused, status_results
from gateway.opcua.transport.request import Reply, Request


class _Waiting(NamedTuple):
    reply: Reply
    acknowledged: bytes
    useful_until: float


class Publisher:
    def __init__(self, client: Client) -> None:
        self.client = client
        self.owner: object = None  # who may take over: the same user, else the same application
        self.connected = True
        self.subscriptions: dict[int, Subscription] = {}
        self._clock = asyncio.get_running_loop().time
        self._asked_at = -math.inf
        self._requests: deque[_Waiting] = deque()
        self._waiting_bytes = 0
        self._due: dict[Subscription, None] = {}  # the longest waiting first
        self._last_words: deque[bytes] = deque(maxlen=limits.SUBSCRIPTIONS_PER_SESSION)

    def subscription(self, subscription_id: int) -> Subscription:
        """Another session's looks like none at all."""
        subscription = self.subscriptions.get(subscription_id)
        if subscription is None:
            raise Refused(Codes.BadSubscriptionIdInvalid)
        subscription.touch()
        return subscription

    def publish(self, request: Request) -> None:
        count = request.body.count(limits.OPERATIONS, may_be_empty=True)
        codes = [self._acknowledge(*request.body.unpack("<II")) for _ in range(count)]
        if not (self.subscriptions or self._last_words):
            raise Refused(Codes.BadNoSubscription)
        useful_until = self._clock() + (request.timeout or math.inf)
        self._requests.append(_Waiting(request.reply, status_results(codes), useful_until))
        self._waiting_bytes += len(self._requests[-1].acknowledged)
        most = len(self.subscriptions) + limits.SPARE_PUBLISH_REQUESTS
        while len(self._requests) > most or self._waiting_bytes > limits.PUBLISH_BYTES:
            self._next_request().reply.refuse(Codes.BadTooManyPublishRequests)
        self.serve()

    def asked_at(self) -> float:
        return self._clock() if self._requests else self._asked_at

    def offer(self, subscription: Subscription) -> None:
        self._due[subscription] = None
        self.serve()

    def release(self, subscription: Subscription, notice: int | None) -> None:
        del self.subscriptions[subscription.id]
        self._due.pop(subscription, None)
        if notice is not None:
            self._last_words.append(subscription.last_word(notice))
            self.serve()
        if not (self.subscriptions or self._last_words):
            self.refuse_requests(Codes.BadNoSubscription)

    def serve(self) -> None:
        """While the client does not read, changes wait in their items' bounded queues."""
        while (self._due or self._last_words) and self._requests:
            if not self._requests[0].reply.peer.writable:
                return
            reply, acknowledged, useful_until = self._next_request()
            if self._clock() > useful_until:
                reply.refuse(Codes.BadTimeout)
            elif self._last_words:
                reply.send(self._last_words.popleft() + acknowledged)
            else:
                speaker = max(self._due, key=lambda each: each.terms.priority)
                del self._due[speaker]
                reply.send(speaker.speak(reply.max_bytes) + acknowledged)
                if speaker.due:
                    self._due[speaker] = None

    def refuse_requests(self, code: int) -> None:
        while self._requests:
            self._next_request().reply.refuse(code)

    def disconnect(self, code: int) -> None:
        self.connected = False
        self.refuse_requests(code)

    def close(self, keep_subscriptions: bool) -> None:
        self.disconnect(Codes.BadSessionClosed)
        if not keep_subscriptions:
            for subscription in list(self.subscriptions.values()):
                subscription.close()

    def _next_request(self) -> _Waiting:
        self._asked_at = self._clock()
        self._waiting_bytes -= len(self._requests[0].acknowledged)
        return self._requests.popleft()

    def _acknowledge(self, subscription_id: int, number: int) -> int:
        subscription = self.subscriptions.get(subscription_id)
        return subscription.acknowledge(number) if subscription else Codes.BadSubscriptionIdInvalid
