"""Plays a trace back: each request gets the bytes that it got when the trace was made."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass

from gateway.lines.trace import Chunk
from gateway.simulator.framing import Heard


@dataclass
class _Answer:
    request: bytes
    asked_at: float
    ended_at: float = 0.0
    data: bytes = b""


class Recording:
    """Stands in for all the devices of one line, with their damage, silences and delays.

    The answers to a request come in their recorded order, and the last is then repeated.
    """

    name = "recording"
    changes_at = None

    def __init__(self, entries: Iterable[Chunk | str], byte_seconds: float) -> None:
        self.reply_delay = 0.0
        self._byte_seconds = byte_seconds
        self._answers: dict[bytes, deque[_Answer]] = {}
        answer = None
        for entry in entries:
            if isinstance(entry, str):
                answer = None
            elif entry.direction == "tx":
                for request in entry.data.splitlines(keepends=True):
                    answer = _Answer(request, entry.seconds)
                    self._answers.setdefault(request, deque()).append(answer)
            elif answer:
                answer.data += entry.data
                answer.ended_at = entry.seconds

    def settle(self, now: float) -> None:
        """A recording obeys no command, so time changes nothing."""

    def is_addressed(self, request: Heard) -> bool:
        return request.raw in self._answers

    def answer(self, request: Heard) -> bytes:
        answers = self._answers[request.raw]
        answer = answers.popleft() if len(answers) > 1 else answers[0]
        on_the_wire = (len(answer.request) + len(answer.data)) * self._byte_seconds
        self.reply_delay = max(0.0, answer.ended_at - answer.asked_at - on_the_wire)
        return answer.data
