"""A request as a service sees it, and the way back to its client."""

import struct
from typing import NamedTuple, Protocol

from asyncua import ua

from gateway.opcua.transport.channel import Channel
from gateway.opcua.transport.codec import (
    NULL_ARRAY,
    NULL_OBJECT,
    Body,
    Codes,
    Ids,
    Refused,
    numeric_node_id,
    time_now,
)
from gateway.opcua.transport.pacing import Lane

_RESPONSE_ID_OFFSET = 3  # from the encoding id of any request to that of its response
_HEADER_END = b"\0" + NULL_ARRAY + NULL_OBJECT  # no diagnostics, strings or additional header


class Peer(Protocol):
    """A connection, as those who answer on it see it."""

    address: str
    local_url: str
    channel: Channel
    lane: Lane

    @property
    def writable(self) -> bool:
        """False while the client does not read, and once it has gone."""

    def send(self, request_id: int, response: bytes) -> None: ...


class Reply:
    """Small, so that it can wait long after the request's bytes have been let go."""

    __slots__ = ("_handle", "_request_id", "max_bytes", "peer", "service")

    def __init__(self, peer: Peer, request_id: int, service: int, handle: int) -> None:
        self.peer = peer
        self.service = service
        self.max_bytes = peer.channel.max_response_bytes
        self._request_id = request_id
        self._handle = handle

    def send(self, payload: bytes) -> None:
        response = self._header(self.service + _RESPONSE_ID_OFFSET, Codes.Good) + payload
        if len(response) > self.max_bytes:
            self.refuse(Codes.BadResponseTooLarge)
        else:
            self.peer.send(self._request_id, response)

    def refuse(self, code: int) -> None:
        fault = self._header(Ids.ServiceFault_Encoding_DefaultBinary, code)
        self.peer.send(self._request_id, fault)

    def _header(self, encoding_id: int, code: int) -> bytes:
        result = struct.pack("<II", self._handle, code)
        return numeric_node_id(encoding_id) + time_now() + result + _HEADER_END


class Request(NamedTuple):
    reply: Reply
    token: ua.NodeId
    timeout: float  # the client's hint, in seconds; 0 is none
    received_at: float  # the earliest that its first byte may have come
    body: Body


def parse_request(peer: Peer, request_id: int, message: bytes, received_at: float) -> Request:
    body = Body(message, peer.channel.max_request_fields)
    service, token = body.take(ua.NodeId), body.take(ua.NodeId)
    _sent_time, handle, _diagnostics = body.unpack("<qII")
    body.take(ua.String)  # the audit entry
    (timeout_ms,) = body.unpack("<I")
    body.take(ua.ExtensionObject)
    if service.NamespaceIndex or not isinstance(service.Identifier, int):
        raise Refused(Codes.BadDecodingError)
    reply = Reply(peer, request_id, service.Identifier, handle)
    return Request(reply, token, timeout_ms / 1000, received_at, body)
