"""Tools for a line that has no site file yet: find its devices, try them, and explain its bytes."""
