"""Cyclone hazard against the Gulf Coast's county totals, and its intervals against a known truth."""

import tempfile
import warnings
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy.special import ndtri

import dtc
from benchmarks.targets import Figure
from dtc.cyclones.data import extrapolation
from dtc.cyclones.data.hourly_tracks import HourlyTrack
from dtc.hazard.cyclone_rain.exceedance_rates import Rates, levels_of
from dtc.hazard.design.combination import Combination, layered
from dtc.io.tracks.catalogue_years import year_of
from dtc.io.tracks.reader import gather
from dtc.io.tracks.storm import storms_of
from dtc.verify.folds import assign_folds
from dtc.verify.scores import clustered_mean
from tests.reference import generated_catalogue, real_storms

GULF = {"at": (-98, 24, -80, 33), "resolution": 0.25, "durations": "6h,1d,3d"}
STORM = real_storms.FOLDER / "synthetic" / "STORM_DATA_NA_10_YEARS_0.txt"
CITIES = pd.DataFrame(
    {"station": ["Houston", "New Orleans", "Tampa"], "lon": [-95.37, -90.07, -82.46], "lat": [29.76, 29.95, 27.95]}
)
OBSERVED_YEARS, FOLDS = 12, 3  # the even years from 1988 to 2010
COUNTY_DEGREES = 0.4  # about 1,700 km2


@cache
def fitted(calibrated: bool) -> xr.DataTree:
    return dtc.cyclones.fit(
        real_storms.RAIN, real_storms.best_tracks(), totals=real_storms.TOTALS if calibrated else None
    )


def _quietly(fit: xr.DataTree, tracks: Any, **options: Any) -> xr.Dataset:
    with warnings.catch_warnings(action="ignore", category=dtc.DtcWarning):
        return dtc.hazard.cyclones(fit, tracks, **options)


def _events(fit: xr.DataTree, tracks: Any, **options: Any) -> tuple[xr.Dataset, pd.DataFrame]:
    with tempfile.TemporaryDirectory() as folder:
        hazard = _quietly(fit, tracks, events=(path := Path(folder, "events.csv")), **options)
        return hazard, pd.read_csv(path)


def _in_the_gulf(table: pd.DataFrame) -> pd.Series:
    west, south, east, north = GULF["at"]
    return table.lon.between(west, east) & table.lat.between(south, north)


def cyclone_maps(folder: Path | None = None) -> Iterator[Figure]:
    """The calibrated fit has seen the county totals. Their table lacks far counties, and storms that reached few."""
    observed = pd.read_csv(real_storms.TOTALS).loc[_in_the_gulf]
    counties = observed.groupby("fips")[["lon", "lat"]].first().to_xarray()
    yield Figure(
        f"Observed totals over 100 mm per year, in each of {counties.sizes['fips']} counties",
        f"{(observed.total_mm > 100).sum() / OBSERVED_YEARS / counties.sizes['fips']:.3f}",
    )
    runs = {
        "HURDAT2": (real_storms.HURDAT2, {"start": "1950", "periods": "2,10,25"}),
        "STORM": (STORM, {"periods": "2,10"}),
    }
    for name, (tracks, options) in runs.items():
        hazard = _quietly(fitted(True), tracks, **GULF, **options)
        if folder:
            dtc.save(hazard, folder / f"{name}.zarr", overwrite=True)
        hourly = [HourlyTrack.of(one) for one in gather([tracks])[0] if name == "STORM" or year_of(one) >= 1950]
        hours = sum(_in_the_gulf(pd.DataFrame({"lon": one.lon, "lat": one.lat})).sum() for one in hourly)
        yield Figure(f"{name}: hours per year with a centre on the map", f"{hours / hazard.years:.0f}")
        total = hazard.sel(duration=np.inf)
        rate = total.exceedance_rate.interp(depth=100).sel(lon=counties.lon, lat=counties.lat, method="nearest")
        yield Figure(
            f"{name}, {hazard.years:g} years: modelled totals over 100 mm per year in those counties",
            f"{rate.mean():.3f}",
        )
        for city in CITIES.itertuples():
            own = total.sel(lon=city.lon, lat=city.lat, period=10, method="nearest")
            value = "{:.0f} mm ({:.0f} to {:.0f})".format(
                *(own[f"return_level{end}"] for end in ("", "_lower", "_upper"))
            )
            yield Figure(f"{name}: 10-year total at {city.station}", value)


