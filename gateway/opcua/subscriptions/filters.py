"""Which changes of a value a client wants to hear of."""

import math
from typing import NamedTuple

from asyncua import ua

from gateway.opcua.transport.codec import Codes, Refused, content_of, status_of

Trigger = ua.DataChangeTrigger


class ChangeFilter(NamedTuple):
    trigger: Trigger = Trigger.StatusValue
    deadband: float = 0.0

    def passes(self, reported: ua.DataValue, new: ua.DataValue) -> bool:
        """Against the value last reported, not last seen, so that a slow ramp gets through."""
        if status_of(new) != status_of(reported):
            return True
        if self.trigger is Trigger.Status:
            return False
        before, after = content_of(reported), content_of(new)
        if self.deadband and isinstance(before, int | float) and isinstance(after, int | float):
            return round(abs(after - before), 9) > self.deadband  # 50.2 - 50.0 is no more than 0.2
        restamped = new.SourceTimestamp != reported.SourceTimestamp
        return after != before or (self.trigger is Trigger.StatusValueTimestamp and restamped)


EVERY_CHANGE = ChangeFilter()


def change_filter(
    asked: ua.DataChangeFilter, is_number: bool, eu_range: tuple[float, float] | None
) -> ChangeFilter:
    kind, deadband = asked.DeadbandType, asked.DeadbandValue
    if kind == ua.DeadbandType.None_:
        return ChangeFilter(asked.Trigger)
    if kind > ua.DeadbandType.Percent or not 0 <= deadband < math.inf:
        raise Refused(Codes.BadDeadbandFilterInvalid)
    if not is_number:
        raise Refused(Codes.BadFilterNotAllowed)
    if kind == ua.DeadbandType.Absolute:
        return ChangeFilter(asked.Trigger, deadband)
    if eu_range is None or deadband > 100:
        raise Refused(Codes.BadDeadbandFilterInvalid)
    return ChangeFilter(asked.Trigger, round(deadband / 100 * (eu_range[1] - eu_range[0]), 9))
