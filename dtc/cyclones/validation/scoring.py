"""Score an ensemble, and two baselines, against one storm that none of them has seen."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from dtc.cluster.seeds import stream
from dtc.cyclones.data.hourly_tracks import centres
from dtc.cyclones.data.observed_totals import Totals
from dtc.cyclones.data.polar_rain import CLIMATE_RING_KM, DEPTH_STEP_MM
from dtc.cyclones.data.storm_matching import NEAR_KM, ObservedStorm
from dtc.cyclones.model.interface import Model, storm_total
from dtc.cyclones.model.r_cliper import RCliper
from dtc.cyclones.settings import WET_MM
from dtc.numerics.cyclones.polar_grid import polar_coordinates
from dtc.numerics.sphere import cartesian_km
from dtc.numerics.typing import Floats, Ints
from dtc.verify.scores import brier, crps, random_ranks

RANK_BINS = 20
QUANTILES = np.linspace(0.02, 1.0, 50)
BANDS = (0.05, 0.5, 0.95)
_LEVELS = (np.arange(100) + 0.5) / 100  # of the climatologies
_TOTALS_RING_KM = 50.0
_LEAST_IN_RING = 20
_MAP_SIDE, _MEMBERS_SHOWN, _N_SITES = 64, 3, 5


class RingClimate(NamedTuple):
    """Other storms' rain at the same distance from the centre."""

    members: Floats  # (ring, level)
    chance: Floats

    @classmethod
    def of(cls, counts: Ints) -> "RingClimate":
        """From counts (ring, depth bin). A ring that no other storm shows is NaN."""
        under, total = np.cumsum(counts, axis=1), np.where(counts.any(1), counts.sum(1), np.nan)
        depths = [DEPTH_STEP_MM * np.searchsorted(row, _LEVELS * row[-1]) for row in under]
        return cls(np.array(depths) + 0 * total[:, None], 1 - under[:, round(WET_MM / DEPTH_STEP_MM) - 1] / total)


class _Field(NamedTuple):
    """One period, at the valid cells within 500 km."""

    period: int
    observed: Floats
    simulated: Floats  # (cell, member)
    cliper: Floats
    radius: Floats
    at_probes: Ints  # each probe's cell, or -1


def _fields(sighting: ObservedStorm, model: Model, probes: Floats, members: int, seed: int) -> Iterator[_Field]:
    course, length = sighting.course, sighting.series.hours
    ensemble, baseline = model.along(course), RCliper().along(course)
    axes, hours = course.axes_of(sighting.ends, length), course.hours_of(sighting.ends, length)
    for block in sighting.blocks(NEAR_KM):
        cells = cartesian_km(block.lon, block.lat)
        nearest = KDTree(cells, balanced_tree=False).query(probes, distance_upper_bound=0.75 * block.spacing_km)[1]
        for period, rain in enumerate(block.rain, block.periods.start):
            radius = polar_coordinates(cells, axes[period])[0]
            scored = np.flatnonzero(np.isfinite(rain) & (radius < NEAR_KM))
            if len(scored):
                request = cells[scored], hours[period], np.zeros(length, int)
                simulated = np.ascontiguousarray(ensemble.rain(*request, range(members), seed)[:, 0].T)
                position = np.full(len(cells) + 1, -1)
                position[scored] = np.arange(len(scored))
                cliper = baseline.rain(*request, range(1), seed)[0, 0]
                yield _Field(period, rain[scored], simulated, cliper, radius[scored], position[nearest])


def _rank_counts(ranks: Floats) -> Ints:
    return np.bincount((ranks * RANK_BINS).astype(int), minlength=RANK_BINS)


def _sites_on_track(sighting: ObservedStorm) -> tuple[Floats, Floats]:
    ends = sighting.nearest_periods()
    return centres(sighting.course.storm, ends[((np.arange(_N_SITES) + 0.5) * len(ends) / _N_SITES).astype(int)])


