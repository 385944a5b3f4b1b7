"""Which devices and lines stand behind each unit id, and at which registers."""

import struct
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from gateway.bridge.api import Write
from gateway.config import words
from gateway.config.mapping import PointMap, Register
from gateway.config.site import Device, Line, Site

GATEWAY_UNITS = (0, 255)  # what clients send when they mean "the server at this IP address"


class Member(NamedTuple):
    """A device or a line, on a unit that it may share with others."""

    name: str
    model: str  # empty for a line
    mapping: PointMap
    offset: int
    start: int
    stop: int


class Placed(NamedTuple):
    member: Member
    register: Register
    address: int  # with the member's offset


class Block(NamedTuple):
    """What a write request covers."""

    writes: list[Write]
    flaw: str | None = None  # why its addresses cannot be written
    unfit: Sequence[Write] = ()  # those with a value that their point cannot take


@dataclass(frozen=True)
class Unit:
    id: int
    members: tuple[Member, ...]
    size: int  # one past the last register

    def covered(self, span: range) -> Iterator[Placed]:
        """Each mapped value that lies in the span, whole or in part."""
        start, stop = span.start, span.stop
        for member in [each for each in self.members if each.start < stop and start < each.stop]:
            registers = member.mapping.registers
            for register in registers[bisect_right(registers, start - member.offset, key=_end) :]:
                address = register.address + member.offset
                if address >= stop:
                    break
                yield Placed(member, register, address)

    def decode(self, start: int, values: Sequence[int]) -> Block:
        span = range(start, start + len(values))
        data = struct.pack(f">{len(values)}H", *values)
        flaws = dict.fromkeys(span, "is not mapped")
        writes, unfit = [], []
        for member, register, address in self.covered(span):
            own = range(address, address + register.type.width)
            if not register.writable or register.point is None:
                flaws.update((word, "is read-only") for word in own if word in span)
            elif own[0] not in span or own[-1] not in span:
                flaws[max(address, start)] = "is half of a 32-bit value"
            else:
                for word in own:
                    del flaws[word]
                if register.point.name != "reserved":
                    raw = data[2 * (own.start - start) : 2 * (own.stop - start)]
                    value = words.decode(register, member.mapping.word_order, raw)
                    writes.append(
                        Write(member.name, register.point.name, value, (self.id, address))
                    )
                    if value and register.point.checked(value) is None:
                        unfit.append(writes[-1])
        first_flaw = (f"register {address} {flaw}" for address, flaw in flaws.items())
        return Block(writes, next(first_flaw, None), unfit)


def units_of(site: Site) -> Mapping[int, Unit]:
    """By every id that reaches them."""
    members = defaultdict(list)
    owners: tuple[Device | Line, ...] = (*site.devices, *site.lines)
    for owner in owners:
        if owner.unit is not None and owner.mapping.registers:
            members[owner.unit].append(_member(owner))
    units = {
        number: Unit(number, tuple(found), max(member.stop for member in found))
        for number, found in members.items()
    }
    if len(units) == 1:
        units |= dict.fromkeys(GATEWAY_UNITS, *units.values())
    return units


def _member(owner: Device | Line) -> Member:
    registers, offset = owner.mapping.registers, owner.offset
    model = owner.model.name if isinstance(owner, Device) else ""
    start, stop = registers[0].address + offset, _end(registers[-1]) + offset
    return Member(owner.name, model, owner.mapping, offset, start, stop)


def _end(register: Register) -> int:
    return register.address + register.type.width
