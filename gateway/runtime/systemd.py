"""The two things that a service tells systemd, as sd_notify(3) has them. Elsewhere, nothing."""

import logging
import os
import socket

_log = logging.getLogger(__name__)


def notify(message: str) -> None:
    """Send a message such as "READY=1". Never blocks or raises."""
    address = os.environ.get("NOTIFY_SOCKET", "")
    if not address.startswith(("/", "@")) or not hasattr(socket, "AF_UNIX"):
        return
    if address.startswith("@"):  # in the abstract namespace
        address = "\0" + address[1:]
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.setblocking(False)
            sender.sendto(message.encode(errors="replace"), address)
    except OSError as error:
        _log.debug("systemd was not told %s: %s", message, error)


def watchdog_interval() -> float | None:
    """Seconds between two "WATCHDOG=1", or None if no watchdog watches this process."""
    timeout = os.environ.get("WATCHDOG_USEC", "")
    watched = os.environ.get("WATCHDOG_PID") or str(os.getpid())
    if not timeout.isdecimal() or not int(timeout) or watched != str(os.getpid()):
        return None
    return int(timeout) / 1e6 / 3  # so that one message may be lost
