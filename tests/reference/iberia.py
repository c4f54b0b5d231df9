"""Iberia's winters: real gauges, a reanalysis and a climate model's runs, and the scores made from them."""

import importlib.util
from types import ModuleType

import numpy as np
import xarray as xr

import dtc
from dtc import analogues, extremes, hazard
from tests.reference.real_data import DATA

IBERIA = DATA / "iberia"
NCEP, HISTORICAL, RCP85 = (IBERIA / f"{name}.nc" for name in ("ncep", "cnrm_cm5_historical", "cnrm_cm5_rcp85"))
BASINS = [IBERIA / "ebro_basin.geojson", IBERIA / "ebro_subcatchments.geojson"]
_LAST_FITTED, _MEMBERS = "1997-02-28", 500
WINTER_RAIN = {"variable": "pr", "gauges": IBERIA / "gauges.csv.gz", "average": True, "months": "12-2"}


def gauges(target: str) -> xr.Dataset:
    if target == "eobs":
        return dtc.open_gauges(IBERIA / "eobs_pr.nc")
    return dtc.open_gauges(IBERIA / "gauges.csv.gz", stations=IBERIA / "stations.csv")


def _scorer() -> ModuleType:
    """The reference scores' own script, which lies beside the data."""
    spec = importlib.util.spec_from_file_location("analogue_baselines", DATA.parent / "peers" / "analogue_baselines.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def reference_scores(target: str, members: int = _MEMBERS, **settings: object) -> tuple[dict[str, float], xr.DataTree]:
    """Fit to the winters of 1983 to 1997, and score on those of 1998 to 2002."""
    scorer, observed = _scorer(), gauges(target)
    split = scorer.load(IBERIA, target)
    places = list(zip(observed.lon.values.round(4), observed.lat.values.round(4), strict=True))
    observed = observed.isel(
        station=[places.index(place) for place in zip(split.lon.round(4), split.lat.round(4), strict=True)]
    )
    fit = analogues.fit(observed, NCEP, end=_LAST_FITTED, **settings)
    rain = (
        analogues.simulate(fit, NCEP, members=members, start="1997-12-01")
        .precip.sel(time=split.days[split.test])
        .values
    )
    return scorer.score(lambda day: rain[:, day].T.astype(float), split).mean().to_dict(), fit


def climate_ratios(fit: xr.DataTree, members: int) -> dict[str, float]:
    """Return the median cell's ratios of rain simulated from the historical run to observed rain."""
    simulated = analogues.simulate(fit, HISTORICAL, historical=HISTORICAL, members=members).precip.values
    simulated, observed = simulated.reshape(-1, simulated.shape[-1]), fit["observed_data"]["precip"].values
    statistics = {
        "days of 1 mm": lambda rain: (rain >= 1).sum(0) / np.isfinite(rain).sum(0),
        "mean": lambda rain: np.nanmean(rain, 0, float),
        "99th percentile": lambda rain: np.nanquantile(rain, 0.99, axis=0),
    }
    return {name: float(np.median(of(simulated) / of(observed))) for name, of in statistics.items()}


def future_levels() -> tuple[xr.Dataset, xr.Dataset]:
    """The gauges' 20-year winter levels of one day under RCP8.5, and the change, with every default."""
    observed = gauges("gauges")
    daily = analogues.fit(observed, NCEP)
    change = hazard.change(daily, RCP85, historical=HISTORICAL, years="2081-2100")
    return hazard.levels(extremes.fit(observed), change=change, periods=20).squeeze().compute(), change
