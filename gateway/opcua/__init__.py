"""The OPC UA front, which runs in a child process."""
