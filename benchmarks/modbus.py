"""Modbus reads beside a C server and stock pymodbus, and what a flood costs other clients."""

import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import psutil

from benchmarks.figures import in_turn, ratios, row
from benchmarks.programs import PEERS, LibmodbusClient, build, on_one_core, peer_server
from benchmarks.site import MAPPING, RunningSite
from tests.support.modbus import address_of, frame, read_pdu, read_write_pdu

_FLOOD_REQUESTS = 100_000  # on each connection


def reads(node, effort):
    with RunningSite(node, lines=1) as site:
        folder, read = site.plant.folder, site.stations[0].modbus_read()
        client, registers = LibmodbusClient(folder), read[1:]
        c_port, stock_port = site.plant.free_port(), site.plant.free_port()
        c_command = [build("modbus_server", folder), c_port, *registers]
        stock_command = [sys.executable, PEERS / "pymodbus_server.py", stock_port, *registers]
        with (
            peer_server(c_port, folder, *c_command) as c_server,
            peer_server(stock_port, folder, *stock_command) as stock_server,
        ):
            sides = {
                "gateway": (site.gateway.modbus_port, site.pids),
                "C libmodbus server": (c_port, [c_server.pid]),
                "stock pymodbus": (stock_port, [stock_server.pid]),
            }
            rates = {name: [] for name in sides}
            for name in in_turn(sides, 3 * effort.rounds):
                port, pids = sides[name]
                with on_one_core(pids):
                    rates[name].append(client.rate(port, [read], effort.seconds / 6))
    ours, c_rates, stock = rates.values()
    share = "Modbus reads as a share of the C server's"
    return [
        *(row(f"Modbus reads: {name}", samples, "a second") for name, samples in rates.items()),
        row(f"{share}: gateway", ratios(ours, c_rates), target=("at least", 0.75)),
        row(f"{share}: stock pymodbus", ratios(stock, c_rates)),
    ]


def flood(node, effort):
    worst, first, grown = [], [], []
    with RunningSite(node, lines=1) as site, ThreadPoolExecutor() as pool:
        client, port = LibmodbusClient(site.plant.folder), site.gateway.modbus_port
        polled = [station.modbus_read() for station in site.stations]
        process, seconds = psutil.Process(site.gateway.pid), effort.seconds / 3
        before = process.memory_info().rss
        for _ in range(2 * effort.rounds):
            probe = pool.submit(client.latencies, port, polled, seconds)
            grown.append((_flood(port, seconds, process) - before) / 1e6)
            first.append(probe.result()[0])  # behind the connections that the last round left
            worst.append(max(probe.result()[1:]))
    return [
        row("Flood: a connected client's slowest read", worst, "ms", ("at most", 100), judge=max),
        row("Flood: a new client's first read", first, "ms", ("at most", 100), judge=max),
        row("Flood: growth in memory", grown, "MB", ("under", 20), judge=max),
    ]


def _flood(port, seconds, process):
    """Send and never read, and connect anew when that stalls. Gives the peak of memory."""
    slow_request = read_write_pdu(0, 125, address_of(MAPPING, "command"), [0] * 8)
    floods = [frame(pdu) * _FLOOD_REQUESTS for pdu in (read_pdu(0, 1), slow_request)]
    deadline, peak = time.monotonic() + seconds, 0
    while time.monotonic() < deadline:
        for requests in floods:
            with socket.create_connection(("127.0.0.1", port)) as flooder:
                flooder.settimeout(0.25)
                with suppress(TimeoutError):
                    flooder.sendall(requests)
                peak = max(peak, process.memory_info().rss)
    return peak
