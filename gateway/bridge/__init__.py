"""Snapshots out, commands in. Free of I/O, and ignorant of Modbus and OPC UA."""
