"""Error maps at held-out stations, against a known truth, and the samplers' tests."""

import warnings
from collections.abc import Iterable, Iterator

import numpy as np
import xarray as xr
from scipy import stats

import dtc
from benchmarks.targets import Figure
from dtc import fusion
from dtc.fusion.summaries import suspects
from tests.reference.fusion_geweke import default_case, drift, paper_case
from tests.reference.iberia import IBERIA, WINTER_RAIN
from tests.reference.northwest import northwest

_REGIONS, _TENTH = 40, 66


def _validate(*inputs: object, **options: object) -> xr.Dataset:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Left out|The readings, taken as")
        return fusion.validate(*inputs, **options)


def _rows(label: str, results: Iterable[xr.Dataset], tied: str = "") -> Iterator[Figure]:
    scores = xr.concat([one[["crps", "coverage", "rank_correlation"]] for one in results], "repeat")
    for name, row in scores.mean("repeat").to_dataframe().iterrows():
        value = f"CRPS {row.crps:.3f}, coverage {row.coverage:.1%}, rank correlation {row.rank_correlation:.3f}"
        if name == scores.model[0]:
            yield Figure(f"{label}, {name}", value)
        else:
            gaps = (scores.crps.sel(model=name) - scores.crps[:, 0]).values
            if len(gaps) > 1:
                value += f"; worse in {(gaps > 0).sum()} of {len(gaps)}"
            held = scores.model[0] == "default" and name != tied
            yield Figure(f"{label}, {name}", value, "worse than default" if held else "", not held or gaps.mean() > 0)


def fusion_skill() -> Iterator[Figure]:
    grid, stations = northwest()
    yield from _rows("Northwest", [scores := _validate(grid, stations, variable="t2m")])
    crps, coverage, rank = (float(scores[name][0]) for name in ("crps", "coverage", "rank_correlation"))
    yield Figure("CRPS", f"{crps:.3f} K", "at most 1.35", crps <= 1.35)
    yield Figure("Coverage of 90% intervals", f"{coverage:.1%}", "87 to 93%", 0.87 <= coverage <= 0.93)
    yield Figure("Rank correlation", f"{rank:.3f}", "at least 0.40", rank >= 0.4)
    yield next(_rows("With elevation", [_validate(grid, stations, variable="t2m", covariates="elev_m")]))
    yield next(_rows("Northwest", [_validate(grid, stations, variable="t2m", variant="paper")]))
    for variant in ("default", "paper"):
        with warnings.catch_warnings(action="ignore", category=dtc.DtcWarning):
            fit = fusion.fit(grid, stations, variable="t2m", variant=variant)
        r_hat = float(fit["convergence"]["r_hat"].max())
        value = f"{r_hat:.3f}; suspect: {suspects(fit).surprise.round(1).to_dict()}"
        yield Figure(f"R-hat of {variant}", value, "under 1.05", r_hat < 1.05)


def fusion_elsewhere() -> Iterator[Figure]:
    grid, stations = northwest()
    tenths = [stations.sample(frac=1, random_state=seed)[part::10] for seed in (0, 1) for part in range(10)]
    yield from _rows("Northwest, tenths", (_validate(grid, one, variable="t2m") for one in tenths))

    ncep = IBERIA / "ncep_surface.nc"
    yield from _rows("Iberian gauges, winter means", [_validate(ncep, IBERIA / "stations.csv", **WINTER_RAIN)])
    cells = dtc.open_gauges(IBERIA / "eobs_pr.nc").compute()
    networks = [cells.isel(station=np.random.default_rng(seed).permutation(324)[:_TENTH]) for seed in range(10)]
    means = (_validate(ncep, variable="pr", gauges=one, average=True) for one in networks)
    yield from _rows("E-OBS cells, winter means", means)
    days = np.datetime_as_string(cells.time.values[np.linspace(0, cells.sizes["time"] - 1, 30).astype(int)], "D")
    daily = (
        _validate(ncep, variable="pr", gauges=networks[at % 10], start=day, end=day) for at, day in enumerate(days)
    )
    yield from _rows("E-OBS cells, single days", daily, tied="kriged residuals")


def fusion_truth() -> Iterator[Figure]:
    """Score generated regions with one faulty station each."""
    for rain in (False, True):
        rows, name = [], "pr" if rain else "t2m"
        for seed in range(_REGIONS):
            grid, stations = fusion.generate(stations=_TENTH, rain=rain, seed=seed)
            fit = fusion.fit(grid, stations, variable=name, covariates="elev_m")
            maps, flagged = fusion.predict(fit), fit["stations"]["suspect"].values
            left, error = maps.truth - grid.true_value, maps.model - grid.true_value
            rank = stats.spearmanr(maps.error_rmse.values, abs(error.values), axis=None)[0]
            spreads = [float((one**2).mean()) for one in (left, maps.truth_sd, error, maps.error_rmse)]
            rows.append(
                [*spreads, float((abs(left) <= 1.645 * maps.truth_sd).mean()), rank, flagged[0], flagged[1:].mean()]
            )
        *squares, coverage, rank, found, false = np.mean(rows, 0)
        left, doubt, error, mapped = np.sqrt(squares)
        yield Figure(f"{name}: RMSE of the model", f"{error:.2f}, mapped as {mapped:.2f}; rank correlation {rank:.2f}")
        yield Figure(
            f"{name}: RMSE after bias correction", f"{left:.2f}, mapped as {doubt:.2f}", "smaller", left < error
        )
        yield Figure(f"{name}: truths within 1.645 sds", f"{coverage:.1%}", "at least 85%", coverage >= 0.85)
        yield Figure(f"{name}: flagged as suspect", f"{found:.0%} of faulty stations, {false:.2%} of the rest")


def fusion_samplers() -> Iterator[Figure]:
    for name, case in (("paper", paper_case), ("default", default_case)):
        right, wrong = (np.abs(list(drift(case, 10_000, 10, fault).values())) for fault in (1.0, 1.1))
        yield Figure(
            f"{name}: largest of {len(right)} Geweke z-scores", f"{right.max():.1f}", "under 3.5", right.max() < 3.5
        )
        yield Figure(f"{name}: with a prior 10% too wide", f"{wrong.max():.1f}", "over 3.5", wrong.max() > 3.5)
