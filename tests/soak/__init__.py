"""The real processes under mixed faults, for as long as you like: `make soak`."""
