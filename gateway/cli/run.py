import contextlib
import logging
import signal
import sys
from pathlib import Path

import click

from gateway import logs
from gateway.cli.errors import BadInput, Failure
from gateway.runtime.signals import hold_back_hangups

log = logging.getLogger(__name__)


@click.command()
@click.argument("site_file", type=click.Path(path_type=Path))
@click.option(
    "--log-level",
    type=click.Choice(logs.LEVELS, case_sensitive=False),
    default="info",
    show_default=True,
    help="How much to log.",
)
@click.option(
    "--trace",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Record every byte on the lines, for `decode`.",
)
def command(site_file: Path, log_level: str, trace: Path | None) -> None:
    """Poll a site's ionizers and serve them.

    SIGTERM or Ctrl-C ends it, and SIGHUP reloads the files. It exits 2 on a bad file, and 1 if
    it cannot listen. A missing serial port is waited for.

    \b
    Examples:
      ionizer-gateway run site.toml
      ionizer-gateway run site.toml --log-level debug --trace bay1.trace
    """
    _answer_signals_until_the_loop_runs()
    from gateway import eventloop
    from gateway.cli.sitefile import load_or_exit
    from gateway.lines.trace import TraceWriter
    from gateway.link.api import CannotServe
    from gateway.runtime.service import serve

    loaded = load_or_exit(site_file)
    logs.configure(log_level)
    for warning in loaded.warnings:
        log.warning("%s", warning)
    with contextlib.ExitStack() as stack:
        try:
            writer = stack.enter_context(contextlib.closing(TraceWriter(trace))) if trace else None
        except OSError as error:
            raise BadInput(str(error)) from None
        try:
            eventloop.run(serve(loaded.site, log_level, writer.record if writer else None))
        except CannotServe as error:
            raise Failure(str(error)) from None


def _answer_signals_until_the_loop_runs() -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: sys.exit(0))
    hold_back_hangups()
