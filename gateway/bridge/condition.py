"""The points that sum up a device's values, and those that sum up a line's devices."""

from collections.abc import Iterable, Mapping

from gateway.bridge.snapshot import State
from gateway.points import Health, Quality, Value
from gateway.protocol.models import Fault


def is_healthy(quality: Quality, values: Mapping[str, Value]) -> bool:
    return bool(
        quality.online
        and values["running"]
        and not values["fault"]
        and _is_supplied(values)
        and all(_of_heads(values, "connected"))
    )


def health(quality: Quality, values: Mapping[str, Value], enabled: bool) -> Health:
    if not enabled:
        return Health.CHECK_FUNCTION
    if not quality.online:
        return Health.FAILURE
    failed = values["fault"] not in (Fault.NONE, Fault.TIP_CLEAN)
    if failed or not all(_of_heads(values, "connected")):
        return Health.FAILURE
    if values.get("tip_cleaning"):
        return Health.CHECK_FUNCTION
    if not _is_supplied(values):
        return Health.OUT_OF_SPECIFICATION
    if values["fault"] == Fault.TIP_CLEAN or any(_of_heads(values, "over_time")):
        return Health.MAINTENANCE_REQUIRED
    return Health.NORMAL


def masks(states: Iterable[tuple[int, State]]) -> dict[str, int]:
    """From each device's address and state. No bit is ever set for want of data."""
    of_any = {"running": 0, "alarm": 0}
    lacking = {"online": 0, "healthy": 0, "stopped": 0}
    in_use = 0
    for address, state in states:
        bit = 1 << (address - 1)
        in_use |= bit
        for name in lacking:
            lacking[name] |= 0 if state.own[name] else bit
        if state.quality.online:
            of_any["running"] |= bit if state.values["running"] else 0
            of_any["alarm"] |= bit if state.values["fault"] else 0
    return of_any | {name: in_use & ~bits for name, bits in lacking.items()}


def _is_supplied(values: Mapping[str, Value]) -> bool:
    return bool(values.get("interlock", True) and values.get("power", True))


def _of_heads(values: Mapping[str, Value], meaning: str) -> list[Value]:
    return [value for name, value in values.items() if name.endswith(f".{meaning}")]
