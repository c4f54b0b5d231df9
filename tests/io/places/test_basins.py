import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dtc
from dtc.io.places.basins import open_basins


def ring(west, south, east, north):
    return [[west, south], [east, south], [east, north], [west, north], [west, south]]


def feature(*rings, **properties):
    return {"type": "Feature", "properties": properties, "geometry": {"type": "Polygon", "coordinates": list(rings)}}


def collection(*features):
    return {"type": "FeatureCollection", "features": list(features)}


def area(west, south, east, north):
    return 6371.0**2 * np.radians(east - west) * (np.sin(np.radians(north)) - np.sin(np.radians(south)))


@given(st.floats(-180, 179), st.floats(-70, 70), st.booleans())
def test_a_basin_with_a_hole_has_its_area_anywhere_and_the_cells_share_it_out(west, south, descending):
    outer, hole = (west, south, west + 3, south + 2), (west + 1, south + 0.5, west + 2, south + 1)
    rings = [[[(x + 180) % 360 - 180, y] for x, y in ring(*box)] for box in (outer, hole)]
    basins = open_basins(feature(*rings))
    assert basins.area_km2[0] == pytest.approx(area(*outer) - area(*hole))
    lat = np.arange(-80, 80.0, 0.7)[:: -1 if descending else 1]
    assert basins.overlaps(np.arange(0, 360, 0.75), lat).sum() == pytest.approx(basins.area_km2[0])


def test_cells_are_weighted_by_their_overlap():
    overlaps = open_basins(feature(ring(0, 60, 0.75, 61))).overlaps(np.array([0.0, 1.0]), np.array([60.0, 61.0]))
    expected = [area(0, 60, 0.5, 60.5), area(0, 60, 0.25, 60.5), area(0, 60.5, 0.5, 61), area(0, 60.5, 0.25, 61)]
    np.testing.assert_allclose(overlaps.toarray()[0], expected)


def test_every_basin_gets_a_name_of_its_own():
    box = ring(0, 0, 1, 1)
    basins = collection(
        feature(box, NAME="Ebro"), feature(box, name="Ebro"), feature(box, name=None, id=7), feature(box)
    )
    assert open_basins(basins).names == ["Ebro", "Ebro #2", "7", "basin #4"]


@pytest.mark.parametrize(
    ("document", "message"),
    [
        (feature(ring(500_000, 4_000_000, 600_000, 4_100_000)), "WGS 84"),
        ({"type": "Point", "coordinates": [0, 0]}, "no polygon"),
        ({"rivers": []}, "not valid GeoJSON"),
        (feature(ring(0, 0, 0, 1)), "encloses no area"),
    ],
)
def test_unusable_basins_are_refused(document, message):
    with pytest.raises(dtc.InputError, match=message):
        open_basins(document)
