"""The section for an analogue fit: its EOFs, its gauges, and whether it converged."""

import numpy as np
import xarray as xr

from dtc.analogues.fitting import StoredFit
from dtc.io.cf.calendars import describe_months
from dtc.messages import counted, listed
from dtc.numerics.sphere import central_longitude, longitude_near
from dtc.report.elements import INK, Block, Picture, Section, Table, panels, posterior_table
from dtc.report.maps import frame_map

_EOFS_SHOWN, _FIELDS_SHOWN = 3, 4


def fit_section(tree: xr.DataTree) -> Section:
    fit = StoredFit.open(tree)
    settings, (days, gauges) = fit.settings, fit.rain.shape
    summary = (
        f"The {settings.variant} variant with the {settings.prior} prior, fitted to {counted(gauges, 'gauge')} on "
        f"{counted(days, 'day')} of {describe_months(settings.season)}, from {listed(settings.variables or ())}."
    )
    posterior = tree["posterior"].to_dataset()
    if "convergence" in tree:
        caption = "The posterior. Typical values are geometric means over the classes of the rainy days."
        details: list[Block] = [posterior_table(tree, caption)]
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
    return Section("Analogue fit", [_eofs(fit), *details], summary)


def _eofs(fit: StoredFit) -> Picture:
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
        frame_map(ax)
        ax.plot(
            longitude_near(fit.rain.lon.values, centre),
            fit.rain.lat,
            "o",
            color="white",
            mec=INK,
            mew=0.5,
            ms=3.5 if fit.rain.shape[1] < 50 else 1.5,
        )
        ax.set_title(f"{pattern.name}, EOF {mode + 1}: {pattern.share[mode]:.0%}")
    return Picture.of(
        figure, "The leading EOFs, with their shares of variance. Purple and brown are opposite signs; dots are gauges."
    )