def score_rain(
    sighting: ObservedStorm,
    model: Model,
    climate: RingClimate,
    sites: tuple[Floats, Floats] | None,
    members: int,
    seed: int,
) -> xr.Dataset:
    """The scores, and what the paper's figures need. Maps and sites take the nearest cell of the grid."""
    sighting = sighting.settled()
    site_lon, site_lat = sites or _sites_on_track(sighting)
    map_lon, map_lat = (np.linspace(*limits, _MAP_SIDE) for limits in sighting.extent())
    on_map = cartesian_km(*np.meshgrid(map_lon, map_lat)).reshape(-1, 3)
    probes, n_periods = np.vstack([on_map, cartesian_km(site_lon, site_lat)]), len(sighting.ends)
    sums, ranks, n_cells = np.zeros((2, 3)), np.zeros(RANK_BINS), 0
    # Along the last axis of these three: the observation, and then the members.
    means, series = np.full((n_periods, members + 1), np.nan), np.full((n_periods, len(site_lon), members + 1), np.nan)
    total, snapshot = np.zeros((len(on_map), members + 1)), np.full((len(on_map), members + 1), np.nan)
    briers, seen, shown = np.full(n_periods, np.nan), np.zeros(len(on_map), bool), -n_periods
    for field in _fields(sighting, model, probes, members, seed):
        observed, ring = field.observed, (field.radius // CLIMATE_RING_KM).astype(int)
        own_brier = brier(field.simulated, observed, WET_MM)
        sums[0] += [
            crps(values, observed).sum() for values in (field.simulated, field.cliper[:, None], climate.members[ring])
        ]
        ring_brier = (climate.chance[ring] - (observed >= WET_MM)) ** 2
        sums[1] += own_brier.sum(), brier(field.cliper[:, None], observed, WET_MM).sum(), ring_brier.sum()
        both = np.column_stack([observed, field.simulated])
        traces_as_dry = np.where(both < WET_MM, 0, both)
        ranks += _rank_counts(
            random_ranks(traces_as_dry[:, 1:], traces_as_dry[:, 0], stream(seed, "ties", field.period))
        )
        n_cells += len(observed)
        means[field.period], briers[field.period] = both.mean(0), own_brier.mean()
        probed = np.where(field.at_probes[:, None] >= 0, both[field.at_probes], np.nan)
        series[field.period] = probed[len(on_map) :]
        total += np.nan_to_num(probed[: len(on_map)])
        seen |= field.at_probes[: len(on_map)] >= 0
        if abs(field.period - n_periods / 2) < abs(shown - n_periods / 2):
            shown, snapshot = field.period, probed[: len(on_map)]

    total[~seen] = np.nan
    quantiles = np.array([_quantiles(series[:, site]) for site in range(len(site_lon))])
    maps = np.column_stack([total[:, :2], np.quantile(total[:, 1:], BANDS[::2], axis=1).T])
    square, scores = (_MAP_SIDE, _MAP_SIDE, -1), sums / (n_cells or np.nan)
    centre_lon, centre_lat = centres(
        sighting.course.storm, sighting.ends - np.timedelta64(30 * sighting.series.hours, "m")
    )
    variables = {
        "crps": ("model", scores[0]),
        "brier": ("model", scores[1]),
        "rank_histogram": ("rank", ranks / (n_cells or np.nan)),
        "brier_by_step": ("step", briers),
        "domain_observed": ("step", means[:, 0]),
        "domain_simulated": (("step", "member"), means[:, 1:].astype(np.float32)),
        "site_observed": (("site", "quantile"), quantiles[..., 0]),
        "site_simulated": (("band", "site", "quantile"), np.quantile(quantiles[..., 1:], BANDS, axis=-1)),
        "site_lon": ("site", site_lon),
        "site_lat": ("site", site_lat),
        "total_map": (("y", "x", "view"), maps.reshape(square).astype(np.float32)),
        "snapshot": (("y", "x", "sample"), snapshot[:, np.arange(_MEMBERS_SHOWN + 1) % (members + 1)].reshape(square)),
        "snapshot_step": max(shown, 0),
        "map_lon": ("x", map_lon),
        "map_lat": ("y", map_lat),
        "centre_lon": ("step", centre_lon),
        "centre_lat": ("step", centre_lat),
        "elapsed": ("step", (sighting.ends - sighting.ends[0]) / np.timedelta64(1, "h"), {"long_name": "hours"}),
    }
    return xr.Dataset(variables, {"step": np.arange(n_periods)})


def _quantiles(series: Floats) -> Floats:
    """Over time, of (period, observation and members)."""
    series = series[np.isfinite(series[:, 0])]
    return (
        np.quantile(series, QUANTILES, axis=0)
        if len(series) > 1
        else np.full((len(QUANTILES), series.shape[1]), np.nan)
    )


def totals_rings(totals: Totals) -> Ints:
    return (totals.closest_km() // _TOTALS_RING_KM).astype(int)


def score_totals(totals: Totals, model: Model, others: tuple[Ints, Floats], members: int, seed: int) -> xr.Dataset:
    """`others` holds the other storms' rings and totals. A ring with few of them borrows the nearest that has more."""
    request = len(totals.course.ends), totals.points
    simulated = storm_total(model.along(totals.course), *request, range(members), seed).T
    cliper = storm_total(RCliper().along(totals.course), *request, range(1), seed).T
    counts, climate = np.bincount(others[0]), np.full((len(totals.lon), len(_LEVELS)), np.nan)
    if len(counts):
        rich = np.flatnonzero(counts >= min(_LEAST_IN_RING, counts.max()))
        by_ring = np.array([np.quantile(others[1][others[0] == ring], _LEVELS) for ring in rich])
        climate = by_ring[np.abs(totals_rings(totals)[:, None] - rich).argmin(1)]
    ensembles = simulated, cliper, climate
    bounds = [np.quantile(values, BANDS[::2], axis=1) for values in ensembles]
    ranks = random_ranks(simulated, totals.observed, stream(seed, "ties", totals.storm))
    variables = {
        "total_crps": ("model", [crps(values, totals.observed).mean() for values in ensembles]),
        "total_coverage": (
            "model",
            [np.mean((low <= totals.observed) & (totals.observed <= high)) for low, high in bounds],
        ),
        "total_mean": ("model", [values.mean() for values in ensembles]),
        "total_observed": totals.observed.mean(),
        "total_rank_histogram": ("rank", _rank_counts(ranks) / len(ranks)),
    }
    return xr.Dataset(variables)
