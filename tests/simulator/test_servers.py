"""The pty and the TCP port, as a host sees them."""

import socket
import struct
from pathlib import Path

import pytest
import serial

from tests.support.waiting import TIMEOUT, wait_until

POLL, RUN = b"$BB,REQ,1*77\r\n", b"$BB,RUN,1*78\r\n"


def connect(line):
    return socket.create_connection(line.server.listen, timeout=TIMEOUT)


def test_a_pty_outlives_its_host_and_can_be_replugged(plant):
    line = plant.line()
    line.add("bar", "SIB5S-C", 1)
    for _ in range(2):
        with serial.Serial(line.port, timeout=TIMEOUT) as port:
            port.write(POLL)
            assert port.readline().startswith(b"$BB,1,")
    with serial.Serial(line.port, timeout=TIMEOUT) as port:
        line.unplug()
        assert not Path(line.port).is_symlink()
        line.plug()
        with pytest.raises(serial.SerialException):
            port.read(1)
    with serial.Serial(line.port, timeout=TIMEOUT) as port:
        port.write(POLL)
        assert port.readline().startswith(b"$BB,1,")


def test_a_device_server_resets_and_refuses(plant):
    line = plant.line(tcp=True)
    line.add("bar", "SIB5S-C", 1)
    for end in (line.server.reset, line.unplug):
        with connect(line) as host:
            host.sendall(POLL)
            assert len(host.recv(100)) == 25
            end()
            with pytest.raises(ConnectionResetError):
                host.recv(100)
    with pytest.raises(ConnectionRefusedError):
        connect(line)
    line.plug()
    connect(line).close()


@pytest.mark.parametrize("resets", [False, True])
def test_a_silent_one_delivers_late_unless_the_host_resets(plant, resets):
    line = plant.line(tcp=True)
    bar = line.add("bar", "SIB5S-C", 1)
    line.server.go_silent()
    with connect(line) as host:
        host.sendall(RUN)
        wait_until(lambda: line.server._stalled)
        host.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", resets, 0))
    wait_until(lambda: not line.server._transports)
    assert not bar.running
    line.plug()
    assert bar.running is not resets
