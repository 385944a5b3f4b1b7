"""The link between the polling process and a front that runs in a child process."""
