"""Where a subcommand puts the file that it makes: on standard output, or at a path."""

import sys
from pathlib import Path

from gateway.cli.errors import BadInput, Failure


def deliver(content: bytes, output: Path | None, *, overwrite: bool) -> None:
    if output is None or str(output) == "-":
        sys.stdout.buffer.write(content)
        sys.stdout.buffer.flush()
        return
    try:
        with output.open("wb" if overwrite else "xb") as file:
            file.write(content)
    except FileExistsError:
        raise BadInput(f"{output} exists already. Choose another name, or add --force.") from None
    except OSError as error:
        hint = " Is it open in another program?" if isinstance(error, PermissionError) else ""
        raise Failure(f"{output} cannot be written: {error.strerror}.{hint}") from None


def refuse_toml(output: Path | None) -> None:
    """One slip of tab completion would replace a site file with what was made from it."""
    if output and output.suffix.lower() == ".toml":
        raise BadInput(f"{output} is named like a site or mapping file. Choose another name.")
