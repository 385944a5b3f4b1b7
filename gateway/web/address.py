"""Where the web front is found."""

import re
from urllib.parse import quote, urlsplit

from gateway.config.site import Endpoint

_LOOPBACK_OF_ANY = {"0.0.0.0": "127.0.0.1", "::": "::1"}
_HOST_AND_PORT = re.compile(r"([\w.-]+|\[[\w:.%]+\]):\d+/?")


def local_url(listen: Endpoint) -> str:
    """As seen from the gateway's own computer."""
    return f"http://{listen._replace(host=_LOOPBACK_OF_ANY.get(listen.host, listen.host))}/"


def typed_url(text: str) -> str | None:
    """The page's URL, from one as people type or paste it. None if `text` is not meant as one."""
    text = text.strip()
    if _HOST_AND_PORT.fullmatch(text):
        text = f"http://{text}"
    if "://" not in text:
        return None
    parts = urlsplit(text)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
        raise ValueError("write it like http://192.168.10.5:8080")
    if parts.username is not None:
        raise ValueError("the web front takes no user name or password")
    return f"{parts.scheme}://{parts.netloc}{quote(parts.path.rstrip('/'), safe='/%')}/"
