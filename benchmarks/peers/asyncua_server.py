"""The stock asyncua server on loopback: PORT NODES.json"""

import asyncio
import json
import sys
from pathlib import Path

from asyncua import Server, ua


async def serve(port, nodes):
    server = Server()
    await server.init()
    server.set_endpoint(f"opc.tcp://127.0.0.1:{port}")
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    namespace = await server.register_namespace("urn:benchmark")
    folders = {}
    for node_id, data_type, value in nodes:
        device, name = node_id.removeprefix("ns=2;s=").split(".", 1)
        if device not in folders:
            folders[device] = await server.nodes.objects.add_object(namespace, device)
        variant = ua.Variant(value, ua.VariantType[data_type])
        await folders[device].add_variable(node_id, f"{namespace}:{name}", variant)
    async with server:
        await asyncio.Event().wait()


asyncio.run(serve(int(sys.argv[1]), json.loads(Path(sys.argv[2]).read_text())))
