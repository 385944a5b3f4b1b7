"""The log of every process: one line for each change of state, on standard error."""

import logging
import re

LEVELS = ("debug", "info", "warning", "error")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """Text from outside, made unable to begin a new line or to steer a terminal."""
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


class _OneLineFormatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))


def configure(level: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(
        _OneLineFormatter("%(asctime)s %(levelname)-7s %(message)s", "%Y-%m-%d %H:%M:%S")
    )
    # Libraries log every client's mistake; we report what matters ourselves, at a bounded rate.
    logging.basicConfig(
        level=logging.WARNING if level == "debug" else logging.CRITICAL,
        handlers=[handler],
        force=True,
    )
    logging.getLogger("gateway").setLevel(level.upper())
    logging.getLogger("asyncio").setLevel(logging.ERROR)
