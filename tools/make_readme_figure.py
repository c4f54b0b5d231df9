"""Draw docs/colorado.png. Run from the checkout: python -m tools.make_readme_figure"""

import matplotlib
import xarray as xr

import dtc
from benchmarks import colorado
from dtc.report.blocks import STYLE
from dtc.report.maps import map_row

fit = dtc.extremes.fit(colorado.network(), space=colorado.CLIMATE, durations="1d,2d,3d,5d,10d")
grid = xr.load_dataset(colorado.PAPER_NETWORK / "covariates.nc")
levels = dtc.extremes.predict(fit, grid, periods=100).sel(period=100).compute()
day = levels.sel(duration=24)
fields = {
    "1 day (mm)": (day.return_level, "YlGnBu"),
    "Its 95% interval's width (mm)": (day.return_level_upper - day.return_level_lower, "magma_r"),
    "3 days (mm)": (levels.return_level.sel(duration=72), "YlGnBu"),
    "10 days (mm)": (levels.return_level.sel(duration=240), "YlGnBu"),
}
with matplotlib.rc_context(STYLE):
    figure = map_row(fields, fit["constant_data"].to_dataset().to_dataframe(), levels.extrapolated > 0)
    figure.savefig("docs/colorado.png", dpi=100, bbox_inches="tight", metadata={"Software": None})
