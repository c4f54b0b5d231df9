"""The section for an analogue fit: its EOFs, its gauges, and whether it converged."""

import numpy as np
import xarray as xr

from dtc.analogues.fitting import Stored
from dtc.io.calendars import describe_months
from dtc.messages import counted, listed
from dtc.numerics.sphere import central_longitude, longitude_near
from dtc.report.blocks import Block, Picture, Section, Table, panels
from dtc.report.maps import draw_coast, label_degrees

_EOFS_SHOWN, _FIELDS_SHOWN = 3, 4


def fit_section(tree: xr.DataTree) -> Section:
    fit = Stored.open(tree)
    settings, (days, gauges) = fit.settings, fit.rain.shape
    summary = (
        f"The {settings.variant} variant with the {settings.prior} prior, fitted to {counted(gauges, 'gauge')} on "
        f"{counted(days, 'day')} of {describe_months(settings.season)}, from {listed(settings.variables or ())}."
    )
    posterior = tree["posterior"].to_dataset()
    if "convergence" in tree:
        table = tree["convergence"].to_dataset().to_dataframe()
        draws = posterior[table.index.tolist()]
        table.insert(0, "sd", draws.std().to_pandas())
        table.insert(0, "mean", draws.mean().to_pandas())
        caption = "The posterior. Typical values are geometric means over the classes of the rainy days."
        details: list[Block] = [Table.of(table.astype(float).round({"ess_bulk": 0, "ess_tail": 0}), caption)]
    else:
        dependence = tree["dependence"].to_dataset()
        ranges = listed(f"{own:,.0f}" for own in np.sort(dependence["matern"].values[:, 0]))
        details = [
            f"What the circulation leaves unexplained has {dependence.attrs['dof']:g} degrees of freedom, a "
            f"correlation of {dependence.attrs['persistence']:.2f} from day to day, and ranges of {ranges} km.",
            Table.of(
                posterior.mean(("chain", "draw")).astype(float).round(3).to_dataframe(),
                "Each gauge's posterior means.",
                True,
            ),
        ]
    return Section("Analogue fit", [summary, _eofs(fit), *details], summary)


def _eofs(fit: Stored) -> Picture:
    patterns = fit.patterns[:_FIELDS_SHOWN]
    figure, axes = panels(len(patterns) * _EOFS_SHOWN, _EOFS_SHOWN, 3.2, 2.6)
    for index, ax in enumerate(axes):
        pattern, mode = patterns[index // _EOFS_SHOWN], index % _EOFS_SHOWN
        if mode >= len(pattern.eof):
            ax.remove()
            continue
        centre = central_longitude(pattern.lon)
        values = np.where(pattern.weight > 0, pattern.eof[mode] / np.maximum(pattern.weight, 1e-9), np.nan)
        lon, lat, values = (
            one.reshape(pattern.rows, -1) for one in (longitude_near(pattern.lon, centre), pattern.lat, values)
        )
        order, size = np.argsort(lon[0], kind="stable"), float(np.nanmax(np.abs(values)))
        if min(values.shape) > 1 and np.isfinite(lon + lat).all():
            ax.pcolormesh(
                lon[:, order], lat[:, order], values[:, order], cmap="PuOr", vmin=-size, vmax=size, rasterized=True
            )
        else:
            ax.scatter(lon, lat, c=values, cmap="PuOr", vmin=-size, vmax=size)
        draw_coast(ax)
        ax.plot(
            longitude_near(fit.rain.lon.values, centre),
            fit.rain.lat,
            ".",
            color="#009e73",
            ms=4 if fit.rain.shape[1] < 50 else 1,
        )
        ax.set(
            title=f"{pattern.name}, EOF {mode + 1}: {pattern.share[mode]:.0%}",
            aspect=1 / max(np.cos(np.radians(np.nanmean(lat))), 0.1),
        )
        label_degrees(ax)
    return Picture.of(
        figure, "The leading EOFs, with their shares of variance. Purple and brown are opposite signs; dots are gauges."
    )
