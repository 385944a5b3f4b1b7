"""How a subcommand fails: with the cause in words, and never a traceback."""

import click


class Failure(click.ClickException):
    """The input was sound, but the job could not be done."""

    exit_code = 1


class BadInput(click.ClickException):
    """A file or an argument is wrong."""

    exit_code = 2
