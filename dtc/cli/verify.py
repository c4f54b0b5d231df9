"""The command `dtc verify`."""

from typing import Annotated

from typer import Argument

from dtc.cli.commands import Summary, command, group

app = group("")


@command(app, interrupted="nothing was written")
def verify(store: Annotated[str, Argument(help="A result, as .zarr, .nc or .csv; a path or a URL.")]) -> Summary:
    """Read all of a stored result, and check that none of it is missing or damaged.

    Checksums prove that a result is as dtc wrote it. A store from an earlier dtc or from another program has none, so
    it is only shown to be readable. Damage is an error that names the chunks.

    Example: dtc verify ensemble.zarr
    """
    from dtc.io.results.verification import verify_result
    from dtc.io.storage.locations import find_one

    location = find_one(store)
    verdict = verify_result(location)
    facts = {"store": location.name, "proven": verdict.proven, "n_chunks": verdict.chunks, "n_absent": verdict.absent}
    return Summary(verdict.text, facts)
