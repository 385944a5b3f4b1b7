"""The commented site file that a scan writes."""

import json
import math
import textwrap
from collections.abc import Iterator, Sequence

from gateway.commissioning.findings import why_unusable
from gateway.commissioning.identity import lookalikes
from gateway.commissioning.scan import ADDRESSES, Found, Survey
from gateway.config.site import Line, ModbusSettings, Network, OpcUaSettings, WebSettings
from gateway.protocol.models import ANY_MODEL_CODE, Kind, Model

_COMMENT_COLUMN = 32


def site_text(survey: Survey, line: Line, plcs: Sequence[Network]) -> str:
    rows = [
        "# Written by `ionizer-gateway scan`. Name the line and the devices as you like, then:",
        "#   ionizer-gateway check THIS-FILE",
        "#   ionizer-gateway run THIS-FILE",
        *_fronts(plcs),
        *_line(survey, line),
    ]
    taken: set[tuple[int, str]] = set()
    spare_units = iter(range(len(ADDRESSES) + 1, 256))
    for found in survey.devices:
        model, address = found.model, found.address
        rows.append("")
        if model is None or found.values is None:
            rows += _left_out(found, why_unusable(found))
        elif (address, model.code) in taken:
            rows += _left_out(found, f"Another {model.name} has address {address}: change one.")
        else:
            shares = any(address == other for other, _ in taken)
            rows += _device(found, model, next(spare_units) if shares else address)
            taken |= {(address, code) for code in (model.code, *model.sibling_codes)}
    return "\n".join([*rows, ""])


def _key(name: str, value: object, comment: str = "") -> str:
    pair = f"{name} = {json.dumps(value, ensure_ascii=False)}"
    return f"{pair:{_COMMENT_COLUMN - 1}} # {comment}" if comment else pair


def _fronts(plcs: Sequence[Network]) -> Iterator[str]:
    modbus, opcua, web = ModbusSettings.listen, OpcUaSettings.listen, WebSettings.listen
    yield "\n[modbus]"
    if plcs:
        everywhere = "::" if any(plc.version == 6 for plc in plcs) else "0.0.0.0"
        writers = [str(plc.network_address if plc.num_addresses == 1 else plc) for plc in plcs]
        yield _key("listen", str(modbus._replace(host=everywhere)), "on every network")
        yield _key("allow_write", writers, "other clients only read")
    else:
        yield _key("listen", str(modbus), f'for a PLC: "0.0.0.0:{modbus.port}"')
        yield _key("allow_write", [modbus.host], "for a PLC: its address; other clients only read")
    yield "\n[opcua]"
    yield _key("listen", str(opcua), f'for a SCADA: "0.0.0.0:{opcua.port}"')
    yield "\n[web]"
    yield _key("listen", str(web), f"the status page: http://{web}/")


def _line(survey: Survey, line: Line) -> Iterator[str]:
    yield "\n[[line]]"
    yield _key("name", line.name)
    yield _key("port", line.port)
    if line.baud != Line.baud:
        yield _key("baud", line.baud)
    if line.rs485:
        yield _key("rs485", True, "the kernel switches the driver's direction")
    slowest_ms = max(found.delay for found in survey.devices) * 1000
    timeout_ms = max(line.timeout_ms, math.ceil(2 * slowest_ms / 100) * 100)
    if timeout_ms > Line.timeout_ms:
        yield _key("timeout_ms", timeout_ms, f"the slowest reply began after {slowest_ms:.0f} ms")


def _device(found: Found, model: Model, unit: int) -> Iterator[str]:
    yield "[[line.device]]"
    yield _key("name", f"{model.kind}-{unit}", "also its name in OPC UA")
    yield _key("model", model.name)
    if model.sibling_codes:
        yield _key("heads", model.heads)
    if found.code != model.code:
        yield _key("code", found.code)
    if unit == found.address:
        yield _key("address", found.address, "also its Modbus unit")
    else:
        yield _key("address", found.address, "another device has it too")
        yield _key("unit", unit)
    if model.kind is Kind.PHOTO:
        yield _key("allow_start", False, "true lets clients switch on its X-rays")


def _left_out(found: Found, why: str) -> list[str]:
    rows = textwrap.wrap(why, 98, break_on_hyphens=False)
    guesses = [found.model] if found.model else lookalikes(found.frame) if found.frame else []
    if guesses and found.code != ANY_MODEL_CODE:
        rows += _device(found, guesses[0], found.address)
    return [f"# {row}" for row in rows]
