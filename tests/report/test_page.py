import base64
import io
import re
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest
import xarray as xr

import dtc
from dtc import DtcWarning, InputError, extremes
from dtc.report import page as pages

pytestmark = pytest.mark.filterwarnings("ignore:.*not converged")


def pictures(page):
    return [matplotlib.image.imread(io.BytesIO(base64.b64decode(png))) for png in re.findall(r'base64,([^"]+)"', page)]


def colour_share(picture):
    return (np.ptp(picture[..., :3], axis=2) > 0.1).mean()


def test_the_page_leads_with_the_answer_and_holds_its_figures(fit, grid):
    levels = extremes.predict(fit, grid, periods=100, draws=100).compute()
    page = dtc.report.render(fit, levels)
    assert (
        f"once in 100 years is {levels.return_level.min():.0f} to {levels.return_level.max():.0f} mm across the map"
        in page
    )
    assert "Generated data." in page
    assert "The chains converged" in page
    assert not re.search(r"""(src|href)=["'](?!data:|#)|<script|<link|url\(""", page)
    level_map, parameter_map, *others = pictures(page)
    assert min(colour_share(level_map), colour_share(parameter_map)) > 0.25
    assert len(others) >= 3
    assert min(map(colour_share, others)) > 0.003


def test_the_same_figures_from_python(fit, grid):
    levels = extremes.predict(fit, grid, periods=100, draws=100).compute()
    figures = dtc.report.figures(levels)
    assert [one.png for one in figures] == re.findall(r'base64,([^"]+)"', dtc.report.render(levels))
    assert figures[0].figure.axes[0].get_title() == "100-year level (mm)"
    assert figures[0].png in figures[0]._repr_html_()


def test_users_text_stays_text_and_warnings_are_shown(gauges, quick_fit):
    name = r"<script>alert(1)</script> $\oops$"
    renamed = gauges.isel(station=[0]).assign_coords(station=[name]).drop_vars(["lon", "lat"]).drop_attrs()
    fit = quick_fit(renamed, draws=20)
    page = dtc.report.render(fit, extremes.predict(fit))
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert page.index("has not converged") < page.index("<h2")
    assert "Generated data" not in page


def test_grids_with_holes_in_their_coordinates_or_one_row(fit, grid):
    lat, lon = (axis.values.copy() for axis in xr.broadcast(grid.lat, grid.lon))
    lat[0, 0] = np.nan
    holed = xr.Dataset(
        {"elev_m": (("y", "x"), grid.elev_m.values)}, {"lon": (("y", "x"), lon), "lat": (("y", "x"), lat)}
    )
    page = dtc.report.render(*(extremes.predict(fit, at, periods=10, draws=50) for at in (holed, grid.isel(lat=[3]))))
    assert re.findall(r'<h2 id="[^"]+">(.*)</h2>', page) == ["Return levels: result 1", "Return levels: result 2"]
    assert len(pictures(page)) == 4


def test_every_study_can_be_reported(gauges, fit, folder):
    quick = {"chains": 1, "draws": 30}
    results = {
        "Validation": extremes.validate(gauges, folds=2, **quick),
        "Comparison of fits": extremes.compare([fit], folds=0),
        "Sensitivity": extremes.sensitivity(gauges, thresholds=[30], other_priors=[], **quick),
        "Threshold": extremes.thresholds(gauges),
        "Station fits": extremes.stations(gauges),
    }
    for title, result in results.items():
        dtc.save(result, f"{title}.zarr")
    dtc.report.write(*(f"{title}.zarr" for title in results), out="page.html")
    assert re.findall(r'<h2 id="[^"]+">(.*)</h2>', (folder / "page.html").read_text()) == list(results)
    del results["Comparison of fits"]  # of one fit, there is nothing to say
    assert all('class="answer"' in dtc.report.render(result) for result in results.values())


def test_levels_of_another_fit_are_pointed_out(gauges, quick_fit):
    one, other = (quick_fit(gauges.isel(station=[0]), seed=seed, draws=20) for seed in (0, 1))
    with pytest.warns(DtcWarning, match="another fit"):
        dtc.report.render(one, extremes.predict(other))


def test_what_cannot_be_reported_or_replaced(fit, gauges, folder):
    with pytest.raises(InputError, match="holds gauges"):
        dtc.report.render(gauges)
    (folder / "mine.html").write_text("<html>")
    with pytest.raises(InputError, match="It will not be overwritten"):
        dtc.report.write(fit, out="mine.html", overwrite=True)


def test_the_page_names_only_kinds_that_a_module_makes():
    source = "".join(path.read_text(encoding="utf-8") for path in Path(dtc.__file__).parent.rglob("*.py"))
    made = set(re.findall(r'^KIND\b.* = "(\w+)"', source, re.MULTILINE))
    fits = [kind for kind, _ in pages._MADE_BY.values()]
    assert {*pages._WITH_STATIONS, *pages._MADE_BY, *fits} <= pages._SECTIONS.keys() <= made
