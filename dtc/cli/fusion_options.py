"""The options of `dtc fusion`."""

from dataclasses import dataclass
from typing import Annotated, Any

from typer import Argument, Option

from dtc.cli.options import Catalog, Chains, DateOrder, End, GaugeReading, Screening, Seed, Start, Variant, text


@dataclass
class Inputs(GaugeReading, Screening):
    grid: Annotated[list[str], Argument(help="The model's output: NetCDF or Zarr; paths, globs, URLs or catalog:NAME.")]
    variable: Annotated[str | None, text("NAME", "The grid's variable, if it has several.", "--var")] = None
    stations: Annotated[
        str | None, text("FILE", "A table with station, lon, lat, value and, for many times, time.")
    ] = None
    gauges: Annotated[list[str] | None, text("FILE", "Daily records, placed by --stations. Repeat for more files.")] = (
        None
    )
    value: Annotated[str | None, text("NAME", "The column or variable that holds the readings.")] = None
    units: Annotated[str | None, text("UNIT", "The readings' unit, such as degC or mm. Default: the field's.")] = None
    grid_units: Annotated[str | None, text("UNIT", "The field's unit, if its file does not say.")] = None
    select: Annotated[str | None, text("DIM=VALUE", "One level, member or return period, as in period=100.")] = None
    bbox: Annotated[str | None, text("W,S,E,N", "Use only this part of the grid.")] = None
    date_order: DateOrder = None
    start: Start = None
    end: End = None
    catalog: Catalog = None

    def keywords(self) -> dict[str, Any]:
        given = vars(self) | self.reading() | {"gauges": self.gauges or None, "catalog_file": self.catalog}
        return {name: value for name, value in given.items() if name != "catalog"}


@dataclass
class ModelOptions:
    variant: Variant = "default"
    covariates: Annotated[
        str | None, text("A,B", "Grid variables or station columns, such as elev_m. Pair two names as orog=elev_m.")
    ] = None
    transform: Annotated[str | None, text("none|sqrt|log", "Default: sqrt for rain, and otherwise none.")] = None
    average: Annotated[bool, Option("--average", help="Compare means over the period, instead of each time.")] = False
    months: Annotated[str | None, text("12-2", "Use only these months.")] = None
    range_km: Annotated[float | None, text("KM", "Fix the correlation range. Default: estimated.")] = None
    prior_scale: Annotated[
        float | None, text("SIZE", "The unit of the paper variant's IG(2, 1) priors. Default: from the field.")
    ] = None
    chains: Chains = 4
    draws: Annotated[int, Option(metavar="N", help="The posterior draws in each MCMC chain.")] = 1000
    seed: Seed = 0
