"""Follows the commands of docs/commissioning.md, with a simulated line and free ports."""

import re
import shlex
import subprocess
from pathlib import Path

from tests.support.plant import run_command
from tests.support.programs import system_program
from tests.support.waiting import wait_for_value

GUIDE = (Path(__file__).parents[2] / "docs/commissioning.md").read_text(encoding="utf-8")
STEPS = GUIDE.partition("## The steps")[2].partition("\n## ")[0]


def test_from_a_bare_cable_to_good_values(plant):
    system_program("mbpoll")
    line = plant.line()
    line.add("bar", "SIB5S-C", 1).set(running=1, duty=502)
    line.add("blower", "SBL-20W", 2)
    line.add("photo", "SXN-054T", 10)
    free = {default: str(plant.free_port()) for default in ("5020", "4840", "8080")}
    script = "".join(re.findall(r"```sh\n(.*?)```", STEPS, re.DOTALL))
    script = script.replace("/dev/ttyUSB0", line.port).replace("5020", free["5020"])
    commands = [shlex.split(row, comments=True) for row in script.splitlines()]
    names = [words[0] if words[0] == "mbpoll" else words[1] for words in commands]
    assert names == ["ports", "scan", "check", "run", "mbpoll", "mbpoll", "export"]
    ports, scan, check, run, read_quality, read_values, export = commands

    def do(words):
        done = run_command(*words[1:], cwd=plant.folder)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def registers(words):
        output = subprocess.run(words, capture_output=True, text=True, timeout=30).stdout
        return {int(at): int(value) for at, value in re.findall(r"\[(\d+)\]:\s+(\d+)", output)}

    do(ports)
    assert "SXN-054T" in do(scan)
    assert "3 devices" in do(check)
    site = plant.folder / "site.toml"
    site.write_text(re.sub(r"(?<=:)(5020|4840|8080)\b", lambda m: free[m[0]], site.read_text()))
    gateway = plant.process(*run[1:], "--trace", "run.trace").launch()
    gateway.wait_for_log(" ready", timeout=90)
    wait_for_value(lambda: registers(read_quality), {0: 1})
    values = registers(read_values)
    assert (values[16], values[25]) == (1, 502)
    do(export)
    assert "photo-10" in (plant.folder / "tags.csv").read_text(encoding="utf-8-sig")
    assert gateway.stop() == 0
    assert line.commands() == []

    # The trace of that run stands in for the line.
    line.unplug()
    replay = plant.process("simulate", "--replay", "run.trace", "--port", line.port).launch()
    replay.wait_for_log("ready")
    assert "50.2 %" in do(["", "send", line.port, 1, "--model", "SIB5S-C", "--timeout-ms", 3000])
