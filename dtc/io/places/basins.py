"""Basins from GeoJSON, and the area that each shares with the cells of a grid."""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, cast

import numpy as np
import shapely
from scipy import sparse

from dtc.io.storage.locations import PathLike, find
from dtc.messages import InputError, counted, listed, note, warn
from dtc.numerics.sphere import EARTH_RADIUS_KM, central_longitude, longitude_near
from dtc.numerics.typing import Floats

BasinInput: TypeAlias = Mapping[str, Any] | PathLike | Sequence[Mapping[str, Any] | PathLike]
_NAME_KEYS = ("name", "basin", "basin_name", "catchment", "station")
_POLYGONS = ("Polygon", "MultiPolygon")


@dataclass(frozen=True)
class Basins:
    names: list[str]
    shapes: list[Any]  # in degrees, with longitudes that do not jump
    inputs: list[dict[str, str]]

    @property
    def area_km2(self) -> Floats:
        return shapely.area(_equal_area(self.shapes))

    @property
    def bounds(self) -> Floats:
        """The box around all the basins: west, south, east and north."""
        return shapely.total_bounds(self.shapes)

    def overlaps(self, lon: Floats, lat: Floats) -> sparse.csr_array:
        """Return the km2 shared by each (basin, cell) of the grid with these centres. Cells are numbered row by row."""
        west, _, east, _ = self.bounds
        lon = np.unwrap(np.asarray(lon, float), period=360)
        lon_edges, lat_edges = _edges(lon), np.clip(_edges(np.asarray(lat, float)), -90, 90)
        lon_edges += (longitude_near(lon, (west + east) / 2) - lon)[:, None]
        found = []
        for index, (shape, flat) in enumerate(zip(self.shapes, _equal_area(self.shapes), strict=True)):
            left, bottom, right, top = shape.bounds
            columns = np.flatnonzero((lon_edges[:, 1] > left) & (lon_edges[:, 0] < right))
            rows = np.flatnonzero((lat_edges[:, 1] > bottom) & (lat_edges[:, 0] < top))
            rows, columns = (axis.ravel() for axis in np.meshgrid(rows, columns, indexing="ij"))
            corners = [
                _projected(np.column_stack([lon_edges[columns, side], lat_edges[rows, side]])) for side in (0, 1)
            ]
            cells = shapely.box(*corners[0].T, *corners[1].T)
            shapely.prepare(flat)
            areas = shapely.area(cells) * shapely.intersects(flat, cells)
            cut = (areas > 0) & ~shapely.contains(flat, cells)
            areas[cut] = shapely.area(shapely.intersection(cells[cut], flat))
            found.append((areas, np.full(len(areas), index), rows * len(lon) + columns))
        areas, basins, numbers = map(np.concatenate, zip(*found, strict=True))
        matrix = sparse.csr_array((areas, (basins, numbers)), (len(self.names), len(lon) * len(lat)))
        matrix.eliminate_zeros()
        return matrix


def _edges(centres: Floats) -> Floats:
    """Return the lower and the upper edge of each cell."""
    ends = np.concatenate([[2 * centres[0] - centres[1]], centres, [2 * centres[-1] - centres[-2]]])
    middles = (ends[1:] + ends[:-1]) / 2
    return np.sort(np.column_stack([middles[:-1], middles[1:]]), axis=1)


def _projected(degrees: Floats) -> Floats:
    return EARTH_RADIUS_KM * np.column_stack([np.radians(degrees[:, 0]), np.sin(np.radians(degrees[:, 1]))])


def _equal_area(shapes: list[Any]) -> Any:
    return shapely.transform(shapely.segmentize(shapes, 0.05), _projected)


