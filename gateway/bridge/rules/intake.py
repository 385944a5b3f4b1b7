"""Turns what clients write and call into orders."""

from collections.abc import Callable, Collection, Sequence

from gateway.bridge.api import Client, Outcome, Verdict, Write
from gateway.bridge.hub import Hub
from gateway.bridge.rules.cyclic import Edge, WriteMemory
from gateway.bridge.rules.orders import CLEAN, RUN, STOP, Order
from gateway.bridge.segment import Segment
from gateway.bridge.station import Station
from gateway.points import Command, Result, points_of
from gateway.protocol.models import Kind

_STARTS = {Command.RUN: RUN, Command.CLEAN: CLEAN}
_COMMAND_POINTS = ("command", "stop_all")


class Intake:
    def __init__(self, stations: dict[str, Station], segments: dict[str, Segment], hub: Hub):
        self.memory = WriteMemory()
        self._stations, self._segments, self._hub = stations, segments, hub

    def write_block(self, client: Client, writes: Sequence[Write], received_at: float) -> Verdict:
        now = self._hub.clock.monotonic()
        edges = [self.remember(client, write) for write in writes]
        values = [self._checked(write) for write in writes]
        results: list[Result] = []
        touched: dict[Station, None] = {}
        if None not in values:
            for write, edge, value in zip(writes, edges, values, strict=True):
                if not value or _is_stop(write):
                    continue
                station = self._stations[write.target]
                if order := self._order_from(client, station, write, value, edge, received_at):
                    results.append(order.result)
                    touched[station] = None
        # Stops come last, so that they cancel a run in the same block before the line wakes.
        for write, edge in zip(writes, edges, strict=True):
            if edge and _is_stop(write):
                results.append(Result.PENDING)
                for station in self._addressed(write.target):
                    if not edge.changed:
                        station.commander.holds.note_repeat(client, edge, now)
                    order = Order(STOP, client, received_at, repeat=not edge.changed)
                    station.expire(now)
                    station.commander.stop(order, now)
                    if station.commander.ledger.news:
                        touched[station] = None
        _settle_and_wake(touched)
        if None in values:
            return Verdict.BAD_VALUE
        if not results or Result.PENDING in results:
            return Verdict.ACCEPTED
        return Verdict.OFFLINE if set(results) == {Result.OFFLINE} else Verdict.REFUSED

    def remember(self, client: Client, write: Write) -> Edge | None:
        if write.point not in _COMMAND_POINTS:
            return None
        station = self._stations.get(write.target)
        value = Command.STOP if _is_stop(write) else write.value
        edge = self.memory.note(client, write.place, station and station.binding, value)
        if station and edge.first and not edge.changed and client.may_write:
            station.commander.silence.note_heir(client)
        return edge

    def command(
        self,
        client: Client,
        write: Write,
        received_at: float,
        written: bool,
        on_end: Callable[[Outcome], None],
        stalled_for: float,
    ) -> None:
        """One deliberate command: a method call, or a write that is not part of a cyclic block."""
        now = self._hub.clock.monotonic()
        stations, value = self._addressed(write.target), self._checked(write)
        edge = None
        if written and write.point == "command" and stations[0].device.model.kind is Kind.PHOTO:
            edge = self.remember(client, write)
        if not value or not stations:
            on_end(Outcome(Result.NONE))
            return
        station = stations[0]
        station.expire(now)
        if _is_stop(write):
            each_ended = _worst_of(len(stations), on_end)
            for station in stations:
                station.commander.stop(Order(STOP, client, received_at, on_end=each_ended), now)
        elif write.point != "command":
            station.commander.set(Order(write.point, client, received_at, value, on_end), now)
        elif edge and not edge.changed:
            # A repeat does nothing, and must not read as success while the device stands still.
            runs = station.readings.quality.online and station.readings.values["running"]
            on_end(Outcome(Result.NONE if runs else Result.WRITE_ZERO_FIRST))
        else:
            order = Order(_STARTS[Command(int(value))], client, received_at, on_end=on_end)
            station.commander.start(order, now, edge.cell.armed if edge else True, stalled_for)
        _settle_and_wake(stations)

    def _order_from(
        self,
        client: Client,
        station: Station,
        write: Write,
        value: float,
        edge: Edge | None,
        received_at: float,
    ) -> Order | None:
        """A run, a clean or a setting out of a block, unless it is a repeat with nothing to do."""
        now = self._hub.clock.monotonic()
        station.expire(now)
        if edge is None:
            order = Order(write.point, client, received_at, value, repeat=True)
            return order if station.commander.set(order, now) else None
        if not edge.changed:
            return None
        order = Order(_STARTS[Command(int(value))], client, received_at)
        station.commander.start(order, now, edge.cell.armed)
        return order

    def _checked(self, write: Write) -> float | None:
        if write.value == 0 or write.point == "reserved":
            return 0
        if write.point == "stop_all":
            return Command.STOP
        return points_of(self._stations[write.target].device.model)[write.point].checked(
            write.value
        )

    def _addressed(self, target: str) -> Sequence[Station]:
        segment = self._segments.get(target)
        return segment.stations if segment else [self._stations[target]]


def _is_stop(write: Write) -> bool:
    if write.point == "stop_all":
        return write.value != 0
    return write.point == "command" and write.value == Command.STOP


def _settle_and_wake(stations: Collection[Station]) -> None:
    segments = {station.segment: None for station in stations}
    for station in stations:
        station.settle()
    for segment in segments:
        segment.wake()


def _worst_of(count: int, on_end: Callable[[Outcome], None]) -> Callable[[Outcome], None]:
    outcomes: list[Outcome] = []

    def collect(outcome: Outcome) -> None:
        outcomes.append(outcome)
        if len(outcomes) == count:
            failures = [each for each in outcomes if each.result is not Result.CONFIRMED]
            on_end((failures or outcomes)[0])

    return collect
