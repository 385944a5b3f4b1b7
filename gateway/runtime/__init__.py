"""The polling process: puts lines, bridge and fronts together, and runs them for years."""
