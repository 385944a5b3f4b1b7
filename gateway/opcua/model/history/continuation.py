"""Continuation points that hold their own state, so that clients can leave none behind."""

import hmac
import os

_TAG_BYTES = 16


class Seal:
    """Only what this object closed can be opened, so what comes out needs no checking."""

    def __init__(self) -> None:
        self._key = os.urandom(32)

    def close(self, place: bytes, context: bytes) -> bytes:
        return self._tag(place, context) + place

    def open(self, point: bytes | None, context: bytes) -> bytes | None:
        """`context` must be what it was closed with."""
        tag, place = (point or b"")[:_TAG_BYTES], (point or b"")[_TAG_BYTES:]
        return place if hmac.compare_digest(tag, self._tag(place, context)) else None

    def _tag(self, place: bytes, context: bytes) -> bytes:
        key = hmac.digest(self._key, context, "sha256")
        return hmac.digest(key, place, "sha256")[:_TAG_BYTES]
