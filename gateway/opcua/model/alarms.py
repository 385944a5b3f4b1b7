"""Which alarms a model has, and when each is active."""

from collections.abc import Mapping
from enum import Enum
from functools import cache
from typing import NamedTuple

from asyncua.ua import ObjectIds as Ids

from gateway.points import Value, points_of
from gateway.protocol.models import Fault, Model

BASE_ALARM_TYPE = "IonizerAlarmType"
_MAINTENANCE_SEVERITY = 300


class AlarmKind(Enum):
    """Each is a condition type. History stores the members' names."""

    DEVICE = ("DeviceAlarm", 800, "The device reports an alarm")
    OFFLINE = ("Offline", 700, "The device does not answer")
    INTERLOCK = ("InterlockOff", 600, "The interlock circuit is off")
    HEAD = ("HeadAlarm", 800, "The head reports an alarm")
    HEAD_NOT_CONNECTED = ("HeadNotConnected", 700, "The head is not connected")
    HEAD_OVER_TIME = ("HeadOverTime", _MAINTENANCE_SEVERITY, "The head is past its service time")

    def __init__(self, label: str, severity: int, description: str) -> None:
        self.label = label
        self.severity = severity
        self.description = description
        self.type_name = f"{label.removesuffix('Alarm')}AlarmType"

    @property
    def condition_class(self) -> int:
        if self is AlarmKind.OFFLINE:
            return Ids.SystemConditionClassType
        if self is AlarmKind.HEAD_OVER_TIME:
            return Ids.MaintenanceConditionClassType
        return Ids.ProcessConditionClassType


class Finding(NamedTuple):
    message: str
    severity: int


class Alarm(NamedTuple):
    kind: AlarmKind
    point: str  # that it follows
    normal: Value
    active_message: str
    normal_message: str
    head: int | None = None

    @property
    def name(self) -> str:
        return self.kind.label.replace("Head", f"Head{self.head}")

    def finding(self, model: Model, value: Value) -> Finding | None:
        """What is wrong when the point has this value."""
        if value == self.normal:
            return None
        if self.kind not in (AlarmKind.DEVICE, AlarmKind.HEAD):
            return Finding(self.active_message, self.kind.severity)
        fault = model.fault(int(value))
        severity = _MAINTENANCE_SEVERITY if fault is Fault.TIP_CLEAN else self.kind.severity
        return Finding(f"{self.active_message}: {fault.text} (code {value})", severity)

    def cleared_message(self, raised_message: str) -> str:
        """It keeps the cause, for an operator who sees the alarm only after it has cleared."""
        _, _, cause = raised_message.partition(": ")
        return f"{self.active_message} cleared: {cause}" if cause else self.normal_message


@cache
def alarms_of(model: Model) -> Mapping[str, Alarm]:
    alarms = [
        Alarm(AlarmKind.DEVICE, "alarm", 0, "Alarm", "No alarm"),
        Alarm(AlarmKind.OFFLINE, "online", True, "Device is offline", "Device is online"),
        Alarm(AlarmKind.INTERLOCK, "interlock", True, "Interlock is off", "Interlock is on"),
    ]
    for number in range(1, model.heads + 1):
        alarms += _head_alarms(number)
    return {alarm.name: alarm for alarm in alarms if alarm.point in points_of(model)}


def _head_alarms(number: int) -> list[Alarm]:
    return [
        Alarm(
            kind,
            f"head{number}.{point}",
            normal,
            f"Head {number} {active_words}",
            f"Head {number} {normal_words}",
            number,
        )
        for kind, point, normal, active_words, normal_words in (
            (AlarmKind.HEAD, "alarm", 0, "alarm", "has no alarm"),
            (AlarmKind.HEAD_NOT_CONNECTED, "connected", True, "is not connected", "is connected"),
            (
                AlarmKind.HEAD_OVER_TIME,
                "over_time",
                False,
                "is past its service time",
                "is within its service time",
            ),
        )
    ]
