"""The life of the web front's process."""

import asyncio
import os
import sys

from gateway.link.api import CannotServe, ChildApi
from gateway.web.connections import BoundedServer
from gateway.web.routes import Routes


async def serve(link: ChildApi) -> None:
    assert link.site.web is not None
    listen = link.site.web.listen
    viewers = BoundedServer(Routes(link).handle)
    try:
        server = await asyncio.get_running_loop().create_server(viewers, listen.host, listen.port)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise CannotServe(
            f"the web front cannot listen on {listen}: {cause or error}. "
            "Change `listen` under [web], or end the program that has this address"
        ) from error
    try:
        sys.setswitchinterval(0.0005)  # or each turn of the loop waits 5 ms for a batch's thread
        link.ready()
        await asyncio.Event().wait()
    finally:
        server.close()
        viewers.drop_all()
