"""How `ionizer-gateway reload` reaches a running gateway: through files in its state_dir.

That works where there are no signals, brings the outcome back, and opens no port. Whoever may
write the state_dir may ask.
"""

import contextlib
import hashlib
import json
import secrets
import threading
import time
from collections.abc import Callable
from typing import Any

from gateway.config.site import Site

_LOOK_SECONDS = 0.25
_PICK_UP_SECONDS = 4.0
_ANSWER_SECONDS = 60.0


class NoAnswer(Exception):
    """With the cause in words."""


class Mailbox:
    def __init__(self, site: Site) -> None:
        self._folder = site.state_dir / "reload"
        # Two site files in one folder share a state_dir unless told otherwise.
        self._prefix = hashlib.sha256(bytes(site.path.resolve())).hexdigest()[:12]

    def serve(self, answer: Callable[[], Any]) -> None:
        """In a thread of its own, for as long as the process lives: a disk may stall."""
        threading.Thread(target=self._serve, args=[answer], name="mailbox", daemon=True).start()

    def ask(self) -> Any:
        request = self._folder / f"{self._prefix}-{secrets.token_hex(8)}.request"
        answer = request.with_suffix(".answer")
        nobody = NoAnswer(
            "no gateway is running with this site file. If state_dir was changed, restart it"
        )
        try:
            request.touch()
            if not _wait_until(lambda: not request.exists(), _PICK_UP_SECONDS):
                raise nobody
            if not _wait_until(answer.exists, _ANSWER_SECONDS):
                raise NoAnswer("the gateway took the request, but did not answer: see its log")
            return json.loads(answer.read_bytes())
        except FileNotFoundError:
            raise nobody from None
        except OSError as error:
            raise NoAnswer(
                f"cannot use {self._folder}: {error.strerror}. Run this as the gateway's user"
            ) from None
        finally:
            for leftover in (request, answer):
                with contextlib.suppress(OSError):
                    leftover.unlink()

    def _serve(self, answer: Callable[[], Any]) -> None:
        with contextlib.suppress(OSError):
            for leftover in self._folder.glob(f"{self._prefix}-*"):
                leftover.unlink()
        while True:
            with contextlib.suppress(OSError):  # the asker finds out, and says so
                self._folder.mkdir(parents=True, exist_ok=True)
                for request in self._folder.glob(f"{self._prefix}-*.request"):
                    request.unlink()
                    draft = request.with_suffix(".draft")
                    draft.write_text(json.dumps(answer()), "ascii")
                    draft.replace(request.with_suffix(".answer"))
            time.sleep(_LOOK_SECONDS)


def _wait_until(condition: Callable[[], bool], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.05)
    return True
