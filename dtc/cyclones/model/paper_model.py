"""The fitted paper's variant, which simulates rain and can be stored."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from scipy.special import gammaincinv

from dtc.cyclones.data.hourly_tracks import HourlyTrack
from dtc.cyclones.model.harmonics import Waves, polar_coords
from dtc.cyclones.model.interface import LatentEnsemble
from dtc.cyclones.settings import Settings
from dtc.io.results.groups import from_group
from dtc.numerics.cyclones import random_forest
from dtc.numerics.cyclones.ar1 import HOURS_PER_DAY
from dtc.numerics.cyclones.polar_grid import points_at
from dtc.numerics.cyclones.rain_fields import Amounts, Latent
from dtc.numerics.sphere import longitude_near
from dtc.numerics.typing import Floats, Ints

PREDICTORS = ("rmax", "deficit", "motion_east", "motion_poleward", "lon", "lat", "coast")
PILOT_MEMBERS, PILOT_HOURS, PILOT_SPACING_KM = 32, 24, 50.0
_TABLE_POINTS = 8192
_UNBOUNDED = 1e6
_IDENTITY = Amounts(np.array([[0, _UNBOUNDED]], np.float32), np.zeros(1, np.float32), 1 / _UNBOUNDED, 0.0, _UNBOUNDED)


def features(track: HourlyTrack, central_lon: float) -> Floats:
    """Return the random forests' predictors, as (hour, predictor)."""
    place = longitude_near(track.lon, central_lon), track.poleward * track.lat
    return np.column_stack([track.rmax, track.deficit, *track.motion.T, *place, track.coast])


def _no_margins(n_hours: int) -> Floats:
    return np.zeros((n_hours, 0, 2, 3))


@dataclass(frozen=True)
class PaperModel:
    settings: Settings
    patterns: Floats  # (eof, ring, angle)
    sd: Floats  # of each coefficient about its forest's trend
    persistence: Floats
    forests: random_forest.Forest
    central_lon: float
    waves: Waves
    gamma_shape: float
    gamma_scale: float

    @cached_property
    def latent(self) -> Latent:
        plain_bilinear = np.ones((self.settings.grid.n_rings, 4))
        return self.waves.latent(self.settings.grid, plain_bilinear, self.patterns, self.sd, self.persistence)

    def along(self, track: HourlyTrack, hours: Ints | None = None) -> LatentEnsemble:
        n_hours, predictors = len(track.ends), features(track, self.central_lon)
        sampled = ((np.arange(PILOT_HOURS) + 0.5) * n_hours / PILOT_HOURS).astype(int)
        needed = np.arange(n_hours) if hours is None else np.union1d(hours, sampled)
        trend = np.full((n_hours, len(self.sd)), np.nan)
        trend[needed] = random_forest.predict(self.forests, predictors[needed])
        support = self.settings.support_km(track.rmax)
        amounts = self._anamorphosis(self.pilot(trend[sampled], support[sampled]))
        return LatentEnsemble(track.storm.id, self.latent, amounts, track.axes, support, trend, _no_margins(n_hours))

    def pilot(self, trend: Floats, support_km: Floats) -> Floats:
        """Return the positive latent values inside the taper, from a fixed pilot ensemble on a fixed grid."""
        reach, n_hours = self.settings.grid.reach_km, HOURS_PER_DAY * len(trend)
        east, north = np.meshgrid(*[np.arange(PILOT_SPACING_KM / 2 - reach, reach, PILOT_SPACING_KM)] * 2)
        radius, angle = np.hypot(east, north).ravel(), np.arctan2(north, east).ravel()
        near, slots = radius < support_km.max(), np.arange(len(trend))
        # The hours are drawn a day apart: only their own distributions matter, and that is one step each.
        still, untapered = np.tile(np.eye(3), (n_hours, 1, 1)), np.full(n_hours, _UNBOUNDED)
        ensemble = LatentEnsemble(
            "pilot", self.latent, _IDENTITY, still, untapered, trend.repeat(HOURS_PER_DAY, 0), _no_margins(n_hours)
        )
        points = points_at(radius[near], angle[near], np.eye(3))
        values = ensemble.rain(points, HOURS_PER_DAY * slots, slots, range(PILOT_MEMBERS), self.settings.seed)
        return values[(values > 0) & (radius[near] < support_km[:, None])]

    def _anamorphosis(self, pilot: Floats) -> Amounts:
        """Tabulate the quantile mapping from the pilot's distribution, kept below 1, to the gamma."""
        per_unit = (_TABLE_POINTS - 1) / float(pilot.max(initial=1e-6))
        under = np.cumsum(np.bincount(np.ceil(pilot * per_unit).astype(np.int32), minlength=_TABLE_POINTS + 1))
        table = self.gamma_scale * gammaincinv(self.gamma_shape, under[:_TABLE_POINTS] / (len(pilot) + 1))
        return _IDENTITY._replace(table=table[None].astype(np.float32), points_per_unit=per_unit)

    def to_groups(self) -> dict[str, xr.Dataset]:
        grid = self.settings.grid
        eofs = {
            "pattern": (("eof", "radius", "angle"), self.patterns),
            "sd": ("eof", self.sd),
            "persistence": ("eof", self.persistence),
        }
        trees = {
            name: (("eof", "tree") if name == "root" else "node", part) for name, part in self.forests._asdict().items()
        }
        return {
            "eofs": xr.Dataset(eofs, polar_coords(grid) | {"eof": np.arange(len(self.sd)) + 1}),
            "forests": xr.Dataset(trees | {"central_lon": self.central_lon}),
            "waves": self.waves.to_dataset(grid),
            "margins": xr.Dataset({"gamma_shape": self.gamma_shape, "gamma_scale": self.gamma_scale}),
        }

    @classmethod
    def from_fit(cls, fit: xr.DataTree, settings: Settings) -> "PaperModel":
        eofs, trees, margins = (fit[name].to_dataset() for name in ("eofs", "forests", "margins"))
        return cls(
            settings=settings,
            patterns=eofs.pattern.values,
            sd=eofs.sd.values,
            persistence=eofs.persistence.values,
            forests=random_forest.Forest(*(trees[name].values for name in random_forest.Forest._fields)),
            central_lon=float(trees.central_lon),
            waves=from_group(Waves, fit["waves"]),
            gamma_shape=float(margins.gamma_shape),
            gamma_scale=float(margins.gamma_scale),
        )
