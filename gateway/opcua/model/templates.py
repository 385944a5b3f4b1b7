"""The nodes of a device or a line: those that its type promises, and those of its mapping."""

from collections.abc import Iterator

from asyncua import ua
from asyncua.ua import ObjectIds as Ids

from gateway.config.mapping import PointMap
from gateway.opcua.model.alarms import alarms_of
from gateway.opcua.model.conditions import ALARMS_FOLDER, condition_parts
from gateway.opcua.model.parts import (
    Action,
    DeviceFact,
    Part,
    Source,
    Template,
    folder,
    method,
    property_,
    type_id,
)
from gateway.opcua.model.variables import point_parts
from gateway.points import Command, points_of
from gateway.protocol.models import MANUFACTURER, Kind, Model

LINE_TYPE = "LineType"
RUN = Action("command", int(Command.RUN))


def type_name(kind: Kind) -> str:
    return f"{kind.capitalize()}IonizerType"


def device_template(model: Model, mapping: PointMap) -> Template:
    description = f"{MANUFACTURER} {model.name} {model.kind} ionizer"
    root = Part((), ua.NodeClass.Object, description, type_id(type_name(model.kind)), notifier=True)
    return Template([root, *_mapped_parts(mapping), *device_parts(model)])


def line_template(mapping: PointMap) -> Template:
    root = Part((), ua.NodeClass.Object, "An RS-485 line", type_id(LINE_TYPE), notifier=True)
    return Template([root, *_mapped_parts(mapping), *line_parts()])


def device_parts(model: Model) -> Iterator[Part]:
    """What a device has whatever its mapping."""
    yield _fact("Manufacturer", "Who made the device", Ids.String, ua.Variant(MANUFACTURER))
    yield _fact(
        "Model", "The model", Ids.String, DeviceFact(lambda device: ua.Variant(device.model.name))
    )
    yield _fact(
        "Line", "The name of its line", Ids.String, DeviceFact(lambda each: ua.Variant(each.line))
    )
    yield _fact(
        "Address",
        "Its address on the line",
        Ids.UInt16,
        DeviceFact(lambda device: ua.Variant(device.address, ua.VariantType.UInt16)),
    )
    if model.heads:
        yield _fact(
            "Heads",
            "The number of heads",
            Ids.UInt16,
            DeviceFact(lambda device: ua.Variant(device.model.heads, ua.VariantType.UInt16)),
        )
    yield from point_parts(("DeviceHealth",), points_of(model)["health"])
    yield method(("Run",), "Start the device; Good once its status shows it running", RUN)
    stop = Action("command", int(Command.STOP))
    yield method(("Stop",), "Stop the device; Good once its status shows it stopped", stop)
    if "CLN" in model.commands:
        clean = Action("command", int(Command.CLEAN))
        yield method(("CleanTips",), "Clean the tips; Good once the cleaning shows", clean)
    yield folder((ALARMS_FOLDER,), "The device's alarms, active or not")
    for alarm in alarms_of(model).values():
        yield from condition_parts(alarm)


def line_parts() -> Iterator[Part]:
    yield method(("StopAll",), "Stop every device on the line", Action("stop_all", 1))


def _fact(name: str, description: str, data_type: int, source: Source) -> Part:
    return property_((name,), description, data_type, source, standard_name=False)


def _mapped_parts(mapping: PointMap) -> Iterator[Part]:
    for node in mapping.nodes:
        for depth in range(1, len(node.path)):
            path = node.path[:depth]
            yield folder(path, f"The values that the mapping puts under {'/'.join(path)}")
        yield from point_parts(node.path, node.point, node.writable)
