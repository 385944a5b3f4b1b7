"""The View services and HistoryRead, which the model answers one node at a time."""

import struct
from collections.abc import AsyncIterator

from asyncua import ua
from asyncua.server.server import Server

from gateway.opcua import limits
from gateway.opcua.sessions import Session
from gateway.opcua.transport.codec import (
    EMPTY_ARRAY,
    NULL_ARRAY,
    UINT32,
    Body,
    Codes,
    Refused,
    array,
    encode,
    encode_node_id,
    results,
)
from gateway.opcua.transport.pacing import paced
from gateway.opcua.transport.request import Request

_CURSOR = struct.Struct("<4sII")  # a mark, references done, references to a page
_CURSOR_MARK = b"more"


class Browsing:
    def __init__(self, server: Server) -> None:
        self._inner = server.iserver

    async def browse(self, session: Session, request: Request) -> bytes:
        if not request.body.take(ua.ViewDescription).ViewId.is_null():
            raise Refused(Codes.BadViewIdUnknown)
        (page_size,) = request.body.unpack("<I")
        nodes = request.body.each(ua.BrowseDescription, limits.NODES_PER_BROWSE)
        return await _gather(
            request, (self._page(each, 0, page_size) async for each in paced(nodes))
        )

    async def browse_next(self, session: Session, request: Request) -> bytes:
        (release,) = request.body.unpack("<?")
        cursors = request.body.each(ua.ByteString, limits.NODES_PER_BROWSE)
        pages = (self._next_page(each, release) async for each in paced(cursors))
        return await _gather(request, pages)

    async def translate(self, session: Session, request: Request) -> bytes:
        paths = request.body.each(ua.BrowsePath, limits.OPERATIONS)
        follow = self._inner.view_service.translate_browsepaths_to_nodeids
        return await _gather(request, (encode(follow([each])[0]) async for each in paced(paths)))

    async def register_nodes(self, session: Session, request: Request) -> bytes:
        """No other NodeId would be faster."""
        nodes = request.body.each(ua.NodeId, limits.NODES_PER_READ)
        return array([encode_node_id(each) async for each in paced(nodes)])

    def unregister_nodes(self, session: Session, request: Request) -> bytes:
        request.body.count(limits.NODES_PER_READ)
        return b""

    async def read_history(self, session: Session, request: Request) -> bytes:
        details, timestamps = request.body.take(ua.ExtensionObject), request.body.timestamps()
        (release,) = request.body.unpack("<?")

        async def read(node: ua.HistoryReadValueId) -> bytes:
            asked = ua.HistoryReadParameters(details, timestamps, release, [node])
            return encode((await self._inner.history_manager.read_history(asked))[0])

        nodes = request.body.each(ua.HistoryReadValueId, limits.NODES_PER_HISTORY_READ)
        return await _gather(request, (await read(each) async for each in paced(nodes)))

    def _page(self, node: ua.BrowseDescription, done: int, size: int) -> bytes:
        """A continuation point holds its own question, so it costs us nothing to keep."""
        size = min(size or limits.REFERENCES_PER_NODE, limits.REFERENCES_PER_NODE)
        (found,) = self._inner.view_service.browse(ua.BrowseParameters(NodesToBrowse=[node]))
        more = len(found.References) > done + size
        cursor = _CURSOR.pack(_CURSOR_MARK, done + size, size) + encode(node) if more else None
        return encode(ua.BrowseResult(found.StatusCode, cursor, found.References[done:][:size]))

    def _next_page(self, cursor: bytes | None, release: bool) -> bytes:
        try:
            body = Body(cursor or b"")
            mark, done, size = body.unpack(_CURSOR.format)
            node = body.take(ua.BrowseDescription)
        except Refused:
            mark = None
        if mark != _CURSOR_MARK:
            return _empty_page(Codes.BadContinuationPointInvalid)
        return _empty_page(Codes.Good) if release else self._page(node, done, size)


def _empty_page(code: int) -> bytes:
    return UINT32.pack(code) + NULL_ARRAY + EMPTY_ARRAY


async def _gather(request: Request, encoded: AsyncIterator[bytes]) -> bytes:
    """Gives up as soon as the response cannot fit."""
    gathered, size = [], 0
    async for each in encoded:
        gathered.append(each)
        size += len(each)
        if size > request.reply.max_bytes:
            raise Refused(Codes.BadResponseTooLarge)
    return results(gathered)
