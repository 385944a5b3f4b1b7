"""`ionizer-gateway ports`"""

import click

from gateway.logs import printable


@click.command()
def command() -> None:
    """List the serial ports, with names that survive a replug.

    \b
    Example:
      ionizer-gateway ports
    """
    from gateway.commissioning.serial_ports import serial_ports

    ports = serial_ports()
    for port in ports:
        click.echo(printable(f"{port.device}  {port.description}".strip()))
        for name, text in ((port.by_adapter, "this adapter"), (port.by_socket, "this socket")):
            if name:
                advice = ", recommended" if name == port.stable_name else ""
                click.echo(printable(f"  {name}  ({text}{advice})"))
    if not ports:
        click.echo(
            "No serial port found. Plug the adapter in; on Windows it may need its driver.\n"
            "A serial device server is not listed here: its port is socket://HOST:PORT."
        )
