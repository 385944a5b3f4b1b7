"""The real processes, measured from outside and beside their peers: `make bench`."""
