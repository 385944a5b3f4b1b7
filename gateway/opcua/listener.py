"""The listening socket, and the table that bounds the connections."""

import asyncio
import os
from functools import partial

from gateway.config.site import OpcUaSettings
from gateway.link.api import CannotServe
from gateway.opcua import limits
from gateway.opcua.certificates import Identity
from gateway.opcua.dispatch import Dispatcher
from gateway.opcua.refusals import Refusals
from gateway.opcua.security.gate import Gate
from gateway.opcua.security.x509 import common_name
from gateway.opcua.sessions import Sessions
from gateway.opcua.transport.channel import Channel
from gateway.opcua.transport.codec import Codes, Refused
from gateway.opcua.transport.connection import Connection
from gateway.opcua.transport.request import Request


class Listener:
    def __init__(
        self,
        settings: OpcUaSettings,
        identity: Identity,
        gate: Gate,
        sessions: Sessions,
        dispatcher: Dispatcher,
        refusals: Refusals,
    ) -> None:
        self._settings = settings
        self._identity = identity
        self._gate = gate
        self._sessions = sessions
        self._dispatcher = dispatcher
        self._refusals = refusals
        self._connections: set[Connection] = set()
        self._reviewed_trust = gate.trust

    async def start(self) -> None:
        listen = self._settings.listen
        try:
            self._socket = await asyncio.get_running_loop().create_server(
                lambda: Connection(self),
                None if listen.host == "::" else listen.host,  # None takes IPv4 too
                listen.port,
                backlog=2 * limits.CONNECTIONS,
            )
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise CannotServe(f"OPC UA cannot listen on {listen}: {cause}") from error

    def close(self) -> None:
        self._socket.close()
        for connection in self._connections:
            connection.close()

    def connected(self, connection: Connection) -> Channel:
        if len(self._connections) >= limits.CONNECTIONS:
            spare = min(self._unused(), key=lambda each: (each.channel.is_open, each.needed_at))
            self._connections.remove(spare)
            spare.close(Refused(Codes.BadTcpServerTooBusy, "it had no session, and made room"))
        self._connections.add(connection)
        admit = partial(self._gate.admit, connection.address)
        return Channel(self._identity, self._settings.security, admit)

    def serve(self, connection: Connection, request: Request) -> None:
        self._dispatcher.serve(connection, request)

    def drained(self, connection: Connection) -> None:
        for session in self._sessions.all():
            if session.peer is connection:
                session.publisher.serve()

    def disconnected(self, connection: Connection) -> None:
        self._connections.discard(connection)
        self._sessions.detach(connection)

    def turned_away(self, connection: Connection, refusal: Refused) -> None:
        if str(refusal):
            self._refusals.log("connection", f"disconnected {connection.address}: {refusal}")

    def review(self, now: float) -> None:
        """End what has outlived its time, or the trust in its certificate."""
        unused = self._unused()
        for connection in self._connections:
            if connection not in unused:
                connection.needed_at = now
            if now > connection.channel.expires_at:
                connection.close(Refused(Codes.BadSecureChannelClosed, "its channel expired"))
            elif now - connection.needed_at > limits.SECONDS_WITHOUT_SESSION:
                connection.close(Refused(Codes.BadTimeout))
        if self._gate.trust is not self._reviewed_trust:
            self._reviewed_trust = self._gate.trust
            self._end_distrusted()

    def _unused(self) -> set[Connection]:
        return self._connections - {each.peer for each in self._sessions.all() if each.activated}

    def _end_distrusted(self) -> None:
        for session in self._sessions.all():
            if session.security.chain and self._gate.objection(session.security.chain):
                self._sessions.close(session, "it is no longer trusted", keep_subscriptions=False)
        for connection in self._connections:
            chain = connection.channel.security.chain
            if chain and (objection := self._gate.objection(chain)):
                reason = f'the certificate of "{common_name(chain[0])}" {objection.value}'
                connection.close(Refused(Codes.BadSecurityChecksFailed, reason))
