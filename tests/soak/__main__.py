import argparse
import logging
import sys
import threading
import time
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from random import Random

import psutil

from gateway.config.load import load_site
from tests.soak.actors import Plc, Saboteur, Scada
from tests.soak.referee import Referee
from tests.support.plant import OPEN_OPCUA, Plant

STALE_MS, CONFIRM_MS = 3000, 2000
COLUMNS = ("wrong values", "unasked starts", "lost stops", "values checked", "runs sent")
COLUMNS += ("stops sent", "stops reported failed")


def main():
    parser = argparse.ArgumentParser(prog="make soak", description=__package__)
    parser.add_argument("--minutes", type=float, default=20)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    logging.disable()  # the OPC UA client's complaints about each fault
    with Plant() as plant:
        keys = {"stale_ms": STALE_MS, "confirm_ms": CONFIRM_MS, "seed": options.seed}
        lines = [plant.line("pty", **keys), plant.line("tcp", tcp=True, **keys)]
        for first_unit, line in zip((0, 10), lines, strict=True):
            for address, model in enumerate(("SXN-054T", "SIB5S-C", "SBL-20W", "SXN-15S"), 1):
                name = f"{line.name}-{address}"
                line.add(name, model, address, unit=first_unit + address, allow_start=True)
        gateway = plant.gateway(modbus=True, opcua=OPEN_OPCUA, web=True).start()
        referee = Referee(lines, STALE_MS / 1000, CONFIRM_MS / 1000)
        devices = load_site(gateway.site_path).site.devices
        for_plc = [*devices[:2], *devices[6:]]
        actors = [
            Plc(gateway, for_plc, referee, Random(options.seed)),
            Scada(gateway, devices[2:6], referee, Random(options.seed + 1)),
            Saboteur(gateway, lines, Random(options.seed + 2)),
        ]
        soak(gateway, referee, actors, options.minutes)
        tracebacks = gateway.log.count("Traceback")
        print(f"{tracebacks} tracebacks in the gateway's log; it exited with {gateway.stop()}")
        sys.exit(0 if referee.is_clean and not tracebacks else 1)


def soak(gateway, referee, actors, minutes):
    done = threading.Event()

    def act(actor):
        try:
            while not done.is_set():
                actor.step()
        finally:
            actor.close()

    print(" | ".join(("minute", *COLUMNS, "MB polling", "MB OPC UA", "MB web")))
    began = time.monotonic()
    with ThreadPoolExecutor(len(actors)) as pool:
        running = [pool.submit(act, actor) for actor in actors]
        try:
            for row in range(1, 21):
                while time.monotonic() < began + 60 * minutes * row / 20:
                    for failed in wait(running, 0.5, FIRST_EXCEPTION).done:
                        failed.result()
                    referee.judge_starts()
                pids = gateway.pid, gateway.child("opcua"), gateway.child("web")
                memory = [f"{psutil.Process(pid).memory_info().rss / 1e6:.1f}" for pid in pids]
                counts = [str(referee.counts[column]) for column in COLUMNS]
                print(" | ".join((f"{minutes * row / 20:g}", *counts, *memory)), flush=True)
        finally:
            done.set()


main()
