"""The description of a node, apart from the device or line that it belongs to."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from asyncua import ua
from asyncua.ua import ObjectIds as Ids

from gateway.config.site import Device
from gateway.points import Point

NAMESPACE_URI = "urn:ionizer-gateway:devices"
NAMESPACE = 2

Path = tuple[str, ...]


def node_id(owner: str, key: str = "") -> ua.NodeId:
    return ua.NodeId(ua.String(f"{owner}.{key}" if key else owner), ua.Int16(NAMESPACE))


def standard_id(number: int) -> ua.NodeId:
    return ua.NodeId(ua.Int32(number))


def type_owner(name: str) -> str:
    """No device or line can have this name, as none holds a slash."""
    return f"Types/{name}"


def type_id(name: str) -> ua.NodeId:
    return node_id(type_owner(name))


def text(words: str) -> ua.LocalizedText:
    return ua.LocalizedText(words, "en")


class PointValue(NamedTuple):
    point: Point
    writable: bool = False


class PointText(NamedTuple):
    """The name of the state that a coded point is in."""

    point: Point


class DeviceFact(NamedTuple):
    """A value that only a reload can change."""

    of: Callable[[Device], ua.Variant]


class AlarmField(NamedTuple):
    alarm: str
    field: Path


Source = ua.Variant | PointValue | PointText | DeviceFact | AlarmField


class Action(NamedTuple):
    """What a method asks of the bridge."""

    point: str
    value: int


class Reference(NamedTuple):
    type: int  # all our reference types are the standard's
    forward: bool
    target: ua.NodeId


@dataclass(frozen=True, slots=True, eq=False)
class Part:
    path: Path  # browse names under the owner; empty for the owner itself
    node_class: ua.NodeClass
    description: str
    type_definition: ua.NodeId | None = None
    reference: int = Ids.HasComponent  # from its parent
    standard_name: bool = False  # its browse name is in namespace 0
    data_type: int = 0
    is_array: bool = False
    source: Source | None = None
    action: Action | None = None
    executable: bool = True
    notifier: bool = False  # clients can subscribe to its events
    abstract: bool = False
    links: tuple[Reference, ...] = ()  # to nodes of other owners, which do not point back

    @property
    def key(self) -> str:
        return ".".join(self.path)


class Template:
    """All the parts of a device, a line or a type, parents before their children."""

    def __init__(self, parts: Iterable[Part]) -> None:
        self.parts: Mapping[str, Part] = {part.key: part for part in parts}
        self.children: Mapping[Path, list[Part]] = {part.path: [] for part in self.parts.values()}
        self.key_of_point: dict[str, str] = {}
        for part in self.parts.values():
            if part.path:
                self.children[part.path[:-1]].append(part)
            if isinstance(part.source, PointValue):
                self.key_of_point.setdefault(part.source.point.name, part.key)


def folder(path: Path, description: str) -> Part:
    return Part(path, ua.NodeClass.Object, description, standard_id(Ids.FolderType))


def method(
    path: Path, description: str, action: Action | None = None, *, executable: bool = True
) -> Part:
    """A method without an action is one that the standard defines."""
    return Part(
        path,
        ua.NodeClass.Method,
        description,
        standard_name=action is None,
        action=action,
        executable=executable,
    )


def property_(
    path: Path, description: str, data_type: int, source: Source, *, standard_name: bool = True
) -> Part:
    return Part(
        path,
        ua.NodeClass.Variable,
        description,
        standard_id(Ids.PropertyType),
        Ids.HasProperty,
        standard_name,
        data_type,
        is_array=isinstance(source, ua.Variant) and bool(source.is_array),
        source=source,
    )


def localized(words: str) -> ua.Variant:
    return ua.Variant(text(words), ua.VariantType.LocalizedText)


def structure(value: object) -> ua.Variant:
    return ua.Variant(value, ua.VariantType.ExtensionObject)
