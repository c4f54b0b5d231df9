"""The simulation of Kleiber et al., section 2.2, written plainly in vectorised NumPy and SciPy.

It is the peer in the benchmark and the oracle in the tests. It takes the fit and the forests' trend from dtc, and like
dtc it works only on cells inside the taper.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.stats import gamma

from dtc.cyclones.data.hourly_tracks import HourlyTrack
from dtc.cyclones.model.paper_model import PaperModel, features
from dtc.numerics.cyclones import random_forest


def autoregressions(model: PaperModel, hours: int, members: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Yield each hour's (member, series) of variance 1: the harmonics' series, then the EOFs'."""
    phi = np.concatenate([model.waves.persistence, model.persistence])
    values = rng.standard_normal((members, len(phi)))
    for _ in range(hours):
        values = phi * values + np.sqrt(1 - phi**2) * rng.standard_normal(values.shape)
        yield values


def seen_from(lon0: float, lat0: float, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The great-circle distance in km, and the angle from east towards the nearer pole."""
    along, lat, lat0 = np.radians(lon - lon0), np.radians(lat), np.radians(lat0)
    haversine = np.sin((lat - lat0) / 2) ** 2 + np.cos(lat) * np.cos(lat0) * np.sin(along / 2) ** 2
    north = np.cos(lat0) * np.sin(lat) - np.sin(lat0) * np.cos(lat) * np.cos(along)
    return 2 * 6371.0 * np.arcsin(np.sqrt(haversine)), np.arctan2(np.sign(lat0) * north, np.cos(lat) * np.sin(along))


def latent_fields(
    model: PaperModel,
    track: HourlyTrack,
    hours: np.ndarray,
    lon: np.ndarray,
    lat: np.ndarray,
    series: Iterable[np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """Y (member, hour, cell), which is 0 beyond the taper, and the taper (hour, cell)."""
    grid, waves = model.settings.grid, model.waves
    trend, support = (
        random_forest.predict(model.forests, features(track, model.central_lon)),
        model.settings.support_km(track.rmax),
    )
    phases = np.arange(waves.order.max() + 1)[:, None] * grid.angles
    harmonics = np.stack([np.cos(phases), np.sin(phases)], 1).reshape(-1, grid.n_angles)
    of_order = [np.flatnonzero(waves.order == order) for order in range(len(phases))]
    loadings = [waves.loading[modes].reshape(len(modes), -1).astype(float) for modes in of_order]
    eofs = model.patterns.reshape(len(model.sd), -1).astype(float)
    fields, tapers = [], []
    for hour, values in zip(hours, series, strict=True):
        d = np.hstack([values[:, modes] @ loading for modes, loading in zip(of_order, loadings, strict=True)])
        residual = d.reshape(len(values), -1, grid.n_rings).transpose(0, 2, 1) @ harmonics
        polar = residual + ((trend[hour] + model.sd * values[:, len(waves.order) :]) @ eofs).reshape(residual.shape)

        radius, angle = seen_from(track.lon[hour], track.lat[hour], lon, lat)
        inside = radius < support[hour]
        ring = np.interp(radius[inside], grid.radii, np.arange(grid.n_rings))
        sector = angle[inside] % (2 * np.pi) / grid.angles[1]
        i, j = np.minimum(ring.astype(int), grid.n_rings - 2), sector.astype(int)
        out, on, j, k = ring - i, sector - j, j % grid.n_angles, (j + 1) % grid.n_angles
        field = np.zeros((len(values), len(lon)))
        field[:, inside] = (1 - out) * ((1 - on) * polar[:, i, j] + on * polar[:, i, k]) + out * (
            (1 - on) * polar[:, i + 1, j] + on * polar[:, i + 1, k]
        )
        fields.append(field)
        tapers.append(np.cos(np.pi / 2 * np.clip((radius / support[hour] - 0.75) / 0.25, 0, 1)) ** 2)
    return np.stack(fields, 1), np.array(tapers)


def anamorphosis(model: PaperModel, latent: np.ndarray, reference: np.ndarray | None = None) -> np.ndarray:
    """Equation 1, with F the distribution of the positive values of `reference`, or else of `latent` itself."""
    wet, rain = latent > 0, np.zeros(latent.shape)
    values = latent[wet]
    if reference is None:
        ranks, count = np.empty(len(values)), len(values)
        ranks[np.argsort(values)] = np.arange(1, count + 1)
    else:
        ranks, count = np.searchsorted(np.sort(reference), values, "right"), len(reference)
    rain[wet] = gamma.ppf(ranks / (count + 1), model.gamma_shape, scale=model.gamma_scale)
    return rain


def simulate(
    model: PaperModel,
    track: HourlyTrack,
    hours: np.ndarray,
    lon: np.ndarray,
    lat: np.ndarray,
    members: int,
    seed: int = 0,
) -> np.ndarray:
    """Rain (member, hour, cell), for consecutive hours of the track."""
    series = autoregressions(model, len(hours), members, np.random.default_rng(seed))
    latent, taper = latent_fields(model, track, hours, lon, lat, series)
    return anamorphosis(model, latent) * taper