def cyclone_counties() -> Iterator[Figure]:
    """Count exceedances in the table's own pairs of storm and Gulf county. A county is taken to be a square.

    County means understate extremes, so this is no test of the tail at a point.
    """
    observed, tracks = pd.read_csv(real_storms.TOTALS), real_storms.best_tracks()
    names, pairs = observed.atcf_id.unique(), observed.loc[_in_the_gulf]
    centres = pairs.groupby("fips")[["lon", "lat"]].first().rename_axis("station")
    squares = shapely.buffer(shapely.points(centres), COUNTY_DEGREES / 2, cap_style="square")
    counties = [
        {"type": "Feature", "id": fips, "geometry": square.__geo_interface__}
        for fips, square in zip(centres.index, squares, strict=True)
    ]

    def simulated(fit: xr.DataTree, some: np.ndarray, **places: Any) -> pd.DataFrame:
        events = _events(fit, tracks.sel(storm=some), years=OBSERVED_YEARS, members=64, events_above=100, **places)[1]
        return events.rename(columns={"event": "atcf_id", "basin": "fips", "station": "fips"}).merge(
            pairs[["atcf_id", "fips"]]
        )

    fold = assign_folds(len(names), FOLDS, seed=0)
    fits = [
        (dtc.cyclones.fit(real_storms.RAIN, tracks, totals=observed[~observed.atcf_id.isin(left_out)]), left_out)
        for left_out in (names[fold == one] for one in range(FOLDS))
    ]
    runs = {
        "held out": pd.concat(simulated(*fit, basins=counties) for fit in fits),
        "held out, at the centres": pd.concat(simulated(*fit, at=centres) for fit in fits),
        "not calibrated": simulated(fitted(False), names, basins=counties),
    }
    resamples = np.random.default_rng(0).integers(len(names), size=(2000, len(names)))
    for depth in (100, 200, 300):
        seen = (pairs.total_mm > depth).groupby(pairs.atcf_id).sum().reindex(names, fill_value=0).to_numpy()
        yield Figure(f"Over {depth} mm: observed", f"{seen.sum()} of {len(pairs):,}, in {(seen > 0).sum()} storms")
        for name, events in runs.items():
            rates = events[events.total_mm > depth].groupby("atcf_id").annual_rate.sum()
            expected = OBSERVED_YEARS * rates.reindex(names, fill_value=0).to_numpy()
            low, high = np.quantile(seen[resamples].sum(1) / expected[resamples].sum(1), [0.025, 0.975])
            ratio = f"{seen.sum() / expected.sum():.2f} ({low:.2f} to {high:.2f})"
            judged = ("1 in the interval", low <= 1 <= high) if (name, depth) == ("held out", 100) else ()
            yield Figure(
                f"Over {depth} mm: {name}", f"{expected.sum():.0f} expected; observed over expected {ratio}", *judged
            )


def cyclone_tail() -> Iterator[Figure]:
    """Measure stalled storms' share of HURDAT2's rarest levels, and whether years vary more than storms imply."""
    tracks = real_storms.best_tracks()
    tracks = tracks.isel(storm=(tracks.year >= 1950) & (tracks.basin == "AL"))
    by_id = {storm.id: storm for storm in storms_of(tracks)}
    for calibrated in (True, False):
        hazard, events = _events(fitted(calibrated), tracks, at=CITIES, periods="10,75")
        ranges = extrapolation.ranges_of(fitted(calibrated))
        stalls = {
            name: (extrapolation.flags(ranges, by_id[name]) & extrapolation.STALLED).any() for name in set(events.event)
        }
        for city, own in events.groupby("station"):
            place = hazard.sel(station=city, duration=np.inf)
            common, rare = place.return_level.values
            top, wettest = own[own.total_mm > rare], own.loc[own.total_mm.idxmax()]
            stalled, by_year = top.event.map(stalls), own[own.total_mm > common].groupby("year").annual_rate.sum()
            by_years = by_year.reindex(range(1950, 2025), fill_value=0).std() * hazard.years**0.5
            ratio = by_years / place.exceedance_rate_sd.interp(depth=common)
            yield Figure(
                f"{city}, {'' if calibrated else 'not '}calibrated",
                f"totals of 10 and 75 years {common:.0f} and {rare:.0f} mm; {top.event.nunique()} storms exceed the "
                f"latter, {stalled.mean():.0%} of those exceedances from storms that stall; wettest member "
                f"{wettest.total_mm:.0f} mm ({wettest.event}); standard error by years over that by storms {ratio:.2f}",
            )


YEARS, PERIODS, STORMS_A_YEAR, SPREAD_DEGREES = 40, (2.0, 10.0, 40.0), 1.5, 3.0
_GAUGES = 12


