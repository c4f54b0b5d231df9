"""Options that mean the same in every command."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from dtc.cli.commands import Summary

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from dtc.io.outputs import Output


def text(metavar: str, description: str, *names: str) -> Any:
    return Option(*names, metavar=metavar, help=description, show_default=False)


Out = Annotated[str, text("PATH", "Where to save the result; the suffix chooses the format.")]
MaybeOut = Annotated[str | None, text("PATH", "Also save the result, as .csv, .zarr or .nc.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an earlier dtc result, once the new one is whole.")]
Resume = Annotated[bool, Option("--resume", help="Finish an interrupted run of the same job.")]
Seed = Annotated[int, Option(metavar="N", help="The same seed gives the same numbers.")]
Catalog = Annotated[str | None, text("FILE", "Your own Intake catalog, for inputs named catalog:NAME.")]
Start = Annotated[str | None, text("DATE", "The first day to use, such as 1961-01-01.")]
End = Annotated[str | None, text("DATE", "The last day to use.")]
DateOrder = Annotated[str | None, text("dmy|mdy", "How to read dates such as 01/02/2003.")]
Storms = Annotated[list[str] | None, text("ID", "Only this storm: any identifier, or as 'Ike 2008'. Repeat for more.")]
TrackUnits = Annotated[
    str | None, text("wind=kt", "A plain track table's units, if not m/s, hPa and km: wind=kt,rmax=nmi.")
]


@dataclass
class Gauges:
    gauges: Annotated[
        list[str], Argument(help="Daily rain: long CSV, NetCDF or Zarr; paths, globs, URLs or catalog:NAME.")
    ]
    stations: Annotated[str | None, text("FILE", "A table with station, lon, lat and any covariates.")] = None
    units: Annotated[str | None, text("UNIT", "The files' unit of rain, such as mm, in or 0.1mm.")] = None
    var: Annotated[str | None, text("NAME", "The column or variable that holds the rain.")] = None
    date_order: DateOrder = None
    start: Start = None
    end: End = None
    catalog: Catalog = None

    def open(self) -> "xr.Dataset":
        from dtc.io.gauges import open_gauges

        return open_gauges(
            self.gauges,
            stations=self.stations,
            units=self.units,
            variable=self.var,
            date_order=self.date_order,
            start=self.start,
            end=self.end,
            catalog_file=self.catalog,
        )


@dataclass
class TableOut:
    """For a command whose result is a small table: it is printed, and saved if asked."""

    out: MaybeOut = None
    overwrite: Overwrite = False

    def claim(self) -> "Output | None":
        from dtc.io.outputs import TABLES, Output

        return None if self.out is None else Output.at(self.out, TABLES, self.overwrite)

    def finish(
        self, result: "xr.Dataset", shown: "xr.Dataset | pd.DataFrame", remark: str, transpose: bool = False
    ) -> Summary:
        import pandas as pd

        table = shown if isinstance(shown, pd.DataFrame) else shown.to_dataframe()
        printed = (table.T if transpose else table).to_string(float_format=_short, na_rep="-")
        if output := self.claim():
            output.write(result)
            remark += f"\nWrote {output.location.name}"
        own = {key: value for key, value in result.attrs.items() if not key.startswith(("dtc_", "Conv", "table_"))}
        return Summary(
            f"{printed}\n\n{remark}", own | {"out": self.out, "rows": table.reset_index().to_dict("records")}
        )


def _short(number: float) -> str:
    return f"{number:.1f}" if abs(number) >= 100 else f"{number:.4g}"
