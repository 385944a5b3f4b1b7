"""Past values and events: recorded in SQLite, and served as OPC UA Part 11 asks."""
