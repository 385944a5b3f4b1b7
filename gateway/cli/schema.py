"""`ionizer-gateway schema`"""

import json
from pathlib import Path

import click

from gateway.cli.output import deliver, refuse_toml


@click.command("schema")
@click.argument(
    "kind", type=click.Choice(["site", "mapping"], case_sensitive=False), required=False
)
@click.option("-o", "--output", type=click.Path(path_type=Path), help="Write to this file.")
def command(kind: str | None, output: Path | None) -> None:
    """Print the JSON Schema of site or mapping files.

    With no argument, the schema holds both. An editor such as VS Code with Even Better TOML
    completes keys from it, in a file whose first line is `#:schema ./site.schema.json`.

    \b
    Examples:
      ionizer-gateway schema site --output site.schema.json
      ionizer-gateway schema mapping --output mapping.schema.json
    """
    from gateway.config.schema import either_schema, mapping_schema, site_schema

    refuse_toml(output)
    schema = {"site": site_schema, "mapping": mapping_schema, None: either_schema}[kind]()
    deliver(f"{json.dumps(schema, indent=2)}\n".encode(), output, overwrite=True)
