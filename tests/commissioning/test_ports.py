import pytest
from serial.tools.list_ports_common import ListPortInfo

from gateway.commissioning import serial_ports


@pytest.mark.parametrize(("serial_number", "folder"), [("A50285BI", "by-id"), (None, "by-path")])
def test_the_stable_name_follows_an_adapter_only_if_it_has_a_serial_number(
    cli, monkeypatch, tmp_path, serial_number, folder
):
    (device := tmp_path / "ttyUSB0").touch()
    for each in ("by-id", "by-path"):
        (tmp_path / each).mkdir()
        (tmp_path / each / "usb-0").symlink_to("../ttyUSB0")
    port = ListPortInfo(str(device))
    port.description, port.serial_number = "USB-RS485 \x1b[2J", serial_number
    monkeypatch.setattr(serial_ports, "LINKS", tmp_path)
    monkeypatch.setattr(serial_ports.list_ports, "comports", lambda: [port])

    first, *names = cli("ports").output.splitlines()
    stable = str(tmp_path / folder / "usb-0")
    assert first.startswith(f"{device}  USB-RS485 \\x1b[2J")
    assert [name.split()[0] for name in names if "recommended" in name] == [stable]
    assert serial_ports.lasting_name(str(device)) == stable


def test_with_no_port_it_says_so(cli, monkeypatch):
    monkeypatch.setattr(serial_ports.list_ports, "comports", list)
    assert "No serial port found" in cli("ports").output