def open_basins(source: BasinInput) -> Basins:
    """Read basins from GeoJSON files or objects. They may overlap, as a river's basin does its tributaries'."""
    documents: list[tuple[str, Any]] = []
    inputs = []
    is_single = isinstance(source, Mapping | str | os.PathLike) or hasattr(source, "__geo_interface__")
    for one in cast(Sequence[Any], [source] if is_single else source):
        if not isinstance(one, str | os.PathLike):
            documents.append(("The basins", getattr(one, "__geo_interface__", one)))
            continue
        for location in find(one):
            try:
                documents.append((location.name, json.loads(location.read_bytes())))
            except InputError:
                raise
            except ValueError as error:
                raise InputError(
                    f"{location.name} is not GeoJSON ({error}). Export the basins as GeoJSON, in WGS 84."
                ) from error
            inputs.append(location.describe())
    features = [feature for where, document in documents for feature in _features(document, where)]
    if not features:
        raise InputError("No basin was given.")
    centre = central_longitude(np.array([shapely.get_coordinates(shape)[0, 0] for _, shape in features]))
    shapes = [
        shapely.transform(shape, lambda xy: np.column_stack([longitude_near(xy[:, 0], centre), xy[:, 1]]))
        for _, shape in features
    ]
    names = _distinct([name for name, _ in features])
    if broken := [name for name, shape in zip(names, shapes, strict=True) if not shape.is_valid]:
        note(f"Repaired the outline of {listed(broken)}.")
    shapes = [
        shape if shape.is_valid else shapely.make_valid(shape, method="structure", keep_collapsed=False)
        for shape in shapes
    ]
    if flat := [name for name, shape in zip(names, shapes, strict=True) if not shape.area > 0]:
        raise InputError(f"The basin {listed(flat)} encloses no area. Correct or remove it.")
    return Basins(names, shapes, inputs)


def _features(document: Any, where: str) -> list[tuple[str, Any]]:
    try:
        features = document["features"] if document["type"] == "FeatureCollection" else [document]
        geometries = [feature["geometry"] if feature["type"] == "Feature" else feature for feature in features]
        kept = [
            (_name(feature), shapely.force_2d(shapely.geometry.shape(geometry)))
            for feature, geometry in zip(features, geometries, strict=True)
            if geometry and geometry["type"] in _POLYGONS and len(geometry["coordinates"])
        ]
    except (KeyError, TypeError, ValueError, IndexError, AttributeError, shapely.errors.ShapelyError) as error:
        raise InputError(f"{where} is not valid GeoJSON ({error!r}). Export the basins again, as polygons.") from error
    if not kept:
        raise InputError(f"{where} holds no polygon. Give the basins' outlines, not their rivers or outlets.")
    if others := len(features) - len(kept):
        warn(f"{where}: left out {counted(others, 'feature')} with no polygon.")
    corners = shapely.get_coordinates([shape for _, shape in kept])
    if not (np.abs(corners) <= (360, 90)).all():
        raise InputError(f"{where} is not in degrees of longitude and latitude. Export it in WGS 84 (EPSG:4326).")
    return kept


def _name(feature: Mapping[str, Any]) -> str:
    properties = feature.get("properties") or {}
    known = {"id": feature.get("id")} | {str(key).lower(): value for key, value in properties.items()}
    names, identifiers = [key for key in known if "name" in key], [key for key in known if key.endswith("_id")]
    keys = [*_NAME_KEYS, *names, "id", *identifiers]
    texts = (" ".join(str(known[key]).replace("\0", " ").split()) for key in keys if known.get(key) is not None)
    return next(filter(None, texts), "")


def _distinct(names: list[str]) -> list[str]:
    """Make the names unique, by adding its position in the input to any that is empty or repeated."""
    first = {name: place for place, name in reversed(list(enumerate(names, 1)))}
    out = [
        name if name and first[name] == place else f"{name or 'basin'} #{place}" for place, name in enumerate(names, 1)
    ]
    if changed := [new for new, old in zip(out, names, strict=True) if new != old]:
        note(f"To tell them apart, basins with no name or a repeated one are called {listed(changed)}.")
    return out
