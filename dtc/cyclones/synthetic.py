"""Made-up storms whose rain comes from a default model with known parameters."""

import numpy as np
import xarray as xr

from dtc.checks import number_within, whole_number
from dtc.cluster.seeds import stream
from dtc.cyclones import fitting
from dtc.cyclones.data.extrapolation import seen_ranges
from dtc.cyclones.data.hourly_tracks import HourlyTrack
from dtc.cyclones.data.imputation import AMBIENT_HPA, typical_deficit, typical_rmax
from dtc.cyclones.model import default_mean
from dtc.cyclones.model.default_dependence import waves_of
from dtc.cyclones.model.default_fit import describe
from dtc.cyclones.model.default_margins import Effects, Tail
from dtc.cyclones.model.default_model import DefaultModel
from dtc.cyclones.model.harmonics import Waves
from dtc.cyclones.settings import Settings
from dtc.io.provenance import GENERATED, stamp
from dtc.io.tables.points import LAT_ATTRS, LON_ATTRS
from dtc.io.tracks import reader as track_files
from dtc.io.tracks.storm import Storm, as_dataset
from dtc.numerics.cyclones.polar_grid import PolarGrid
from dtc.numerics.sphere import cartesian_km

_WEST, _EAST, _SOUTH, _NORTH = -102.0, -78.0, 16.0, 38.0
_REACH_KM = 950.0  # real rain is not tapered, so this fades only beyond a default fit's reach
_WETNESS_SHARE = 0.1
_RANGE_KM, _TWIST_KM = 110.0, 150.0


def generate(
    *, storms: int = 8, hours: int = 36, resolution: float = 0.2, seed: int = 0
) -> tuple[xr.Dataset, xr.Dataset, xr.DataTree]:
    """An archive of hourly rain round the Gulf of Mexico, its storms' tracks, and the true model as a fit."""
    storms, hours = whole_number("storms", storms, 1, 1000), whole_number("hours", hours, 1, 240)
    resolution, seed = number_within("resolution", resolution, 0.02, 2), whole_number("seed", seed, 0)
    courses, truth = [HourlyTrack.of(_storm(number, hours, seed)) for number in range(storms)], true_model()
    lon, lat = np.arange(_WEST, _EAST, resolution).round(6), np.arange(_SOUTH, _NORTH, resolution).round(6)
    points, each_hour = cartesian_km(*np.meshgrid(lon, lat)).reshape(-1, 3), np.arange(hours)
    # Far from any seed that a user would simulate with, or the archive would be one of the members.
    fields = [truth.along(course).rain(points, each_hour, each_hour, range(1), -1 - seed)[0] for course in courses]
    attrs = {"units": "mm", "standard_name": "lwe_thickness_of_precipitation_amount", "cell_methods": "time: sum"}
    rain = xr.Dataset(
        {"precip": (("time", "lat", "lon"), np.reshape(fields, (-1, len(lat), len(lon))), attrs)},
        {
            "time": np.concatenate([one.ends for one in courses]),
            "lat": ("lat", lat, LAT_ATTRS),
            "lon": ("lon", lon, LON_ATTRS),
        },
    )
    ranges = seen_ranges([(course, each_hour) for course in courses], with_longitude=False)
    fit = fitting.as_tree(truth.to_groups() | {"ranges": ranges}, describe(truth))
    asked = {"storms": storms, "hours": hours, "resolution": resolution}
    return (
        stamp(rain, "grid", settings=asked, seed=seed, inputs=[GENERATED]),
        stamp(
            as_dataset([one.storm for one in courses]), track_files.KIND, settings=asked, seed=seed, inputs=[GENERATED]
        ),
        stamp(fit, fitting.KIND, settings=truth.settings.as_dict(), seed=seed, inputs=[GENERATED]),
    )


def _storm(number: int, hours: int, seed: int) -> Storm:
    """A curving track through the middle of the grid, whose wind rises or falls."""
    rng, elapsed = stream(seed, "generated storm", number), np.unique([*range(0, hours, 6), hours])
    share = elapsed / hours - 0.5
    heading = rng.uniform(0.6, 3.0) - rng.uniform(0, 1) * share
    degrees = min(rng.uniform(0.06, 0.3), 9 / hours) * np.diff(elapsed, prepend=0)
    path = np.cumsum(degrees * np.exp(1j * heading))
    path += complex(rng.uniform(-92, -88), rng.uniform(24, 30)) - path.mean()
    wind = rng.uniform(18, 55) * np.exp(rng.normal(0, 0.3) * share)
    pressure = AMBIENT_HPA - typical_deficit(wind, path.imag) * rng.lognormal(0, 0.15)
    values = np.column_stack(
        [path.real, path.imag, wind, pressure, typical_rmax(wind, path.imag) * rng.lognormal(0, 0.3)]
    )
    time = np.datetime64("2001-06-01T00:00:00") + (14 * 24 * number + elapsed).astype("timedelta64[h]")
    return Storm(f"G{number + 1:02d}", time, values.round(2)).tidied("Generated")


def true_model() -> DefaultModel:
    settings, names = Settings(reach=_REACH_KM).resolved(), list(default_mean.PREDICTORS)
    log_mean = default_mean.prior()[0].reshape(len(names), -1)
    core = np.exp(-default_mean.KNOTS_KM / 250)
    # Not the prior's own values, which a fit would recover without looking.
    for name, effect in {
        "profile": 0.5 * core - 0.2,
        "wind": 0.3 * core,
        "ahead": 0.4,
        "equatorward_flank": 0.3,
    }.items():
        log_mean[names.index(name)] += effect
    probit = 0.7 * log_mean
    probit[0] += 0.2
    tail = Tail(np.array([-0.3, 0.2]), np.array([-0.4, -0.3]))
    return DefaultModel(settings, Effects(log_mean, probit), 1.0, tail, _spiral_waves(settings.grid))


def _spiral_waves(grid: PolarGrid) -> Waves:
    """A Matern field, twisted about the centre, whose small scales pass quickly."""
    inner, outer = grid.radii[:, None], grid.radii
    apart = np.abs(inner - outer * np.exp(1j * grid.angles)[:, None, None]) * np.sqrt(3) / _RANGE_KM
    variance, vectors = np.linalg.eigh(np.fft.rfft((1 + apart) * np.exp(-apart), axis=0).real[:33] / grid.n_angles)
    order, mode = np.nonzero(variance > 2e-4 * variance.max())
    size = np.sqrt(variance[order, mode] * np.where(order == 0, 1, 2) * (1 - _WETNESS_SHARE))
    amplitude = size[:, None] * vectors[order, :, mode] * np.exp(1j * order[:, None] * np.log1p(grid.radii / _TWIST_KM))
    persistence = np.exp(-1 / (8 * (variance[order, mode] / variance.max()) ** 0.25))
    return waves_of(amplitude, order, persistence, np.full(grid.n_rings, np.sqrt(_WETNESS_SHARE)))
