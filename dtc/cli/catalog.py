"""The commands `dtc catalog list` and `dtc catalog show`."""

from typing import Annotated

from typer import Argument

from dtc.cli.commands import Summary, command, group
from dtc.cli.options import Catalog

app = group("Named data sources. Use one as an input by writing catalog:NAME?parameter=value.")


@command(app, "list", computes=False)
def list_entries(catalog: Catalog = None) -> Summary:
    """List the catalog's entries, with the kind of data that each holds.

    Example: dtc catalog list --catalog ours.yaml
    """
    from dtc.io.catalog import describe_all

    entries = describe_all(catalog)
    width = max(len(entry["name"]) for entry in entries)
    lines = [f"{entry['name']:{width}}  {entry['kind']:6}  {entry['description']}" for entry in entries]
    return Summary("\n".join(lines), {"entries": entries})


@command(app, computes=False)
def show(name: Annotated[str, Argument(help="An entry from `dtc catalog list`.")], catalog: Catalog = None) -> Summary:
    """Describe one entry and its parameters, without opening its data.

    Example: dtc catalog show ghcn_daily
    """
    from dtc.io.catalog import describe

    entry = describe(name, catalog)
    lines = [f"{entry['name']} ({entry['kind']}): {entry['description']}"]
    for parameter in entry["parameters"]:
        limits = [
            f"{key} {parameter[key]}"
            for key in ("default", "min", "max", "allowed")
            if parameter.get(key) not in (None, "", [])
        ]
        lines.append(f"  {parameter['name']} ({', '.join([parameter['type'], *limits])}): {parameter['description']}")
    lines += [f"{key}: {value}" for key, value in entry["metadata"].items()]
    return Summary("\n".join(lines), entry)
