"""Any fields as lazy loadings on a fit's EOFs: regridded and, for a climate model, freed of its bias."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from scipy import linalg

from dtc.analogues.data.eofs import EofBasis, blocks_of, monthly_climate, monthly_sums
from dtc.cluster.tasks import compute, shared, summed, task, unnamed
from dtc.cluster.threads import serial_blas, serial_blas_for_task
from dtc.io.cf.calendars import day_numbers
from dtc.io.grids.field_lookup import Archive
from dtc.io.grids.fields import Field, common_days
from dtc.io.grids.regrid import Regridding, regridding
from dtc.messages import InputError
from dtc.numerics.typing import Floats, Ints

_RIDGE = 0.01  # a mode that a coarse model lacks is amplified tenfold at most
_SAMPLE_DAYS, _MOST_SDS_AWAY = 30, 20.0  # the tropics can warm by ten


@dataclass(frozen=True)
class Adjustment:
    """Cell by cell, values become shift + gain * values; then the loadings become offset + loadings @ mixing."""

    units: list[str]
    shifts: Sequence[Floats]  # (month, cell), for each field
    gains: Sequence[Floats]
    offset: Floats | None = None
    mixing: Floats | None = None


@dataclass(frozen=True)
class ArchiveFields:
    """An archive's counterparts of a fit's fields."""

    archive: Archive
    patterns: Sequence[EofBasis]
    fields: list[Field]
    regriddings: list[Regridding]
    time: xr.DataArray

    @classmethod
    def of(cls, archive: Archive, patterns: Sequence[EofBasis], fields: Sequence[Field]) -> "ArchiveFields":
        pairs = [
            regridding(field, *_places(pattern), archive.option)
            for field, pattern in zip(fields, patterns, strict=True)
        ]
        return cls(
            archive, patterns, [one for one, _ in pairs], [one for _, one in pairs], common_days(fields, archive.option)
        )

    @classmethod
    def find(cls, archive: Archive, patterns: Sequence[EofBasis], renames: Mapping[str, str]) -> "ArchiveFields":
        return cls.of(archive, patterns, [archive.counterpart(pattern.name, renames) for pattern in patterns])

    @property
    def runs(self) -> np.ndarray | None:
        """The labels of an ensemble's runs; None for one run."""
        steps = self.fields[0].steps
        return steps.run.values if steps.sizes["run"] > 1 else None

    def loadings(self, time: xr.DataArray, adjustment: Adjustment | None = None) -> da.Array:
        """(run, day, mode), with one chunk for each run."""
        parts = []
        for index, (field, pattern) in enumerate(zip(self.fields, self.patterns, strict=True)):
            daily = field.daily(day_numbers(time))
            months = da.from_array(time.dt.month.values, daily.chunks[1:2])
            change = None if adjustment is None else (adjustment.shifts[index], adjustment.gains[index])
            how = (self.regriddings[index], change, pattern)
            given = shared(
                how, tokenize(how[0].weights.data, how[0].weights.indices, change, pattern.eof, pattern.mean)
            )
            arguments = (daily, "rtc", months, "t", given, None)
            empty = np.empty((0, 0, 0), np.float32)
            part = da.blockwise(
                _project, "rtc", *arguments, adjust_chunks={"c": len(pattern.eof)}, align_arrays=False, meta=empty
            )
            parts.append(part.rechunk({1: -1}))
        loadings = da.concatenate(parts, 2).rechunk({2: -1})
        if adjustment is None or adjustment.mixing is None:
            return loadings
        return loadings.map_blocks(_mix, adjustment.offset, adjustment.mixing, meta=empty)

    def check(self, time: xr.DataArray, adjustment: Adjustment | None) -> Floats:
        """Refuse fields that are plainly not the fitted ones, by their units and first days. Gives those loadings."""
        expected = [pattern.unit for pattern in self.patterns] if adjustment is None else adjustment.units
        other = "the fit" if adjustment is None else "--historical"
        for field, unit in zip(self.fields, expected, strict=True):
            if unit and field.unit[0] and unit != field.unit[0]:
                raise InputError(
                    f"{self.archive.option}: {field.name} is in {field.unit[0]}, but in {unit} for {other}. "
                    "Convert it, or correct its `units`."
                )
        sample = self.loadings(time[:_SAMPLE_DAYS], adjustment and replace(adjustment, mixing=None))
        (loadings,) = compute([sample.to_delayed()[0, 0, 0]], "Checking fields")
        ends = np.cumsum([len(pattern.eof) for pattern in self.patterns])[:-1]
        for field, own in zip(self.fields, np.split(loadings[0], ends, axis=1), strict=True):
            known = own[np.isfinite(own).all(1)]
            if len(known) and (away := float(np.linalg.norm(known.mean(0)))) > _MOST_SDS_AWAY:
                raise InputError(
                    f"{self.archive.option}: {field.name} lies {away:,.0f} standard deviations from its values in "
                    f"{other}. Check its unit and level; for a climate model, add --historical."
                )
        return loadings[0]


