"""Ionizers without hardware. `ionizer` and `bus` do no I/O and read no clock; `servers` do."""
