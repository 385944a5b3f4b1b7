import pytest

from tests.support.rig import Rig, device


@pytest.fixture
def rig():
    return Rig(
        device("xray", "SXN-05T", 1),
        device("bar", "SIB5S-C", 2),
        device("blower", "SBL-20W", 3),
    )


@pytest.fixture
def plc(rig):
    return rig.plc()
