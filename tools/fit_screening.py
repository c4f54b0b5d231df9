"""Fit the odds that a large amount is an error, and print the coefficients for dtc/screening/amounts.py.

    python -m tools.fit_screening

Errors are NOAA's flagged values in half of the US states, and decimal slips that are planted one to a gauge. The
three dense networks have no flags: they show how far true extremes stand out where gauges are close.
"""

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.linear_model import LogisticRegression

from dtc.screening.amounts import COEFFICIENTS, LEAST_SIZE
from dtc.screening.checks import examine
from tests.reference import colorado, us_network
from tests.reference.real_data import DATA

PLANTED_WEIGHT = 60  # in all: about as many as the flagged values


def large_events(gauges: xr.Dataset) -> pd.DataFrame:
    examined = examine(gauges)
    events = examined.events[(examined.events["size"] > LEAST_SIZE) & (examined.events.n_nearby > 0)]
    return events.assign(station=examined.survey.names[events.gauge], date=gauges.time.values[events.step])


def planted_slips(gauges: xr.Dataset, grain: float, rng: np.random.Generator) -> pd.DataFrame:
    rain, days = gauges.precip.values.copy(), {}
    for name, series in zip(gauges.station.values, rain, strict=True):
        ordinary = np.flatnonzero((series > 0.25 * (usual := np.nanquantile(series, 0.998))) & (series < 1.2 * usual))
        if len(ordinary):
            days[name] = day = rng.choice(ordinary)
            series[day] = round(10 * grain * round(series[day] / grain), 1)
    events = large_events(gauges.assign(precip=gauges.precip.copy(data=rain).chunk(station=40)))
    return events[events.step == events.station.map(days)].assign(is_error=True, is_planted=True)


def training_set() -> pd.DataFrame:
    rng, continent = np.random.default_rng(0), us_network.network()
    errors = us_network.errors()
    events = large_events(continent)
    events = events.assign(is_error=events.set_index(["station", "date"]).index.isin(errors), is_planted=False)
    events = pd.concat([events, planted_slips(continent, 0.254, rng)])
    parts = [events[events.station.map(us_network.is_in_design_half(continent))]]
    for folder, grain in ((colorado.PAPER_NETWORK, 0.254), (colorado.GHCN_NETWORK, 0.254), (DATA / "ceara", 0.1)):
        gauges = colorado.network(folder).persist()
        parts.append(large_events(gauges).assign(is_error=False, is_planted=False))
        parts += [planted_slips(gauges, grain, rng) for _ in range(5)]
    return pd.concat(parts, ignore_index=True)


if __name__ == "__main__":
    events = training_set()
    weights = np.where(events.is_planted, PLANTED_WEIGHT / events.is_planted.sum(), 1.0)
    model = LogisticRegression(C=3, max_iter=1000).fit(events[list(COEFFICIENTS)], events.is_error, weights)
    print(f"INTERCEPT = {model.intercept_[0]:.1f}")
    print(
        "COEFFICIENTS =", {name: round(float(one), 1) for name, one in zip(COEFFICIENTS, model.coef_[0], strict=True)}
    )
