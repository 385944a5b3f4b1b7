"""The reference frames of tests/data/frames.toml."""

import tomllib
from pathlib import Path

import pytest

from gateway.protocol.models import find_model

FRAMES = tomllib.loads((Path(__file__).parents[1] / "data/frames.toml").read_text())
_SXC_HEADS = {"Eq": 1, "Er": 2, "Es": 3, "Et": 4}


def each_frame(*kinds):
    """Runs a test once for each `case` of these kinds."""
    cases = [case for kind in kinds for case in FRAMES[kind]]
    return pytest.mark.parametrize("case", cases, ids=[case["frame"] for case in cases])


def wire(case):
    return case["frame"].encode() + b"\r\n"


def fields_of(case):
    """All between `$` and `*`, the code first."""
    return case["frame"][1:-3].split(",")


def model_of(case):
    return find_model(case["model"], _SXC_HEADS.get(fields_of(case)[0]))


def values_of(case):
    heads = enumerate(case.get("heads", ()), 1)
    return case["values"] | {
        f"head{number}.{name}": value for number, head in heads for name, value in head.items()
    }


def asked_with(case):
    """The command, and its arguments, to which this frame is the reply."""
    command, *arguments = fields_of(case)[2:]
    if command in ("RUN", "STP", "STB"):
        return command, tuple(arguments)
    if "version" in case:
        return "VER", ()
    return "RQT" if command == "RQT" else "REQ", ()
