"""The Sunje serial protocol: bytes in, frozen values out. No I/O and no clock."""
