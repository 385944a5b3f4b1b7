"""The fuzz targets as plain tests, on their seeds and on small changes to each byte of a seed."""

import pytest

from gateway.modbus import connection
from tests.fuzz.targets import TARGETS


@pytest.mark.parametrize("name", TARGETS)
def test_the_seeds_and_their_neighbours(name, monkeypatch):
    monkeypatch.setattr(connection, "monotonic", lambda: 100.0)
    target, seeds = TARGETS[name]
    for seed in seeds:
        target(seed)
        for index, byte in enumerate(seed):
            for other in (b"", b"$", bytes([byte ^ 1])):
                target(seed[:index] + other + seed[index + 1 :])
