"""The stock pymodbus server on loopback: PORT ADDRESS WORD..."""

import sys

from pymodbus.server import StartTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

port, address, *words = map(int, sys.argv[1:])
registers = SimData(address, values=words, datatype=DataType.REGISTERS)
StartTcpServer(SimDevice(1, [registers]), address=("127.0.0.1", port))
