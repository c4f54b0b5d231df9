"""Fit the cyclone model to the gridded rain of past storms, and lay it out as a stored fit."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from dtc.cluster.tasks import compute
from dtc.cyclones.data.extrapolation import seen_ranges
from dtc.cyclones.data.polar_rain import finest
from dtc.cyclones.data.storm_matching import NEAR_KM
from dtc.cyclones.model import default_fit, paper_fit
from dtc.cyclones.model.default_model import DefaultModel
from dtc.cyclones.model.paper_model import PaperModel
from dtc.cyclones.preparation import RAIN_READING, Training, prepare, require_enough
from dtc.cyclones.settings import Settings
from dtc.io.grids.frames import GridInput
from dtc.io.provenance import public_call, settings_of, stamp
from dtc.io.tracks.reader import TrackInput
from dtc.keywords import keywords_of, taken
from dtc.messages import InputError, listed

KIND = "cyclones_fit"


@public_call(RAIN_READING, keywords_of(Settings))
def fit(rain: GridInput, tracks: TrackInput, settings: Settings | None = None, **options: Any) -> xr.DataTree:
    """Fit a stochastic model of hourly cyclone rain to the gridded rain of past storms.

    Parameters
    ----------
    rain : path, list of paths or xarray.Dataset
        Gridded rain of past storms: a file for each storm, or one long archive. NetCDF, Zarr and wrfout are read, also
        by glob, URL or "catalog:NAME".
    tracks : path, list of paths, pandas.DataFrame or xarray.Dataset
        The storms' tracks: anything that `dtc.open_tracks` takes or returns.
    settings : Settings, optional
        The model's settings. Keywords of the same names override them.

    Returns
    -------
    xarray.DataTree
        The fit, for `simulate` and `dtc.hazard.cyclones`. The groups `margins`, `waves` and `eofs` (and `forests`, in
        the paper's variant) hold the parameters. `storms` and `totals` list the data that were used, `ranges` the winds
        and latitudes that they span, and `importance` the weight of each predictor.

    Examples
    --------
    >>> rain, tracks, _ = dtc.cyclones.generate(storms=5, hours=6, resolution=0.5)
    >>> fit = dtc.cyclones.fit(rain, tracks, reach=400, harmonics=8)
    >>> fit["storms"].storm.values.tolist()
    ['G01', 'G02', 'G03', 'G04', 'G05']
    """
    reading = taken(options, RAIN_READING)
    settings = replace(settings or Settings(), **options).resolved()
    if reading.get("totals") is not None and settings.variant == "paper":
        raise InputError("--totals calibrates the default variant only. Leave out either that or --variant=paper.")
    training = prepare(rain, tracks, settings, **reading)
    ((model, more),) = compute([fit_task(training)], "Fitting")
    tree = as_tree(model.to_groups() | _describe(training), more)
    used = settings.as_dict() | {"reading": training.reading}
    return stamp(tree, KIND, settings=used, seed=settings.seed, inputs=training.inputs)


def fit_task(training: Training, without: Collection[str] = ()) -> Delayed:
    """Return a task that fits all storms except those in `without`, and gives the model and its descriptive groups."""
    records = [record for record in training.records if record.storm not in without]
    require_enough(records, f" once {listed(sorted(without), 3)} is left out" if without else "")
    in_graph, settings = training.in_graph, training.settings
    if settings.variant == "paper":
        return paper_fit.fit_task(in_graph(records), settings)
    totals, hourly = [one for one in training.totals if one.storm not in without], finest(records)
    return default_fit.fit_task(in_graph(records), in_graph(hourly), hourly[0].hours, in_graph(totals), settings)


def as_tree(groups: dict[str, xr.Dataset], more: dict[str, xr.Dataset]) -> xr.DataTree:
    merged = {name: groups.get(name, xr.Dataset()).merge(group) for name, group in more.items()}
    return xr.DataTree.from_dict(groups | merged)


def _describe(training: Training) -> dict[str, xr.Dataset]:
    records, totals = training.records, training.totals
    storms = xr.Dataset(
        {
            "name": ("storm", np.array([record.track.storm.labels.get("name", "") for record in records], object)),
            "source": ("storm", np.array([record.source for record in records], object)),
            "step_hours": ("storm", [record.hours for record in records]),
            "n_periods": ("storm", [len(record.ends) for record in records]),
            "n_missing": ("storm", [record.n_missing for record in records]),
            "coverage": ("storm", [record.coverage for record in records]),
            "peak_loss": ("storm", [round(record.peak_loss, 4) + 0.0 for record in records]),
        },
        {"storm": np.array([record.label for record in records], object)},
    )
    seen = [(record.track, record.hour_positions.ravel()) for record in records]
    seen += [(one.track, np.flatnonzero(one.seen_from_centre()[0].min(0) < NEAR_KM)) for one in totals]
    groups = {"storms": storms, "ranges": seen_ranges(seen, training.settings.variant == "paper")}
    if totals:
        groups["totals"] = xr.Dataset(
            {
                "n_places": ("storm", [len(one.observed) for one in totals]),
                "mean_total": ("storm", [one.observed.mean() for one in totals], {"units": "mm"}),
            },
            {"storm": np.array([one.storm for one in totals], object)},
        )
    return groups


def model_of(fit: xr.DataTree) -> DefaultModel | PaperModel:
    """Rebuild the model of either variant from a stored fit."""
    settings = Settings(**{key: value for key, value in settings_of(fit).items() if key != "reading"})
    return (PaperModel if settings.variant == "paper" else DefaultModel).from_fit(fit, settings)
