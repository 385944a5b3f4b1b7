import signal

import pytest

from gateway.points import Result
from tests.support.plant import run_command
from tests.support.waiting import wait_until

RUN, STOP = 1, 2
STEADY = {"speed": 8, "poll_ms": 20, "offline_after": 20, "stale_ms": 60_000}


@pytest.fixture
def line(plant):
    line = plant.line(**STEADY)
    line.add("xray", "SXN-05T", 1, allow_start=True)
    line.add("bar", "SIB5S-C", 2)
    plant.line("bay2", **STEADY).add("blower", "SBL-20W", 3)
    return line


@pytest.fixture
def gateway(plant, line):
    return plant.gateway(modbus=True).start()


@pytest.fixture
def plc(gateway, connect):
    return connect(gateway).wait_good("xray", "bar", "blower")


def reload(gateway):
    done = run_command("reload", gateway.write_site().site_path)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_only_what_changed_is_touched(plant, gateway, line, plc, connect):
    line.add("new", "SXN-15S", 4)
    plant.line("bay3", **STEADY).add("far", "SIB5S-C", 5)
    gateway.fronts["modbus"]["listen"] = f"127.0.0.1:{plant.free_port()}"
    assert [entry.strip() for entry in reload(gateway).splitlines()] == [
        "Reloaded:",
        "added line bay3",
        "added device new",
        "added device far",
        "Needs a restart, and stays as it was until then: [modbus] listen",
    ]
    connect(gateway).wait_good("new", "far")
    assert plc.get("xray", "online")  # on the connection from before
    assert [gateway.log.count(f"{name}: online") for name in ("xray", "blower")] == [1, 1]
    assert [each.commands() for each in plant.lines.values()] == [[], [], []]


def test_a_bad_file_changes_nothing_and_its_errors_are_shown(gateway, line, plc):
    line.device_keys["bar"]["adress"] = 9
    line.device_keys["xray"]["unit"] = 9
    done = run_command("reload", gateway.write_site().site_path)
    assert (done.returncode, "adress" in done.stderr) == (2, True)
    gateway.signal(signal.SIGHUP)
    gateway.wait_for_log("nothing has changed")
    assert "adress" in gateway.log
    assert plc.get("xray", "online")


def test_a_held_one_starts_nothing_where_its_unit_now_leads_to_another_device(gateway, line, plc):
    plc.command("xray", 0)
    plc.command("bar", 0, RUN)
    plc.wait_for("bar", "command_result", Result.CONFIRMED)
    line.device_keys["xray"]["unit"], line.device_keys["bar"]["unit"] = 2, 1
    gateway.write_site().signal(signal.SIGHUP)
    gateway.wait_for_log("reload: changed device bar: unit")
    assert plc.command("bar", RUN, RUN) == 0  # at unit 2, which is the X-ray head now
    line.wait_polls(line["xray"])
    assert line.commands() == ["RUN"]


def test_an_accepted_stop_is_sent_before_its_device_is_removed(gateway, line, plc):
    line["xray"].start()
    line.unplug()
    plc.wait_for("xray", "quality", 3)
    plc.command("xray", STOP)
    del line.device_keys["xray"]
    gateway.write_site().signal(signal.SIGHUP)
    gateway.wait_for_log("reload: seeing stops through")
    line.plug()
    gateway.wait_for_log("removed device xray")
    assert (line["xray"].running, plc.command("xray", 0)) == (False, 0x0A)


def test_a_line_moves_to_another_port(plant, gateway, line, plc):
    new = plant.line("spare", **STEADY)
    new.add("xray", "SXN-05T", 1).start()
    line.keys["port"] = plant.lines.pop("spare").port
    assert "changed line bay1: port" in reload(gateway)
    plc.wait_good("xray")
    assert plc.get("xray", "running")


def test_a_device_goes_out_of_service_and_comes_back(gateway, line, plc):
    xray = line["xray"]
    xray.start()
    line.device_keys["xray"]["enabled"] = False
    reload(gateway)
    line.wait_polls(line["bar"])
    line.forget()
    assert (plc.get("xray", "quality"), plc.command("xray", 0, RUN)) == (3, 0x0B)
    assert plc.command("xray", STOP) == 0
    wait_until(lambda: not xray.running)
    assert {request.command for request in line.heard(xray)} == {"STP"}
    line.device_keys["xray"]["enabled"] = True
    reload(gateway)
    plc.wait_for("xray", "stopped", 1)


def test_reload_says_so_when_no_gateway_runs(plant, line):
    done = run_command("reload", plant.gateway(modbus=True).site_path)
    assert (done.returncode, "no gateway is running" in done.stderr) == (1, True)
