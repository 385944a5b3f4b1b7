"""Puts into words how a device or line is doing, for the page and the terminal alike."""

from collections.abc import Iterator, Mapping
from enum import StrEnum
from typing import NamedTuple

from gateway.bridge.diagnostics import LineFault
from gateway.bridge.snapshot import State
from gateway.config.site import Device, Line
from gateway.points import Point, Quality, Result, Value, points_of
from gateway.protocol.models import Fault, Model
from gateway.web.view import View


class Level(StrEnum):
    FAULT = "fault"
    WARNING = "warning"
    OK = "ok"
    UNKNOWN = "unknown"


class Trouble(NamedTuple):
    level: Level
    text: str
    cause: str = ""


class Condition(NamedTuple):
    state: str
    level: Level
    troubles: tuple[Trouble, ...] = ()  # the worst first


class Reading(NamedTuple):
    label: str
    text: str


_FAULT_TEXTS = {  # but for no reply and a lost port, which the quality tells
    LineFault.NOISE: "Noise on the line",
    LineFault.CUT_OFF: "Replies cut off",
    LineFault.CHECKSUM: "Bad checksums",
    LineFault.MALFORMED: "Malformed replies",
    LineFault.UNEXPECTED: "Late or unexpected replies",
    LineFault.WRONG_CODE: "Answers with another number of heads",
}
_UNKNOWN = Condition("unknown", Level.UNKNOWN)


def device_condition(view: View, device: Device) -> Condition:
    if not view.polling:
        return _UNKNOWN
    state = view.snapshot(device.name).state
    if not device.enabled:
        return Condition("out of service", Level.OK)
    if state.quality is Quality.NO_DATA:
        return Condition("no data yet", Level.UNKNOWN)
    standing = view.standing(device.name)
    troubles = list(_command_troubles(state))
    if state.quality is Quality.OFFLINE:
        if view.snapshot(device.line).state.own["port_ok"]:
            troubles.append(Trouble(Level.FAULT, "Offline", standing.get(LineFault.NO_REPLY, "")))
        else:
            cause = f"line {device.line} has lost its port"
            troubles.append(Trouble(Level.FAULT, "Offline", cause))
        return _judged("offline", [*troubles, *_wire_troubles(standing)])
    troubles += _device_troubles(device.model, state.values)
    if state.quality is Quality.UNCERTAIN:
        troubles.append(Trouble(Level.WARNING, "Missed its last poll"))
    troubles += _wire_troubles(standing)
    return _judged("running" if state.values["running"] else "stopped", troubles)


def line_condition(view: View, line: Line) -> Condition:
    if not view.polling:
        return _UNKNOWN
    standing = view.standing(line.name)
    qualities = [view.snapshot(each.name).state.quality for each in line.devices if each.enabled]
    if not view.snapshot(line.name).state.own["port_ok"]:
        if Quality.NO_DATA in qualities:  # a failure to open would have made them offline
            return Condition("opening", Level.UNKNOWN)
        cause = standing.get(LineFault.PORT_LOST, "")
        return _judged("port lost", [Trouble(Level.FAULT, "Port lost", cause)])
    troubles = list(_wire_troubles(standing))
    if len(qualities) > 1 and set(qualities) == {Quality.OFFLINE}:
        cause = "check what they share: the cable, its polarity, the adapter and the power"
        troubles.append(Trouble(Level.FAULT, "No device answers", cause))
    return _judged("open", troubles)


def readings(model: Model, state: State) -> list[Reading]:
    """The values that a person wants at a glance. Those that mean trouble are told as such."""
    values, found = state.values, []
    if values and not state.quality.online:  # its condition no longer tells these
        found.append(Reading("State", "running" if values["running"] else "stopped"))
        if values["fault"]:
            found.append(Reading("Alarm", Fault(int(values["fault"])).text))
    for name, value in values.items():
        point = points_of(model)[name]
        if name.endswith(".run_hours"):
            head = name.partition(".")[0].removeprefix("head")
            found.append(Reading(f"Head {head}", value_text(point, value)))
        elif name == "interlock" or point.is_setting or (name == "tip_cleaning" and value):
            label = name.replace("_", " ").capitalize()
            found.append(Reading(label, value_text(point, value)))
    return found


def value_text(point: Point, value: Value) -> str:
    if point.states:
        return point.states.get(int(value), f"unknown (code {value})")
    return f"{value} {point.unit}" if point.unit else str(value)


def _judged(state: str, troubles: list[Trouble]) -> Condition:
    ordered = tuple(sorted(troubles, key=lambda each: each.level is not Level.FAULT))
    return Condition(state, ordered[0].level if ordered else Level.OK, ordered)


def _device_troubles(model: Model, values: Mapping[str, Value]) -> Iterator[Trouble]:
    heads = range(1, model.heads + 1)
    head_alarms = {head: int(values[f"head{head}.alarm"]) for head in heads}
    # The controller repeats its heads' alarms.
    if values["alarm"] and values["alarm"] not in head_alarms.values():
        yield _alarm(model, "Alarm", int(values["alarm"]))
    for head in heads:
        if head_alarms[head]:
            yield _alarm(model, f"Head {head} alarm", head_alarms[head])
        if not values[f"head{head}.connected"]:
            yield Trouble(Level.FAULT, f"Head {head} is not connected")
        if values[f"head{head}.over_time"]:
            yield Trouble(Level.WARNING, f"Head {head} is past its service time")
    if not values.get("power", True):
        yield Trouble(Level.WARNING, "Power is off")
    if not values.get("interlock", True):
        yield Trouble(Level.WARNING, "Interlock is off", "a run is refused until it is on again")


def _alarm(model: Model, label: str, code: int) -> Trouble:
    fault = model.fault(code)
    level = Level.WARNING if fault is Fault.TIP_CLEAN else Level.FAULT
    return Trouble(level, f"{label}: {fault.text} (code {code})")


def _command_troubles(state: State) -> Iterator[Trouble]:
    last = state.last_command
    if last is None or last.result is not Result.NOT_CONFIRMED:
        return
    if last.what == "stop" and not state.own["stopped"]:
        yield Trouble(Level.FAULT, "Stop not confirmed", "it may still be running")
    if last.what == "run" and not (state.quality.online and state.values["running"]):
        yield Trouble(Level.WARNING, "Run not confirmed", last.detail)


def _wire_troubles(standing: Mapping[LineFault, str]) -> Iterator[Trouble]:
    for fault, cause in standing.items():
        if fault in _FAULT_TEXTS:
            yield Trouble(Level.WARNING, _FAULT_TEXTS[fault], cause)
