"""What a site serves, in words: the text of a clean `check`, and the head of each document."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby

from rich.cells import cell_len

from gateway.config.addresses import network_text
from gateway.config.site import Line, Network, Site
from gateway.export.tags import Owner, owners, register_span, span_text
from gateway.logs import printable
from gateway.plural import counted

_HEADINGS = ("Name", "Model", "Address", "Unit", "Registers", "Nodes", "Mapping", "Notes")
_ON_STALE = {"exception": "exception 0x0B", "hold": "its last values", "zero": "zeros"}
_ANONYMOUS = {"read": "only read", "write": "may write", "deny": "are refused"}


def summary(site: Site) -> str:
    lines = [*front_facts(site), f"State folder: {site.state_dir}"]
    for _, group in groupby(owners(site), key=lambda owner: owner.line.name):
        members = list(group)
        line = members[0].line
        lines += ["", f"Line {line.name}: {line_facts(line)}"]
        shown = [each for each in members if each.device or each.on_opcua or each.unit is not None]
        lines += _aligned([_HEADINGS, *map(_row, shown)])
    return "\n".join(map(printable, lines))


def front_facts(site: Site) -> Iterator[str]:
    if modbus := site.modbus:
        readers = "anybody"
        if modbus.allow_read is not None:
            readers = _clients((*modbus.allow_write, *modbus.allow_read))
        yield (
            f"Modbus TCP: {modbus.listen}; {readers} may read, {_clients(modbus.allow_write)} "
            f"may write; an offline device gives {_ON_STALE[modbus.on_stale]}"
        )
    if opcua := site.opcua:
        yield (
            f"OPC UA: opc.tcp://{opcua.listen}; security {', '.join(opcua.security)}; "
            f"anonymous clients {_ANONYMOUS[opcua.anonymous]}"
        )
    if site.web:
        yield f"Status page: http://{site.web.listen}"


def line_facts(line: Line) -> str:
    return (
        f"{line.port}, {line.baud} baud; expected poll cycle {math.ceil(line.expected_cycle_ms)} ms"
        f"; offline after {counted(line.offline_after, 'missed poll')} "
        f"or {math.ceil(line.effective_stale_ms)} ms"
    )


def device_notes(owner: Owner) -> list[str]:
    device = owner.device
    if device is None:
        return []
    notes = [] if device.enabled else ["out of service"]
    notes.append("start allowed" if device.allow_start else "start not allowed")
    if device.stop_on_silence_ms:
        notes.append(f"stops after {device.stop_on_silence_ms} ms of silence")
    return notes


def _clients(networks: Iterable[Network]) -> str:
    return " and ".join(dict.fromkeys(map(network_text, networks))) or "nobody"


def _row(owner: Owner) -> tuple[str, ...]:
    source = owner.source
    on_modbus = owner.unit is not None
    return (
        source.name,
        owner.model,
        str(owner.device.address) if owner.device else "-",
        str(owner.unit) if on_modbus else "-",
        span_text(register_span(source.mapping), source.offset) if on_modbus else "-",
        str(len(source.mapping.nodes)) if owner.on_opcua else "-",
        source.mapping.name,
        ", ".join(device_notes(owner)),
    )


def _aligned(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    """Rich's own tables take seconds for a thousand devices."""
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (
            cell + " " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)
        )
        yield f"  {'  '.join(cells)}".rstrip()
