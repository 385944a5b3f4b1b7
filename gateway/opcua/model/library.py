"""All that the model knows of asyncua's insides.

Its nodes cost about 7 kB and 200 µs each, so only the standard's own are left to it, and its
Read, Browse and HistoryRead services are replaced by ones that know both kinds of node.
"""

from collections.abc import Sequence

from asyncua import Server, ua


class StandardNodes:
    """The nodes that asyncua holds."""

    def __init__(self, server: Server) -> None:
        self._nodes = server.iserver.aspace

    def __contains__(self, node_id: ua.NodeId) -> bool:
        return node_id in self._nodes

    def read(self, node_id: ua.NodeId, attribute: int) -> ua.DataValue:
        return self._nodes.read_attribute_value(node_id, attribute)  # type: ignore[arg-type]

    def references(self, node_id: ua.NodeId) -> Sequence[ua.ReferenceDescription]:
        node = self._nodes.get(node_id)
        return node.references if node else ()

    async def write(
        self, node_id: ua.NodeId, value: ua.Variant, attribute: int = ua.AttributeIds.Value
    ) -> None:
        attribute_id = ua.AttributeIds(attribute)
        (
            await self._nodes.write_attribute_value(node_id, attribute_id, ua.DataValue(value))
        ).check()


def replace_services(server: Server, read: object, view: object, read_history: object) -> None:
    inner = server.iserver
    inner.attribute_service.read = read  # type: ignore[method-assign, assignment]
    inner.view_service = view  # type: ignore[assignment]
    inner.history_manager.read_history = read_history  # type: ignore[method-assign, assignment]
