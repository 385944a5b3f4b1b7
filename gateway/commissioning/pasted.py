"""Recovers the bytes of the wire from what a terminal program shows of them."""

import re
import unicodedata
from collections.abc import Iterator

_HEX_DUMP = re.compile(r"(?<![\w:.])(?:(?:0x)?[0-9A-F]{2}(?:[ ,\t]+|$))+", re.IGNORECASE)
_HEX_RUN = re.compile(r"24(?:[0-9A-F]{2}){8,}", re.IGNORECASE)
_WORD_DUMP = re.compile(r"^[0-9a-f]{8}: ((?:(?:[0-9a-f]{2}){1,2} )+) ")  # as xxd writes it
_HEX_BYTE = re.compile(r"(?:0x)?([0-9A-F]{2})", re.IGNORECASE)
_FRAME = re.compile(r"\$[^$*]*(?:\*[0-9A-Fa-f]{0,2})?")


def wire_bytes(pasted: bytes) -> Iterator[bytes]:
    """Time stamps, labels and marks such as <CR><LF> around a frame are left out."""
    text = unicodedata.normalize("NFKC", pasted.decode(errors="replace"))
    for row in text.splitlines():
        if words := _WORD_DUMP.match(row):
            yield bytes.fromhex(words[1])
            continue
        dump = max(_HEX_DUMP.findall(row) + _HEX_RUN.findall(row), key=len, default="")
        dumped = bytes.fromhex("".join(_HEX_BYTE.findall(dump)))
        # The last row of a dump may be short, but a lone pair in a text is no dump.
        is_last_row = "$" not in row and (dump == row.strip() or dumped.endswith(b"\n"))
        if len(dumped) >= 4 or (dumped and is_last_row):
            yield dumped
            continue
        for frame in _FRAME.findall(row):
            yield frame.encode() + b"\r\n" if "*" in frame else frame.rstrip().encode()
