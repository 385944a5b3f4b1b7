"""`ionizer-gateway demo`"""

import signal
import sys
import tempfile
from pathlib import Path

import click

from gateway import logs
from gateway.cli.errors import BadInput, Failure

_PORT = click.IntRange(1, 65535)
_WEB_PORT = 8080


@click.command()
@click.option("--modbus-port", type=_PORT, default=5020, show_default=True, metavar="PORT")
@click.option("--opcua-port", type=_PORT, default=4840, show_default=True, metavar="PORT")
@click.option(
    "--web-port", type=_PORT, metavar="PORT", help=f"[default: {_WEB_PORT}, or else a free one]"
)
@click.option(
    "--log-level",
    type=click.Choice(logs.LEVELS, case_sensitive=False),
    default="error",
    show_default=True,
    help="How much to log.",
)
def command(modbus_port: int, opcua_port: int, web_port: int | None, log_level: str) -> None:
    """Try the gateway with no hardware, on simulated ionizers.

    There is one of each model. Everything listens on this computer alone, and nothing is kept
    afterwards.

    \b
    Examples:
      ionizer-gateway demo
      ionizer-gateway demo --modbus-port 5021 --opcua-port 4841
    """
    for number in (signal.SIGINT, signal.SIGTERM):  # until the loop takes them over
        signal.signal(number, lambda *_: sys.exit(0))
    from gateway import eventloop
    from gateway.link.api import CannotServe
    from gateway.simulator.demo import free_port, run_demo

    ports = {"modbus": modbus_port, "opcua": opcua_port, "web": web_port or free_port(_WEB_PORT)}
    if len(set(ports.values())) < len(ports):
        raise BadInput("Modbus, OPC UA and the status page each need a port of their own")
    logs.configure(log_level)
    with tempfile.TemporaryDirectory(prefix="ionizer-demo-", ignore_cleanup_errors=True) as folder:
        try:
            eventloop.run(run_demo(Path(folder), ports, log_level))
        except CannotServe as error:
            raise Failure(
                f"{error}\nIs another demo running? "
                "--modbus-port, --opcua-port and --web-port choose other ports."
            ) from None
