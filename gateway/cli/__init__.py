"""The `ionizer-gateway` command. Each subcommand is one module, whose `command` is its entry."""
