import base64
import io

import matplotlib.image
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dtc.report.elements import Picture
from dtc.report.maps import WETTER, map_row, position_in_words
from dtc.report.rain_maps import RainMap, rain_maps


def field_of(values):
    rows, columns = np.shape(values)
    return xr.DataArray(values, {"lat": np.linspace(36, 44, rows), "lon": np.linspace(-10, 4, columns)})


def bars(figure):
    return [ax.collections[0].colorbar for ax in figure.axes]


def test_a_map_is_whole_across_the_date_line_and_true_in_aspect():
    field = xr.DataArray(np.arange(8.0).reshape(2, 4), {"lat": [-61.0, -59.0], "lon": [-179.0, -177.0, 177.0, 179.0]})
    (ax,) = map_row({"x": (field, "viridis")}, pd.DataFrame({"lon": [-178.0], "lat": [-60.0]})).axes
    west, east = ax.get_xlim()
    assert east - west == pytest.approx(8)
    assert west < ax.collections[1].get_offsets()[0, 0] < east
    assert ax.get_aspect() == pytest.approx(2)


def test_fields_named_alike_share_a_scale_and_a_change_is_white_at_zero():
    field = field_of([[1.0, 2.0], [3.0, 4.0]])
    fields = {"low": (field, "YlGnBu"), "high": (10 * field, "YlGnBu"), "change": (field - 2, WETTER)}
    figure = map_row(fields, alike=["low", "high"])
    assert [(bar.vmin, bar.vmax) for bar in bars(figure)] == [(1, 40), (1, 40), (-2, 2)]


def test_one_wild_cell_does_not_wash_out_a_map_and_the_bar_says_so():
    tame = np.linspace(50, 100, 2500).reshape(50, 50)
    wild = np.where(tame == 100, 5000, tame)
    whole, cut = bars(map_row({"tame": (field_of(tame), "YlGnBu"), "wild": (field_of(wild), "YlGnBu")}))
    assert (whole.vmax, whole.extend) == (100, "neither")
    assert (cut.vmax, cut.extend) == (pytest.approx(100, abs=1), "both")


@pytest.mark.parametrize("value", [0.0, np.nan])
def test_a_dry_or_empty_map_has_no_negative_rain(value):
    assert bars(map_row({"x": (field_of(np.full((2, 2), value)), "YlGnBu")}))[0].vmin == 0


def test_coasts_and_hatching_show_on_the_darkest_colour():
    values = np.ones((10, 10))
    values[0, 0] = 0
    brightest = []
    for field, hatched in (
        (field_of(values).assign_coords(lon=np.linspace(-44, -30, 10)), False),  # open sea
        (field_of(values).assign_coords(lon=np.linspace(-44, -30, 10)), True),
        (field_of(values), False),
    ):
        figure = map_row({"x": (field, "Greys")}, hatched=xr.full_like(field, hatched))
        picture = matplotlib.image.imread(io.BytesIO(base64.b64decode(Picture.of(figure, "").png)))
        rows, columns = picture.shape[:2]
        brightest.append(picture[rows // 5 : rows * 3 // 5, columns // 4 : columns * 3 // 4, 0].max())
    assert brightest[0] < 0.05
    assert min(brightest[1:]) > 0.35


def test_every_uneven_step_of_a_rain_scale_is_labelled():
    rain = field_of(np.linspace(0, 900, 100).reshape(10, 10))
    bar = rain_maps([RainMap("x", rain, (np.zeros(2), np.full(2, 40.0)))], 1).axes[-1]
    assert bar.get_yticks().tolist() == [10, 20, 35, 50, 75, 100, 150, 200, 300, 500, 750, 1000]
    assert bar.get_ylabel() == "mm (white: under 10)"


def test_a_position_names_its_hemispheres():
    assert position_in_words(xr.Dataset(coords={"lon": 266.0, "lat": -28.204})) == "28.2°S 94°W"
