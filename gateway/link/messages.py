"""What the two ends of the link say to each other. Both are processes of the same program."""

from typing import NamedTuple

from gateway.bridge.api import Outcome
from gateway.bridge.diagnostics import Diagnostics
from gateway.bridge.events import Event
from gateway.bridge.snapshot import Snapshot
from gateway.config.site import Site

BEAT_SECONDS = 0.25  # each end speaks at least this often


class Setup(NamedTuple):
    """To the child: first of all, and after each reload."""

    sent_at: float
    site: Site
    snapshots: dict[str, Snapshot]
    log_level: str


class Update(NamedTuple):
    """To the child: the latest of all that changed, then the commands that have ended."""

    sent_at: float
    snapshots: dict[str, Snapshot]
    beats: list[tuple[str, int, float | None, float]]  # a name and a snapshot without its state
    outcomes: list[tuple[int, Outcome]]


class Answer(NamedTuple):
    number: int
    content: Diagnostics | list[Event]


class Ready(NamedTuple):
    """To the parent, as is all that follows."""

    failure: str | None = None


class Session(NamedTuple):
    number: int
    address: str
    user: str | None
    may_write: bool
    heard_at: float


class Presence(NamedTuple):
    """The child's whole state, so that a parent that hangs is owed no backlog."""

    sessions: list[Session]
    warnings: dict[str, str]


class Order(NamedTuple):
    number: int
    session: Session
    target: str
    point: str
    value: float
    received_at: float
    written: bool
    stalled_for: float


class Question(NamedTuple):
    number: int
    name: str | None  # whose recent events; None asks for the diagnostics
