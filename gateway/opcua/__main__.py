"""The OPC UA child process. The gateway starts it; it is not for running by hand."""

import gc

from gateway.link.api import ChildApi
from gateway.link.child import run_child


async def _serve(link: ChildApi) -> None:
    gc.disable()  # until the front stands: collecting would double the time to build it
    from gateway.opcua.front import serve

    await serve(link)


if __name__ == "__main__":
    run_child(_serve)
