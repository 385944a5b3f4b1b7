"""What to play: devices named by a person, those of a site file, or a trace."""

import re
from collections.abc import Sequence
from typing import BinaryIO, NamedTuple

from gateway.config.problems import suggest
from gateway.config.site import Site
from gateway.config.values import device_address
from gateway.lines.trace import Chunk
from gateway.lines.trace_reader import is_trace, parse_trace, read_input
from gateway.protocol.frames import wire_seconds
from gateway.protocol.models import MODEL_NAMES, Kind, find_model, variants_of
from gateway.simulator.bus import Station
from gateway.simulator.ionizer import Ionizer
from gateway.simulator.replay import Recording

_DEVICES = re.compile(r"([^/@]+)(?:/([0-9]))?@(\w{1,2})(?:-(\w{1,2}))?")


class Play(NamedTuple):
    name: str
    port: str
    baud: int
    devices: Sequence[Station]


def one_of_each_model() -> list[Ionizer]:
    """The bar is at address 1 and the blower at 2; the photo models follow."""
    models = [variants_of(name)[-1] for name in MODEL_NAMES]
    models.sort(key=lambda model: list(Kind).index(model.kind), reverse=True)
    return [
        Ionizer(model, address, model.name.lower() if model.heads else model.kind.value)
        for address, model in enumerate(models, 1)
    ]


def from_names(names: Sequence[str]) -> list[Ionizer]:
    """Of MODEL[/HEADS]@FIRST[-LAST]. Raises ValueError, as do the functions below."""
    devices: dict[str, Ionizer] = {}
    for name in names:
        match = _DEVICES.fullmatch(name.strip())
        if not match:
            raise ValueError(f"{name!r} is no device: write it like SIB5S-C@1 or SXC-154NH/3@2-5")
        model = find_model(match[1], int(match[2]) if match[2] else None)
        first, last = sorted(device_address(each or match[3]) for each in (match[3], match[4]))
        for address in range(first, last + 1):
            device = Ionizer(model, address)
            while device.name in devices:
                device.name += "b"
            devices[device.name] = device
    return list(devices.values()) or one_of_each_model()


def from_site(site: Site) -> list[Play]:
    return [
        Play(
            line.name,
            line.port,
            line.baud,
            [Ionizer(device.model, device.address, device.name) for device in line.devices],
        )
        for line in site.lines
    ]


def from_trace(file: BinaryIO, port: str, baud: int) -> list[Play]:
    data = read_input(file)
    if not is_trace(data):
        raise ValueError(f"{file.name} is not a trace: make one with --trace")
    entries = list(parse_trace(data))
    lines: dict[str, list[Chunk | str]] = {
        entry.line: [] for entry in entries if isinstance(entry, Chunk)
    }
    for entry in entries:
        for name in [entry.line] if isinstance(entry, Chunk) else lines:
            lines[name].append(entry)
    byte_seconds = wire_seconds(1, baud)
    return [Play(name, port, baud, [Recording(own, byte_seconds)]) for name, own in lines.items()]


def select(plays: list[Play], only: str | None, just_one: bool) -> list[Play]:
    names = [play.name for play in plays]
    if not plays:
        raise ValueError("there is no line to play")
    if only is None:
        if just_one and len(plays) > 1:
            raise ValueError(f"one port plays one line: add --line with one of {', '.join(names)}")
        return plays
    if only not in names:
        raise ValueError(f"there is no line {only!r}: {suggest(only, names)}")
    return [plays[names.index(only)]]
