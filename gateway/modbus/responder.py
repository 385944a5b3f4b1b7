"""One request in, one reply out. No I/O and no waiting."""

from typing import NamedTuple

from gateway.bridge.api import Client, FrontApi, Verdict
from gateway.config.site import Site
from gateway.modbus import identification, mbap, pdu
from gateway.modbus.denials import Denials
from gateway.modbus.packed import PackedReads
from gateway.modbus.pdu import ExceptionCode, Function, ModbusError, Request
from gateway.modbus.reads import read_registers
from gateway.modbus.units import GATEWAY_UNITS, Block, Unit, units_of

_REFUSALS = {
    Verdict.BAD_VALUE: ExceptionCode.ILLEGAL_VALUE,
    Verdict.OFFLINE: ExceptionCode.TARGET_SILENT,
    Verdict.REFUSED: ExceptionCode.DEVICE_FAILURE,
}


class Answer(NamedTuple):
    frame: bytes
    understood: bool  # a function that we serve, well formed, whatever came of it


class Responder:
    def __init__(self, site: Site, on_stale: str, bridge: FrontApi) -> None:
        self._bridge = bridge
        self._denials = Denials(bridge)
        self._aliases: dict[int, Unit] = {}  # where ids 0 and 255 last led, and may lead again
        self.reconfigure(site, on_stale)
        bridge.watch(lambda name: self.packed.mark_changed(name))

    def reconfigure(self, site: Site, on_stale: str) -> None:
        self._on_stale = on_stale
        self._units = units_of(site)
        self._aliases |= {each: self._units[each] for each in GATEWAY_UNITS if each in self._units}
        self.packed = PackedReads(self._units, self._bridge, on_stale)

    def answer(self, frame: bytes, client: Client, received_at: float, now: float) -> Answer:
        """The general path, for any frame. `packed` answers plain reads sooner."""
        request = pdu.decode_request(frame[mbap.PDU_AT :])
        try:
            if request is None:
                raise ModbusError(ExceptionCode.ILLEGAL_FUNCTION)
            reply = self._carry_out(request, frame[mbap.UNIT_AT], client, received_at, now)
        except ModbusError as error:
            reply = pdu.exception_reply(frame[mbap.PDU_AT], error.code)
        return Answer(mbap.reply_to(frame, reply), request is not None and request.well_formed)

    def _carry_out(
        self, request: Request, unit_id: int, client: Client, received_at: float, now: float
    ) -> bytes:
        if request.function is Function.IDENTIFY:
            return self._identify(request, unit_id)
        if request.is_write:
            self._write(request, unit_id, client, received_at, now)
            if not request.read:
                return pdu.write_reply(request)
        unit = self._checked(request, unit_id)
        data = read_registers(self._bridge, unit, request.read, self._on_stale, now)
        return pdu.read_reply(request, data)

    def _checked(self, request: Request, unit_id: int) -> Unit:
        """In the specification's order: the form of a request before its addresses."""
        unit = self._units.get(unit_id)
        if unit is None:
            raise ModbusError(ExceptionCode.PATH_UNAVAILABLE, "no device has this unit")
        if not request.well_formed:
            raise ModbusError(ExceptionCode.ILLEGAL_VALUE, "a bad quantity or byte count")
        if request.read.stop > unit.size:
            reason = f"it reads past the last register, {unit.size - 1}"
            raise ModbusError(ExceptionCode.ILLEGAL_ADDRESS, reason)
        return unit

    def _write(
        self, request: Request, unit_id: int, client: Client, received_at: float, now: float
    ) -> None:
        unit = self._units.get(unit_id) or self._aliases.get(unit_id)
        block = unit.decode(request.write_address, request.values) if unit else Block([])
        writes, flaw, unfit = block
        try:
            if not client.may_write:
                raise ModbusError(
                    ExceptionCode.ILLEGAL_FUNCTION, "the client is not in allow_write"
                )
            self._checked(request, unit_id)
            if flaw:
                raise ModbusError(ExceptionCode.ILLEGAL_ADDRESS, flaw)
        except ModbusError as error:
            # A run that is held through the mending of the request must not look new then.
            self._bridge.remember_rejected(client, writes)
            self._denials.note(client, unit_id, request, writes, error.reason, now)
            raise
        verdict = self._bridge.write_block(client, writes, received_at)
        if verdict is Verdict.BAD_VALUE:
            self._denials.note(client, unit_id, request, unfit, "a value is out of range", now)
        if verdict is not Verdict.ACCEPTED:
            raise ModbusError(_REFUSALS[verdict])

    def _identify(self, request: Request, unit_id: int) -> bytes:
        unit = self._units.get(unit_id)
        if unit is None and unit_id not in GATEWAY_UNITS:
            raise ModbusError(ExceptionCode.PATH_UNAVAILABLE)
        if not request.well_formed:
            raise ModbusError(ExceptionCode.ILLEGAL_VALUE)
        return pdu.identification_reply(request, identification.objects_for(request, unit))
