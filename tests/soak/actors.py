"""A PLC, a SCADA and a saboteur. Each takes one step at a time, in a thread of its own."""

import os
import signal
import time

from asyncua import ua
from asyncua.sync import Client

from gateway.points import Result
from tests.support.modbus import ModbusClient, ModbusException, address_of, register_of, value_of

RUN, STOP = 1, 2
_STOP_SECONDS = 40  # a freeze and a lost port together, with room to spare


class Plc:
    """Writes its outputs and reads its inputs on every scan, and reconnects now and then."""

    def __init__(self, gateway, devices, referee, random):
        self._port, self._devices = gateway.modbus_port, devices
        self._referee, self._random = referee, random
        self._client = ModbusClient(self._port)
        self._outputs = dict.fromkeys((each.name for each in devices), 0)
        self._stopping = {}
        for device in devices:
            self._client.set(device, "command", 0)

    def step(self):
        if self._random.random() < 0.002:
            self._client.close()
            self._client = ModbusClient(self._port)
        for device in self._devices:
            self._write(device)
            self._read(device)
        time.sleep(0.02)

    def close(self):
        self._client.close()

    def _write(self, device):
        name, held = device.name, self._outputs[device.name]
        if name not in self._stopping and self._random.random() < 0.01:
            value = self._outputs[name] = self._random.choice([0, RUN, RUN, STOP])
            if value == RUN != held:
                self._referee.asks_run(name)
            elif value == STOP != held:
                self._stopping[name] = time.monotonic()
        self._client.set(device, "command", self._outputs[name])

    def _read(self, device):
        name, mapping, asked_at = device.name, device.mapping, time.monotonic()
        if since := self._stopping.get(name):
            failed = self._client.get(device, "command_result") == Result.NOT_CONFIRMED
            if (
                failed
                or self._referee.stop_was_sent(name, since)
                or asked_at > since + _STOP_SECONDS
            ):
                self._referee.stop_ended(name, self._stopping.pop(name), failed)
        try:
            words = self._client.read(0, 64, device.unit)
        except ModbusException:
            return
        if words[address_of(mapping, "quality")] != 1:
            return
        raw = {}
        for field in filter(lambda field: field.name, device.model.fields):
            register = register_of(mapping, field.name)
            own = words[register.address : register.address + register.type.width]
            raw[field.name] = round(value_of(mapping, field.name, own) * field.divisor)
        self._referee.saw_good(name, raw, asked_at)


class Scada:
    """Reads, subscribes and calls over OPC UA, in a new session now and then."""

    def __init__(self, gateway, devices, referee, random):
        self._url, self._devices = gateway.opcua_url, devices
        self._referee, self._random = referee, random
        self._client = None

    def step(self):
        try:
            if self._client is None:
                self._connect()
            device = self._random.choice(self._devices)
            self._read(device)
            if self._random.random() < 0.1:
                self._call(device.name, self._random.choice(["Run", "Stop"]))
            if self._random.random() < 0.005:
                self.close()
        except (OSError, ua.UaError):
            self.close()
        time.sleep(0.05)

    def close(self):
        client, self._client = self._client, None
        if client:
            try:
                client.disconnect()
            except (OSError, ua.UaError):
                client.tloop.stop()

    def datachange_notification(self, node, value, data):
        """The subscription is there to load the server."""

    def _connect(self):
        self._client = Client(self._url, timeout=_STOP_SECONDS)
        self._client.connect()
        nodes = [node for device in self._devices for node in self._nodes(device).values()]
        self._client.create_subscription(100, self).subscribe_data_change(nodes)

    def _nodes(self, device):
        paths = {node.point.name: ".".join(node.path) for node in device.mapping.nodes}
        return {
            field: self._client.get_node(f"ns=2;s={device.name}.{paths[field.name]}")
            for field in device.model.fields
            if field.name
        }

    def _read(self, device):
        nodes, asked_at = self._nodes(device), time.monotonic()
        readings = self._client.read_attributes(list(nodes.values()))
        raw = {
            field.name: round(reading.Value.Value * field.divisor)
            for field, reading in zip(nodes, readings, strict=True)
            if reading.StatusCode.is_good()
        }
        if raw:
            self._referee.saw_good(device.name, raw, asked_at)

    def _call(self, name, method):
        since, failed = time.monotonic(), False
        if method == "Run":
            self._referee.asks_run(name)
        node = self._client.get_node
        try:
            node(f"ns=2;s={name}").call_method(node(f"ns=2;s={name}.{method}"))
        except ua.UaStatusCodeError:
            failed = True
        if method == "Stop":
            self._referee.stop_ended(name, since, failed)


class Saboteur:
    def __init__(self, gateway, lines, random):
        self._gateway, self._lines, self._random = gateway, lines, random
        self._acts = {
            self._damage: 30,
            self._change: 30,
            self._lose: 15,
            self._lag: 5,
            self._silence: 6,
            self._replug: 2,
            self._freeze: 1,
            self._reload: 1,
        }

    def step(self):
        line = self._random.choice(self._lines)
        (act,) = self._random.choices(list(self._acts), list(self._acts.values()))
        act(line, self._random.choice(list(line.devices.values())))
        time.sleep(self._random.uniform(0, 0.8))

    def close(self):
        """Every act undoes itself."""

    def _damage(self, line, device):
        fault = self._random.choice(["echo", "noise", "flip", "cut", "swap", "late", "babble"])
        line.inject(fault, 100 if fault == "babble" else self._random.randint(1, 3))

    def _change(self, line, device):
        field = self._random.choice([each for each in device.model.fields if each.name])
        value = self._random.choice(field.values[:3] if "alarm" in field.name else field.values)
        if field.name == "interlock" and self._random.random() < 0.7:
            value = 1
        line.server.call(lambda: device.set({field.name: value}))

    def _lose(self, line, device):
        device.lose(self._random.choice(["RUN", "STP", "REQ"]), self._random.randint(1, 3))

    def _lag(self, line, device):
        device.lag[self._random.choice(["RUN", "STP"])] = self._random.choice([0, 0, 0.5, 1.5])

    def _silence(self, line, device):
        device.mute = True
        time.sleep(self._random.uniform(0.5, 4))
        device.mute = False

    def _replug(self, line, device):
        getattr(line.server, self._random.choice(["unplug", "go_silent"]), line.unplug)()
        time.sleep(self._random.choice([0.3, 3, 12]))
        line.plug()

    def _freeze(self, line, device):
        pid = self._random.choice([self._gateway.pid, self._gateway.child("opcua")])
        os.kill(pid, signal.SIGSTOP)
        time.sleep(self._random.choice([0.5, 3, 6]))
        os.kill(pid, signal.SIGCONT)

    def _reload(self, line, device):
        self._gateway.signal(signal.SIGHUP)
