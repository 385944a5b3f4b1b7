"""The simulated devices, held to the reference frames without the gateway's protocol code."""

import math

import pytest

from gateway.protocol.models import MODELS, find_model
from gateway.simulator.bus import Bus
from gateway.simulator.framing import ADDRESSES, build, read_request
from gateway.simulator.ionizer import AnyModel, Ionizer
from tests.support.frames import asked_with, each_frame, fields_of, model_of, values_of, wire


class Bench:
    """One device at address 1, on a wire that takes no time."""

    def __init__(self, model):
        self.device = Ionizer(find_model(model) if isinstance(model, str) else model, 1)
        self.bus = Bus([self.device], speed=math.inf)

    def ask(self, command, *arguments, at=0, code=None, address="1"):
        self.bus.hear(build(code or self.device.code, command, address, *arguments), at)
        return self.bus.advance(at)


@each_frame("request")
def test_it_understands_each_reference_request(case):
    code, command, _, *arguments = fields_of(case)
    expected = (code, command, case["address"], tuple(arguments), wire(case))
    assert read_request(wire(case), 0, 0)[2:] == expected
    assert read_request(wire(case).replace(b",", b".", 1), 0, 0) is None


@each_frame("status", "version", "acknowledgement")
def test_it_gives_each_reference_reply(case):
    bench = Bench(model_of(case))
    bench.device.address = case["address"]
    if "values" in case:
        bench.device.set(values_of(case))
    command, arguments = asked_with(case)
    assert bench.ask(command, *arguments, address=ADDRESSES[case["address"] - 1]) == wire(case)


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.code)
def test_each_model_obeys_and_only_the_bar_acknowledges(model):
    bench = Bench(model)
    assert bool(bench.ask("RUN")) == (model.name == "SIB5S-C")
    assert bench.device.running
    bench.ask("STP", address="2")
    bench.ask("STP", code="XX")
    assert bench.device.running
    bench.ask("STP")
    assert not bench.device.running


def test_an_open_interlock_stops_it_and_closing_it_starts_nothing():
    bench = Bench("SXN-05T")
    bench.ask("RUN")
    bench.device.set(interlock=0)
    bench.ask("RUN")
    bench.device.set(interlock=1)
    assert not bench.device.running


def test_unplugged_is_deaf_but_mute_obeys():
    bench = Bench("SIB5S-C")
    bench.device.plugged = False
    assert (bench.ask("RUN"), bench.device.running) == (b"", False)
    bench.device.plugged = bench.device.mute = True
    assert (bench.ask("RUN"), bench.device.running) == (b"", True)


def test_a_slow_run_is_overtaken_by_a_stop():
    bench = Bench("SXN-05T")
    bench.device.lag["RUN"] = 1
    bench.ask("RUN")
    bench.ask("STP", at=0.5)
    assert (bench.device.running, bench.bus.due_at) == (False, 1)
    bench.bus.advance(1)
    assert (bench.device.running, bench.bus.due_at) == (True, None)


def test_lost_steps_and_the_ends_of_the_fan():
    bench = Bench("SBL-20W")
    bench.device.lose("UPF", 2)
    speeds = []
    for command in ["UPF"] * 5 + ["DNF"] * 4:
        bench.ask(command)
        speeds.append(bench.device["fan_speed"])
    assert speeds == [2, 2, 3, 4, 4, 3, 2, 1, 1]


def test_a_cleaning_ends_by_itself():
    bench = Bench("SBL-20W")
    bench.ask("CLN")
    assert bench.device["tip_cleaning"] == 1
    bench.bus.advance(bench.device.clean_seconds)
    assert bench.device["tip_cleaning"] == 0


def test_a_setting_outside_its_range_is_not_taken():
    bench = Bench("SIB5S-C")
    for value in ("701", "50", "abc", "650"):
        assert bench.device["duty"] == 500
        bench.ask("STB", "D", value)
    assert bench.device["duty"] == 650


@pytest.mark.parametrize(
    ("behaviour", "own_address", "another"),
    [
        (AnyModel.OWN_CODE, b"$BB,1", b""),
        (AnyModel.SAME_CODE, b"$ZB,1", b""),
        (AnyModel.EVERY_ADDRESS, b"$BB,1", b"$BB,1"),
        (AnyModel.IGNORE, b"", b""),
    ],
)
def test_each_reading_of_zb(behaviour, own_address, another):
    bench = Bench("SIB5S-C")
    bench.device.any_model = behaviour
    answers = [bench.ask("REQ", code="ZB", address=address)[:5] for address in "12"]
    assert answers == [own_address, another]
