"""The options of `dtc analogues`."""

from dataclasses import dataclass
from typing import Annotated

from typer import Option

from dtc.cli.options import Chains, Seed, Variant, text

Fields = Annotated[
    list[str], text("FILE", "Daily or finer maps: NetCDF or Zarr; paths, globs, URLs or catalog:NAME. Repeat for more.")
]
Historical = Annotated[list[str] | None, text("FILE", "The same climate model's run for the past, to remove its bias.")]
Renames = Annotated[
    str | None, text("A=B", "What the fit's fields are called here, as in psl=PSL,z@500=Z500.", "--vars")
]


@dataclass
class ModelOptions:
    variant: Variant = "default"
    prior: Annotated[str, Option(metavar="analogue|independence", help="Whether a day borrows from its analogues.")] = (
        "analogue"
    )
    variables: Annotated[
        str | None, text("A,B", "The fields to use, such as psl,z@500. Default: all but rain.", "--vars")
    ] = None
    levels: Annotated[str | None, text("HPA", "The levels of the variables that have them, such as 500,850.")] = None
    region: Annotated[str | None, text("W,S,E,N", "Use only this part of the fields.", "--bbox", "--region")] = None
    months: Annotated[str | None, text("4-6", "The season. Default: every month with data.")] = None
    eofs: Annotated[int, Option(metavar="N", help="The EOFs of each field.")] = 10
    lags: Annotated[int | None, text("DAYS", "Earlier days that describe a day. Default: 1; paper: 3.")] = None
    leads: Annotated[int | None, text("DAYS", "Later days that describe a day. Default: 1; paper: 0.")] = None
    neighbours: Annotated[int, Option(metavar="N", help="The analogues of a day, on average.")] = 25
    window: Annotated[int, Option(metavar="DAYS", help="Days this close are never each other's analogues.")] = 10
    classes: Annotated[int | None, text("N", "Kinds of day, each with its own correlation. Default: 3; paper: 5.")] = (
        None
    )
    knots: Annotated[int | None, text("N", "The most kernels in the spatial basis. Default: 16; paper: 9.")] = None
    class_sd: Annotated[float, Option(metavar="SD", help="In paper, the prior sd of the class weights' loadings.")] = (
        1.0
    )
    chains: Chains = 4
    draws: Annotated[int | None, text("N", "The draws of each chain. Default: 250; paper: 3000.")] = None
    seed: Seed = 0
