"""Whose silence stops a device that has `stop_on_silence_ms`."""

import math
from collections.abc import Callable

from gateway.bridge.api import Client


class SilenceWatch:
    def __init__(self) -> None:
        self.stop_is_owed = False  # nobody is left to repeat it, so it stands until confirmed
        self.starter: Client | None = None
        self._watching = False
        self._heard_at = -math.inf
        self._starter_is_gone = False

    def watch(self, starter: Client | None, now: float) -> None:
        """`starter` is None for a device found running: then any client that may write counts."""
        self.starter, self._watching, self._starter_is_gone = starter, True, False
        self._heard_at = now

    def note_stopped(self) -> None:
        self.starter, self._watching, self.stop_is_owed = None, False, False

    def note_disconnect(self, client: Client) -> None:
        self._starter_is_gone |= client is self.starter

    def note_connect(self, client: Client) -> None:
        if self._starter_is_gone:
            self.pass_to(client)

    def pass_to(self, client: Client) -> None:
        """A PLC that reconnects is still the PLC that started it. A new session is not."""
        starter = self.starter
        is_modbus = client.front == "modbus"
        if is_modbus and starter and (starter.front, starter.address) == ("modbus", client.address):
            self.watch(client, max(self._heard_at, starter.heard_at))

    def has_run_out(self, seconds: float, now: float, any_writer_at: Callable[[], float]) -> bool:
        if not self._watching or now < self._heard_at + seconds:
            return False
        heard_at = self.starter.heard_at if self.starter else any_writer_at()
        self._heard_at = max(self._heard_at, heard_at)
        return now >= self._heard_at + seconds