def _with_cyclones(gauges: xr.Dataset, model: xr.DataTree, tracks: pd.DataFrame, seed: int) -> xr.Dataset:
    """Add each storm's rain on its first day, from other random numbers than the hazard's."""
    totals = dtc.cyclones.simulate(model, tracks, gauges.drop_dims("time"), members=1, total=True, seed=seed + 10**6)
    days = tracks.groupby("storm").time.first().dt.floor("D").to_numpy()
    rain = gauges.precip.copy()
    rain.loc[:, days] += totals.precip_total.values[:, 0].T
    return gauges.assign(precip=rain)


def repetition(model: xr.DataTree, truth: xr.Dataset, seed: int) -> dict[str, np.ndarray]:
    """Generate gauges and storms, then split, fit and combine them. Each array is (period, gauge)."""
    west, south = np.subtract(generated_catalogue.CENTRE, (1.5, 1.2))
    other_periods = np.geomspace(1, 1e6, 60)
    gauges, _ = dtc.extremes.generate(stations=_GAUGES, years=YEARS, resolution=1, periods=other_periods, seed=seed)
    other_levels = gauges.true_level.values
    gauges = gauges.drop_dims("period").assign_coords(lon=gauges.lon + west, lat=gauges.lat + south)
    tracks = generated_catalogue.dated(
        generated_catalogue.tracks(YEARS, STORMS_A_YEAR, SPREAD_DEGREES, seed), 2021 - YEARS
    )
    other = dtc.hazard.split(_with_cyclones(gauges, model, tracks, seed), tracks, track_years=f"{2021 - YEARS}-2020")
    fit = dtc.extremes.fit(other, chains=2, draws=300, seed=seed)
    hazard = dtc.hazard.cyclones(model, tracks, gauges.drop_dims("time"), years=YEARS, periods=PERIODS, seed=seed)
    combination = Combination.of(fit, cyclones=hazard, seed=seed)
    places = {"lon": gauges.lon.values, "lat": gauges.lat.values, "row": np.arange(_GAUGES)}
    curves = layered(combination.layers, combination.predictor.curves(places, True), places)[-1]

    depths, rarities = np.arange(1.0, 800.0, 0.25), -np.log(PERIODS)
    true = truth.interp(lon=gauges.lon, lat=gauges.lat).interp(depth=depths, kwargs={"fill_value": 0})
    by_cyclones = true.fixed_day_rate[0].transpose("station", "depth").values
    by_other = np.exp([np.interp(depths, levels, -np.log(other_periods)) for levels in other_levels.T])
    combined = np.transpose([np.interp(-rarities, -np.log(rates), depths) for rates in by_cyclones + by_other])
    lower, upper = np.swapaxes([np.quantile(curves.levels(period)[0], [0.05, 0.95], 0) for period in PERIODS], 0, 1)
    shares = [np.interp(level, depths, rates) * PERIODS for level, rates in zip(combined.T, by_cyclones, strict=True)]

    totals = true.exceedance_rate[-1].transpose("station", "depth").values
    alone = np.transpose([np.interp(-np.exp(rarities), -rates, depths) for rates in totals])
    estimate = Rates(hazard.exceedance_rate.values, hazard.exceedance_rate_sd.values)
    least, most = (levels_of(estimate.at_score(ndtri(chance)), PERIODS)[-1] for chance in (0.05, 0.95))
    return {
        "combined": (lower <= combined) & (combined <= upper),
        "truth above the combined interval": combined > upper,
        "cyclones' true share": np.transpose(shares),
        "cyclone totals alone": (least <= alone) & (alone <= most),
        "truth above the cyclones' interval": alone > most,
    }


def cyclone_coverage(repetitions: int = 200, true_years: int = 4000) -> Iterator[Figure]:
    """The cyclones' truth is the hazard of a very long catalogue, and the rain model is taken as known."""
    model, (lon, lat) = dtc.cyclones.generate(storms=1, hours=1, resolution=2)[2], generated_catalogue.CENTRE
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore", category=dtc.DtcWarning):
        generated_catalogue.write(
            path := Path(folder, "long.txt"), true_years, STORMS_A_YEAR, SPREAD_DEGREES, seed=10**6
        )
        box = (lon - 1.5, lat - 1.5, lon + 1.5, lat + 1.5)
        truth = dtc.hazard.cyclones(model, path, box, resolution=0.5, years=true_years)
        found = [repetition(model, truth, seed) for seed in range(repetitions)]
    for name in found[0]:
        shares = np.array([one[name].mean(1) for one in found])
        for period, share, error in zip(PERIODS, *clustered_mean(shares.T[..., None]), strict=True):
            judged = ("85 to 95%", 0.85 <= share <= 0.95) if name == "combined" else ()
            yield Figure(f"Coverage of 90% intervals, {period:g} years: {name}", f"{share:.1%} +- {error:.1%}", *judged)
