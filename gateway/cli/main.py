"""The top of the command line."""

import io
import sys
from importlib import import_module

import click

from gateway import __version__

_SUBCOMMANDS = (
    "demo",
    "ports",
    "scan",
    "check",
    "run",
    "status",
    "reload",
    "export",
    "mapping",
    "schema",
    "send",
    "set-address",
    "certs",
    "users",
    "simulate",
    "decode",
)


class _LazyGroup(click.Group):
    """Imports only the subcommand in use, which keeps the polling process small."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_SUBCOMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _SUBCOMMANDS:
            return None
        command: click.Command = import_module(f"gateway.cli.{cmd_name.replace('-', '_')}").command
        return command


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="ionizer-gateway")
def _group() -> None:
    """Sunje ionizers on Modbus TCP and OPC UA.

    \b
    Examples:
      ionizer-gateway demo
      ionizer-gateway scan /dev/ttyUSB0 --output site.toml
      ionizer-gateway check site.toml
      ionizer-gateway run site.toml
    """


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a name that the console cannot show
    _group(prog_name="ionizer-gateway")
