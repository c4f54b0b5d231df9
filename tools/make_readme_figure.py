"""Draw docs/colorado.png. Run from the checkout: python -m tools.make_readme_figure"""

import matplotlib
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

import dtc
from dtc.report.elements import DATA, INK, STYLE
from dtc.report.maps import map_row
from tests.reference import colorado

CITIES = {"Fort Collins": (-105.08, 40.59), "Denver": (-104.99, 39.74), "Pueblo": (-104.61, 38.25)}


def draw(fit: xr.DataTree, levels: xr.Dataset) -> Figure:
    day = levels.sel(duration=24)
    fields = {
        "100-year rain in 1 day (mm)": (day.return_level, "YlGnBu"),
        "in 3 days (mm)": (levels.return_level.sel(duration=72), "YlGnBu"),
        "in 10 days (mm)": (levels.return_level.sel(duration=240), "YlGnBu"),
        "1 day: 95% interval's width (mm)": (day.return_level_upper - day.return_level_lower, "magma_r"),
    }
    figure = map_row(fields, fit["constant_data"].to_dataset().to_dataframe(), levels.extrapolated > 0)
    halo = [withStroke(linewidth=2.2, foreground="white")]
    for name, place in CITIES.items():
        figure.axes[0].plot(*place, "s", ms=4.5, color=DATA, mec="white", mew=0.7)
        figure.axes[0].annotate(name, place, (4, -3), textcoords="offset points", size=8, color=INK, path_effects=halo)
    for ax in figure.axes[1:]:
        ax.tick_params(labelleft=False)
    return figure


if __name__ == "__main__":
    fit = dtc.extremes.fit(colorado.network(), space=colorado.CLIMATE, durations="1d,3d,10d")
    grid = xr.load_dataset(colorado.PAPER_NETWORK / "covariates.nc")
    levels = dtc.extremes.predict(fit, grid, periods=100).sel(period=100).compute()
    with matplotlib.rc_context(STYLE):
        draw(fit, levels).savefig("docs/colorado.png", dpi=100, bbox_inches="tight", metadata={"Software": None})
