"""Every rule for commands, free of I/O and of clocks. docs/plc.md tells them in words.

orders     what an accepted request is, and how its result is kept
cyclic     which of a PLC's repeated writes count as a request
switching  run, stop and clean
settings   the bar's parameters and the blower's fan
silence    the stop that `stop_on_silence_ms` asks for
stalls     runs that may have waited in a buffer
"""
