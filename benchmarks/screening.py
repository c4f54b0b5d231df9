"""How well screening finds NOAA's flagged values, what it does for a fit, and what it costs."""

import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import dask
import numpy as np
import xarray as xr

import dtc
from benchmarks.targets import Figure, timed
from tests.reference import colorado, generated_continent, us_network

TARGETS = {
    "gross errors dropped": (0.85, 1.0),
    "other amounts dropped": (0.0, 0.005),
    "flagged amounts found": (0.85, 1.0),
    "other amounts doubted": (0.0, 0.05),
}
TYPOS = 112


def screening_skill(every: int = 1) -> Iterator[Figure]:
    """Each half of the years is also screened alone, as a shorter record of other decades would be."""
    gauges = us_network.network().thin(station=every)
    amounts = us_network.large_amounts(gauges)
    whole, is_early = dtc.screen(gauges), amounts.date.dt.year < 1984
    cases = {
        "design states": (amounts[amounts.design], whole),
        "other states": (amounts[~amounts.design], whole),
        "all states, 1950-1983 alone": (amounts[is_early], dtc.screen(gauges, end="1983")),
        "all states, 1984-2017 alone": (amounts[~is_early], dtc.screen(gauges, start="1984")),
    }
    for case, (own, review) in cases.items():
        yield Figure(case, f"{len(own):,} large amounts, {own.flagged.sum()} flagged, {own.gross.sum()} gross")
        for name, share in us_network.scores(own, review).items():
            least, most = TARGETS[name]
            target = f"at least {least:.0%}" if least else f"at most {most:.1%}"
            yield Figure(f"{case}: {name}", f"{share:.1%}", target, least <= share <= most, number=100 * share)


def _depths(gauges: xr.Dataset, **options: object) -> xr.DataArray:
    with warnings.catch_warnings(action="ignore", category=dtc.DtcWarning):
        fit = dtc.extremes.fit(gauges, space="elev_m", **options)
        return dtc.extremes.predict(fit, periods=100, draws=2000).return_level.compute()


def screened_continent() -> Iterator[Figure]:
    gauges = us_network.network()
    off = abs(_depths(gauges) / _depths(us_network.without_flagged(gauges), screen=False) - 1)
    share = float((off < 0.05).mean())
    yield Figure("Gauges within 5% of the fit without flagged values", f"{share:.1%}", "at least 96%", share >= 0.96)
    yield Figure("The largest difference", f"{float(off.max()):.1%}")


def planted_typos() -> Iterator[Figure]:
    """One day near 30 mm becomes ten times that, at each of the paper's gauges in turn."""
    gauges, rng, actions = colorado.network().compute(), np.random.default_rng(1), []
    for trial in range(TYPOS):
        row, faulty = trial % gauges.sizes["station"], gauges.copy(deep=True)
        day = rng.choice(np.argsort(np.abs(gauges.precip.values[row] - 30))[:10])
        faulty.precip[row, day] *= 10
        found = dtc.screen(faulty)
        is_own = (found.station == gauges.station.values[row]) & (found.start == str(gauges.time.values[day])[:10])
        actions.append(next(iter(found.action.values[is_own]), "missed"))
    counts = dict(zip(*np.unique(actions, return_counts=True), strict=True))
    yield Figure(f"Of {TYPOS} tenfold typos", ", ".join(f"{count} {action}" for action, count in counts.items()))

    faulty, row = gauges.copy(deep=True), gauges.indexes["station"].get_loc("st053005")
    faulty.precip[row, np.nanargmin(np.abs(gauges.precip.values[row] - 30))] *= 10
    for name, options in (("unscreened", {"screen": False}), ("screened", {})):
        moved = float(abs(_depths(faulty, **options) / _depths(gauges, **options) - 1).max())
        judged = ("under 2%", moved < 0.02) if name == "screened" else ()
        yield Figure(f"A typo at Fort Collins, {name}: the most that a 100-year depth moves", f"{moved:.1%}", *judged)


def screening_cost() -> Iterator[Figure]:
    with dask.config.set(scheduler="sync"), warnings.catch_warnings(action="ignore", category=dtc.DtcWarning):
        dtc.extremes.fit(generated_continent.gauges(220, 10), space="elev_m", draws=20)  # compiles
        gauges = us_network.network()
        plain, _ = timed(lambda: dtc.extremes.fit(gauges, space="elev_m", screen=False))
        extra, _ = timed(dtc.screen, gauges)
        value = f"{extra / plain:.0%} ({extra:.1f} s against {plain:.0f} s)"
        figure = Figure("Screening 1,211 US gauges", value, "at most 25%", extra <= plain / 4)
        yield figure.against("their unscreened fit", "CPU time")

        seconds = []
        with tempfile.TemporaryDirectory() as scratch:
            for stations in (1000, 8000):
                path = Path(scratch) / f"{stations}.zarr"
                dtc.save(dtc.open_gauges(generated_continent.gauges(stations, 40)), path)
                seconds.append(timed(dtc.screen, path)[0])
    ratio = seconds[1] / seconds[0]
    figure = Figure("Screening 8,000 generated gauges", f"{ratio:.1f} times as long", "at most 10", ratio <= 10)
    yield figure.against("1,000 gauges", "CPU time")
