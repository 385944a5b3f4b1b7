"""The general way to read: every value afresh from its snapshot."""

from gateway.bridge.api import FrontApi
from gateway.bridge.snapshot import Snapshot
from gateway.config import words
from gateway.config.mapping import Register
from gateway.modbus.pdu import ExceptionCode, ModbusError
from gateway.modbus.units import Member, Unit


def shown(
    member: Member, register: Register, snapshot: Snapshot, on_stale: str, now: float
) -> bytes:
    if on_stale == "zero" and not snapshot.state.quality.online and register.from_device:
        return bytes(2 * register.type.width)
    return words.encode(register, member.mapping.word_order, lambda name: snapshot.read(name, now))


def read_registers(bridge: FrontApi, unit: Unit, span: range, on_stale: str, now: float) -> bytes:
    # One spare register at each end, for a 32-bit value of which the span takes only half.
    data = bytearray(2 * (len(span) + 2))
    snapshots: dict[str, Snapshot] = {}  # one to a device, so that a reply never mixes two
    for member, register, address in unit.covered(span):
        if member.name not in snapshots:
            snapshots[member.name] = bridge.snapshot(member.name)
        snapshot = snapshots[member.name]
        if on_stale == "exception" and not snapshot.state.quality.online and register.from_device:
            raise ModbusError(ExceptionCode.TARGET_SILENT)
        value = shown(member, register, snapshot, on_stale, now)
        at = 2 * (address - span.start + 1)
        data[at : at + len(value)] = value
    return bytes(data[2:-2])
