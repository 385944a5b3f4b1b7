import pytest


def move(cli):
    return cli("set-address", "COM7", 1, "c")


@pytest.mark.parametrize("lag", [0, 1.5])
def test_it_moves_once_and_verifies(cli, line, lag):
    device = line.add("SXN-15S", 1)
    device.lag["ADR"] = lag
    assert move(cli).exit_code == 0
    assert device.address == 12
    assert [each.raw for each in line.bus.record.commands] == [b"$AL,ADR,1,C*04\r\n"]


@pytest.mark.parametrize(
    ("set_up", "cause"),
    [
        (lambda line, device: line.add("SIB5S-C", 12), "address 12 is not silent"),
        (lambda line, device: line.add("SXN-15S", 12).lose("REQ", 3), "address 12 is not silent"),
        (lambda line, device: line.add("SXN-15S", 1, alarm=1), "two devices may have it"),
        (lambda line, device: setattr(device, "code", "AE"), "no SXN-15S answers at address 1"),
        (lambda line, device: device.start(), "Stop it first"),
    ],
)
def test_in_doubt_it_sends_no_command(cli, line, set_up, cause):
    set_up(line, line.add("SXN-15S", 1))
    result = move(cli)
    assert result.exit_code == 1 and cause in result.output
    assert not line.bus.record.commands


def test_a_move_that_does_not_show_is_a_failure_and_is_not_repeated(cli, line):
    line.add("SXN-15S", 1).lose("ADR")
    result = move(cli)
    assert result.exit_code == 1 and "still answers at 1" in result.output
    assert len(line.bus.record.commands) == 1
