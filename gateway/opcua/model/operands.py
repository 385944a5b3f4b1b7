"""How a filter names a field of an event."""

from collections.abc import Callable
from typing import Protocol

from asyncua import ua
from asyncua.ua import StatusCodes

from gateway.opcua.model.index_range import IndexRange
from gateway.opcua.model.parts import Path


class UaEvent(Protocol):
    @property
    def types(self) -> frozenset[ua.NodeId]:
        """Its type and all the supertypes."""

    @property
    def condition_id(self) -> ua.NodeId | None: ...

    def field(self, path: Path) -> ua.Variant | None: ...


Operand = Callable[[UaEvent], ua.Variant | None]


class OperandError(Exception):
    def __init__(self, status: int) -> None:
        self.status = status


def field_operand(asked: ua.SimpleAttributeOperand) -> Operand:
    """A field that an event lacks is null, not an error: clients ask for all that they know."""
    names = asked.BrowsePath or []
    if not all(name.Name for name in names):
        raise OperandError(StatusCodes.BadBrowseNameInvalid)
    if asked.AttributeId not in (ua.AttributeIds.Value, ua.AttributeIds.NodeId):
        raise OperandError(StatusCodes.BadAttributeIdInvalid)
    span = IndexRange.parse(asked.IndexRange) if asked.IndexRange else None
    if asked.IndexRange and span is None:
        raise OperandError(StatusCodes.BadIndexRangeInvalid)
    of_type = None if asked.TypeDefinitionId.is_null() else asked.TypeDefinitionId
    path = tuple(name.Name for name in names)
    standard = all(name.NamespaceIndex == 0 for name in names)  # as all our fields are
    wants_node = asked.AttributeId == ua.AttributeIds.NodeId

    def read(event: UaEvent) -> ua.Variant | None:
        if not standard or (of_type is not None and of_type not in event.types):
            return None
        if wants_node:
            condition = None if path else event.condition_id
            return None if condition is None else ua.Variant(condition, ua.VariantType.NodeId)
        value = event.field(path)
        return span.of(value) if span and value else value

    return read
