"""The command `dtc report`."""

from typing import Annotated

from typer import Argument

from dtc.cli.commands import Summary, command, group
from dtc.cli.options import Overwrite, text

app = group("")


@command(app)
def report(
    stores: Annotated[list[str], Argument(help="Fits and results, as .zarr or .nc.")],
    out: Annotated[str, text("PATH", "The page to write, as .html.")],
    overwrite: Overwrite = False,
) -> Summary:
    """Draw saved results as one self-contained HTML page.

    Example: dtc report fit.zarr levels.zarr --out report.html
    """
    from dtc.io.storage.locations import redacted
    from dtc.report import write

    write(*stores, out=out, overwrite=overwrite)
    return Summary(f"Wrote {redacted(out)}", {"out": redacted(out)})
