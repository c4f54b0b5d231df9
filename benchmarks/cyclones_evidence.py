"""The cyclone model's skill on real storms, and its recovery of a known model."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

import dtc
from benchmarks import storms
from benchmarks.targets import Figure
from dtc.cyclones.data.hourly_tracks import HourlyTrack
from dtc.cyclones.fitting import model_of
from dtc.cyclones.model.default_dependence import wetness_share
from dtc.cyclones.model.default_model import DefaultModel
from dtc.io.tracks.storm import storms_of

TARGETS = {"crps": (0, 1.13), "brier": (0, 0.21), "total_crps": (0, 17.6), "total_coverage": (0.85, 0.95)}


def cyclone_skill() -> Iterator[Figure]:
    """Every storm is left out alone, from the fit and the calibration."""
    tracks = storms.best_tracks()
    runs = {
        "default": {"totals": storms.TOTALS},
        "default, not calibrated": {"totals": storms.TOTALS, "calibrate": False},
        "paper": {"totals": storms.TOTALS, "variant": "paper"},
    }
    for label, options in runs.items():
        scores = dtc.cyclones.validate(storms.RAIN, tracks, **options)
        for name, (least, most) in TARGETS.items():
            own, cliper, rings = scores[f"mean_{name}"].values
            gaps = (scores[name][:, 0] - scores[name][:, 2]).dropna("storm")
            value = f"{own:.4g} (R-CLIPER {cliper:.4g}; ring climatology {rings:.4g}"
            value += f", {float(gaps.mean()):+.3f} +- {float(gaps.std(ddof=1)) / len(gaps) ** 0.5:.3f} from it"
            value += f", lower in {int((gaps < 0).sum())} of {len(gaps)} storms)"
            judged = (f"{least} to {most}", least <= own <= most) if label == "default" else ()
            yield Figure(f"{label}: {name}", value, *judged)
        yield Figure(
            f"{label}: mean total", f"{scores.mean_total_mean[0]:.1f} mm, observed {scores.mean_total_observed:.1f}"
        )


def recovery(fit: xr.DataTree, truth: xr.DataTree, tracks: xr.Dataset) -> dict[str, tuple[float, float]]:
    """The fitted and the true value of each thing that defines the model, as the generated storms see it."""
    courses = [HourlyTrack.of(storm) for storm in storms_of(tracks)]

    def summary(model: DefaultModel) -> dict[str, float]:
        margins = np.concatenate([model.along(course).margins for course in courses])
        waves, ring = model.waves, 20
        variance = waves.variance()[:, ring]
        values = {f"log mean at {10 * at + 5} km": margins[:, at, 0, 0].mean() for at in (5, 20, 40)}
        values |= {f"probit of rain at {10 * at + 5} km": margins[:, at, 1, 0].mean() for at in (5, 20, 40)}
        values["sd of the core's log mean between storms"] = margins[:, 5, 0, 0].std()
        values["asymmetry at 205 km"] = np.hypot(*margins[:, ring, 0, 1:].T).mean()
        values["EGPD power"], values["EGPD shape"] = model.tail.at(np.array(0.5))
        values["share of wetness"] = wetness_share(waves)
        values |= {f"correlation over {lag} h": variance @ waves.persistence**lag for lag in (1, 6)}
        values["correlation over 100 km round the centre"] = variance @ np.cos(waves.order * 100 / 205)
        amplitude = (waves.loadings[:, 0] - 1j * waves.loadings[:, 1])[waves.order == 3]
        values["twist of wave 3 over 50 km"] = np.angle(amplitude[:, ring + 5] @ amplitude[:, ring].conj())
        return values

    fitted, true = summary(model_of(fit)), summary(model_of(truth))
    return {name: (float(fitted[name]), float(true[name])) for name in true}


def cyclone_recovery() -> Iterator[Figure]:
    rain, tracks, truth = dtc.cyclones.generate(storms=200, hours=36, resolution=0.15, seed=11)
    for name, (fitted, true) in recovery(dtc.cyclones.fit(rain, tracks), truth, tracks).items():
        margin = 0.15 if name.startswith(("log mean", "probit", "twist", "EGPD power")) else 0.07
        yield Figure(name, f"{fitted:.3f}, true {true:.3f}", f"within {margin}", abs(fitted - true) < margin)
    scores = dtc.cyclones.validate(rain, tracks, folds=5, members=48)
    tenths = 10 * scores.rank_histogram.coarsen(rank=2).sum()
    heights, errors = tenths.mean("case"), tenths.std("case", ddof=1) / len(tenths) ** 0.5
    value = f"{heights.min():.2f} to {heights.max():.2f}, with standard errors up to {errors.max():.2f}"
    yield Figure(
        "Tenths of the held-out rank histogram", value, "within 10% of 1", bool((abs(heights - 1) < 0.1).all())
    )
