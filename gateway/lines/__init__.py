"""Ports, and the one owner of each half-duplex line."""
