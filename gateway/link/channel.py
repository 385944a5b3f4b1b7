"""Messages over a socket pair that only a parent and its own child hold."""

import asyncio
import pickle
import struct
from collections.abc import Callable
from typing import cast

_LENGTH = struct.Struct("!I")


class Channel(asyncio.Protocol):
    def __init__(
        self,
        on_message: Callable[[object], None],
        on_drained: Callable[[], None] = lambda: None,
    ) -> None:
        self.is_congested = False  # the other end is not reading: send only what cannot wait
        self.closed = asyncio.Event()
        self._on_message, self._on_drained = on_message, on_drained
        self._buffer = bytearray()
        self._transport: asyncio.Transport | None = None

    @property
    def unsent_bytes(self) -> int:
        return self._transport.get_write_buffer_size() if self._transport else 0

    def send(self, message: object) -> None:
        if self._transport and not self._transport.is_closing():
            data = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
            self._transport.write(_LENGTH.pack(len(data)) + data)

    def close(self) -> None:
        if self._transport:
            self._transport.close()

    def abort(self) -> None:
        if self._transport and not self.closed.is_set():
            self._transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self.closed.set()

    def pause_writing(self) -> None:
        self.is_congested = True

    def resume_writing(self) -> None:
        self.is_congested = False
        self._on_drained()

    def data_received(self, data: bytes) -> None:
        buffer = self._buffer
        buffer += data
        while len(buffer) >= _LENGTH.size:
            end = _LENGTH.size + _LENGTH.unpack_from(buffer)[0]
            if len(buffer) < end:
                return
            message = pickle.loads(buffer[_LENGTH.size : end])
            del buffer[:end]
            self._on_message(message)