def _places(pattern: EofBasis) -> tuple[Floats, Floats]:
    """A cell that is left out need not be reached, so it stands where one that is used does."""
    used = pattern.weight > 0
    return np.where(used, pattern.lon, pattern.lon[used][0]), np.where(used, pattern.lat, pattern.lat[used][0])


def _project(block: Floats, months: Ints, how: tuple[Regridding, tuple[Floats, Floats] | None, EofBasis]) -> Floats:
    regrid, change, pattern = how
    values = regrid(block[0])
    if change is not None:
        values = change[0][months - 1] + change[1][months - 1] * values
    with serial_blas_for_task():
        return pattern.loadings(values)[None]


def _mix(loadings: Floats, offset: Floats, mixing: Floats) -> Floats:
    with serial_blas_for_task():
        return (offset + loadings @ mixing).astype(np.float32)


def _regridded_sums(block: Floats, months: Ints, regrid: Regridding) -> Floats:
    return monthly_sums(regrid(block[0]), months)


def _moments(loadings: Floats) -> Floats:
    """Sums of products of the loadings and a constant, over complete days."""
    rows = loadings.reshape(-1, loadings.shape[-1]).astype(float)
    rows = np.column_stack([rows, np.ones(len(rows))])[np.isfinite(rows).all(1)]
    return rows.T @ rows


def _mean_and_covariance(moments: Floats) -> tuple[Floats, Floats]:
    mean = moments[-1, :-1] / moments[-1, -1]
    return mean, moments[:-1, :-1] / moments[-1, -1] - np.outer(mean, mean)


def _power(matrix: Floats, exponent: float) -> Floats:
    sizes, axes = linalg.eigh(matrix)
    return axes * np.maximum(sizes, 1e-15 * sizes[-1]) ** exponent @ axes.T


def fit_adjustment(historical: ArchiveFields, time: xr.DataArray, fitted: Floats) -> Adjustment:
    """What gives the historical run the reanalysis's monthly means and spreads, and its `fitted` loadings' covariance.

    All runs of an ensemble are pooled, so each keeps its own weather. The same adjustment, applied to a future run,
    keeps that run's change.
    """
    sums = []
    for field, regrid in zip(historical.fields, historical.regriddings, strict=True):
        given = unnamed(regrid)
        blocks = blocks_of(field.daily(day_numbers(time)), time.dt.month.values)
        sums.append(summed([task(_regridded_sums, *block, given) for block in blocks]))
    shifts, gains = [], []
    for field, pattern, found in zip(
        historical.fields, historical.patterns, compute(sums, "Historical run"), strict=True
    ):
        if not found[0].any() or not (sd := monthly_climate(found)[1])[:, pattern.weight > 0].any():
            raise InputError(f"--historical: {field.name} is missing or constant in the fit's season. Check the file.")
        gains.append(np.divide(pattern.month_sd, sd, out=np.ones_like(sd), where=sd > 0))
        shifts.append(pattern.month_mean - gains[-1] * monthly_climate(found)[0])
    by_cell = Adjustment([field.unit[0] for field in historical.fields], shifts, gains)

    runs = historical.loadings(time, by_cell).to_delayed().ravel()
    (moments,) = compute([summed([task(_moments, run) for run in runs])], "Historical run's loadings")
    if moments[-1, -1] < 2 * len(moments):
        raise InputError(
            f"--historical has only {moments[-1, -1]:.0f} whole days on the fit's cells. Give a longer run."
        )
    with serial_blas():
        (mean, own), (goal_mean, goal) = _mean_and_covariance(moments), _mean_and_covariance(_moments(fitted))
        # Of all linear maps that match the covariance, this moves the loadings least. Standardising them first would
        # let the faint modes' errors turn the leading ones, and so weaken the change.
        own = (own + _RIDGE * goal) / (1 + _RIDGE)
        root, inverse = _power(own, 0.5), _power(own, -0.5)
        mixing = inverse @ _power(root @ goal @ root, 0.5) @ inverse
        return replace(by_cell, offset=goal_mean - mean @ mixing, mixing=mixing)
