"""The tag list as CSV, for Excel and for the tag import of a SCADA."""

import csv
import io

from gateway.config.site import Site
from gateway.export.tags import owners

COLUMNS = (
    *("line", "device", "model", "point"),
    *("unit", "address", "modicon", "bit", "type", "word_order", "scale", "access"),
    *("node_id", "node_type", "node_access"),
    *("engineering_unit", "minimum", "maximum", "states", "description"),
)


def export_csv(site: Site) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(COLUMNS)
    for owner in owners(site):
        for cells in map(owner.cells, owner.tags()):
            writer.writerow(_as_text(cells.get(column, "")) for column in COLUMNS)
    # Without the byte-order mark, Excel reads the file in the system's code page.
    return text.getvalue().encode("utf-8-sig")


def _as_text(cell: str) -> str:
    """A spreadsheet takes a cell that begins like a formula for one, quoted or not."""
    return f"'{cell}" if cell.startswith(("=", "+", "-", "@")) else cell
