"""The analogue model on Iberia's winters, and on generated climates with a known change."""

import importlib.util
import warnings
from collections.abc import Iterator
from types import ModuleType

import numpy as np
import xarray as xr

import dtc
from benchmarks.colorado import DATA
from benchmarks.known_model import Network, geweke
from benchmarks.targets import Figure
from dtc import analogues

IBERIA = DATA / "iberia"
NCEP, HISTORICAL, RCP85 = (IBERIA / f"{name}.nc" for name in ("ncep", "cnrm_cm5_historical", "cnrm_cm5_rcp85"))
BASINS = [IBERIA / "ebro_basin.geojson", IBERIA / "ebro_subcatchments.geojson"]
_LAST_FITTED, _MEMBERS = "1997-02-28", 500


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
    """Fitted to the winters of 1983 to 1997, and scored on those of 1998 to 2002."""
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


def _listed(scores: dict[str, float]) -> str:
    return ", ".join(f"{name} {value:.3f}" for name, value in scores.items())


def analogue_skill() -> Iterator[Figure]:
    own = reference_scores("gauges")[0]
    met = own["CRPS"] <= 1.36 and own["Brier >0"] <= 0.117 and own["max twCRPS"] <= 3.40
    yield Figure("default, 11 gauges", _listed(own), "at most 1.36, 0.117 and 3.40", met)
    yield Figure("default with the independence prior", _listed(reference_scores("gauges", prior="independence")[0]))
    own = reference_scores("eobs")[0]
    yield Figure("default, E-OBS", _listed(own), "CRPS at most 0.85", own["CRPS"] <= 0.85)


def analogue_paper() -> Iterator[Figure]:
    scores = {}
    for prior in ("analogue", "independence"):
        scores[prior], fit = reference_scores("gauges", variant="paper", prior=prior)
        r_hat, ess = float(fit["convergence"]["r_hat"].max()), float(fit["convergence"]["ess_bulk"].min())
        yield Figure(f"paper, {prior} prior", _listed(scores[prior]))
        yield Figure("Its chains", f"R-hat {r_hat:.3f}, ESS {ess:.0f}", "below 1.05", r_hat < 1.05)
    lead = scores["independence"]["max twCRPS"] - scores["analogue"]["max twCRPS"]
    yield Figure("The analogue prior's lead in twCRPS", f"{lead:.3f}", "above 0", lead > 0)


def climate_ratios(fit: xr.DataTree, members: int) -> dict[str, float]:
    """Driven by the historical run, over what was observed: in the median cell."""
    simulated = analogues.simulate(fit, HISTORICAL, historical=HISTORICAL, members=members).precip.values
    simulated, observed = simulated.reshape(-1, simulated.shape[-1]), fit["observed_data"]["precip"].values
    statistics = {
        "days of 1 mm": lambda rain: (rain >= 1).sum(0) / np.isfinite(rain).sum(0),
        "mean": lambda rain: np.nanmean(rain, 0, float),
        "99th percentile": lambda rain: np.nanquantile(rain, 0.99, axis=0),
    }
    return {name: float(np.median(of(simulated) / of(observed))) for name, of in statistics.items()}


def analogue_projection() -> Iterator[Figure]:
    fit = analogues.fit(gauges("eobs"), NCEP)
    for (name, ratio), margin in zip(climate_ratios(fit, 50).items(), (0.1, 0.1, 0.15), strict=True):
        yield Figure(
            f"Historical run over observed: {name}", f"{ratio:.3f}", f"within {margin:.0%}", abs(ratio - 1) <= margin
        )
    ebro = analogues.simulate(fit, RCP85, historical=HISTORICAL, basins=BASINS).isel(basin=0).compute()
    for name in ("max_change", "model_max_change"):
        yield Figure(
            f"Ebro, {name}",
            "{:+.0f}% ({:+.0f} to {:+.0f})".format(*(ebro[name + end].item() for end in ("", "_lower", "_upper"))),
        )
    yield Figure("Novel days under RCP8.5", f"{(ebro.novelty > 1).mean().item():.0%}")


def _changes(fit: xr.DataTree, future: object, historical: object) -> xr.DataArray:
    """Of each gauge's mean rain, in per cent."""
    later, earlier = (
        analogues.simulate(fit, run, historical=historical, members=40).precip.mean(("member", "time")).compute()
        for run in (future, historical)
    )
    return 100 * (later / earlier - 1)


def analogue_perfect_model() -> Iterator[Figure]:
    """Fitted to the climate model's own past rain, so that its future rain is a truth that was not made by dtc."""
    own = [dtc.open_gauges(run).precip.mean("time").compute() for run in (RCP85, HISTORICAL)]
    truth = 100 * (own[0] / own[1] - 1)
    for variables in ("psl,ta850,hus850", "psl"):
        found = _changes(analogues.fit(HISTORICAL, HISTORICAL, variables=variables), RCP85, HISTORICAL)
        value = f"{found.mean():+.1f}% against {truth.mean():+.1f}%; correlation over cells {xr.corr(found, truth):.2f}"
        yield Figure(f"Change in mean rain, from {variables}", value)


def known_change(moistening: float, seed: int, years: int) -> tuple[float, float]:
    """The change in mean rain that is found, and the true one, between one future run and the same run moistened."""
    region, unchanged = (analogues.generate(years=years, moistening=amount, seed=seed) for amount in (moistening, 0.0))
    fit = analogues.fit(region.gauges, region.reanalysis)
    later, earlier = (
        analogues.simulate(fit, run, historical=region.historical, members=20).precip.mean().compute().item()
        for run in (region.future, unchanged.future)
    )
    return 100 * (later / earlier - 1), region.future.true_change


def analogue_recovery() -> Iterator[Figure]:
    for moistening in (-0.5, 0.5, 1.0):
        found, truth = np.transpose([known_change(moistening, seed, 20) for seed in range(6)])
        value = f"{found.mean():+.1f}% (sd {found.std(ddof=1):.1f}) against {truth.mean():+.1f}%"
        yield Figure(
            f"Humidity {moistening:+g} sd", value, "within a tenth", abs(found.mean() / truth.mean() - 1) < 0.1
        )


def analogue_seasons() -> Iterator[Figure]:
    """Another place, and the whole year."""
    region = analogues.generate(gauges=20, years=12, months="1-12", seed=5)
    with warnings.catch_warnings(action="ignore", category=dtc.DtcWarning):
        scores = analogues.validate(region.gauges, region.reanalysis, folds=0).crps.sel(held_out="years").to_series()
    yield Figure(
        "CRPS on generated all-year data", _listed(scores.to_dict()), "the least", scores.idxmin() == "default"
    )


def analogue_samplers_are_right() -> Iterator[Figure]:
    for part in ("occurrence", "intensity"):
        for sites, neighbours in ((6, 4), (6, 0), (42, 4)):
            drifts = geweke(part, Network.of(sites, 12, 2, 2, neighbours), cases=1500, sweeps=8)
            worst = max(drifts, key=lambda name: abs(drifts[name]))
            value = f"largest of {len(drifts)} z-scores: {drifts[worst]:+.1f} ({worst})"
            yield Figure(
                f"Geweke, {part}, {sites} sites, {neighbours} analogues", value, "within 4", abs(drifts[worst]) < 4
            )
