import re
import signal
import socket
import subprocess
import urllib.request
from functools import partial

from tests.support.plant import run_command
from tests.support.programs import system_program
from tests.support.waiting import wait_until


def port_options(*ports):
    options = ("--modbus-port", "--opcua-port", "--web-port")
    return [word for pair in zip(options, ports, strict=True) for word in pair]


def test_the_commands_that_the_demo_shows_work(plant, tmp_path_factory):
    system_program("mbpoll")
    scratch = tmp_path_factory.mktemp("demo")
    ports = [plant.free_port() for _ in range(3)]
    demo = plant.process(
        "demo", *port_options(*ports), env={"COLUMNS": "120", "TMPDIR": str(scratch)}
    )
    heed_hangup = partial(signal.signal, signal.SIGHUP, signal.SIG_DFL)  # even under nohup
    demo.launch(stdin=subprocess.PIPE, preexec_fn=heed_hangup)
    demo.wait_for_log("The demo is ready", timeout=90)

    def shows(device, text):
        rows = re.findall(rf"^\d +{device} +(.*)", demo.log, re.MULTILINE)
        wanted = re.compile(text)
        return rows and wanted.match(rows[-1])

    def paste(command):
        done = subprocess.run(command, shell=True, capture_output=True, text=True, timeout=60)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    wait_until(lambda: shows("bar", "good +stopped") and shows("sxc-154nh", "good +running"))
    commands = re.findall(r"^  (\S.*)", demo.log, re.MULTILINE)
    for (read, start, stop), running in ((commands[:3], "True"), (commands[3:6], r"\]:\s+1")):
        paste(start)
        wait_until(lambda: shows("bar", "good +running"))
        assert re.search(running, paste(read))
        paste(stop)
        wait_until(lambda: shows("bar", "good +stopped"))

    page = re.search(r"http://\S+", demo.log)[0]
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(page) as response:
        assert b"<html" in response.read()
    demo.popen.stdin.write(b"alarm bar 2\nunplug blower\n")
    demo.popen.stdin.flush()
    wait_until(lambda: shows("bar", ".*ALARM: arc") and shows("blower", r"\w+ +\? +\?"))

    assert list(scratch.iterdir())
    assert demo.stop(signal.SIGHUP) == 0  # as when its terminal is closed
    assert not list(scratch.iterdir())
    assert demo.survivors() == []
    assert "Traceback" not in demo.log


def test_a_port_in_use_is_named(plant):
    ports = [plant.free_port() for _ in range(3)]
    with socket.create_server(("127.0.0.1", ports[0])):
        result = run_command("demo", *port_options(*ports))
    assert result.returncode == 1
    assert f"{ports[0]}: address already in use" in result.stderr
    assert "Traceback" not in result.stderr
