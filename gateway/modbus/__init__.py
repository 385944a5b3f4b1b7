"""The Modbus TCP front. It runs in the polling process, and never blocks."""
