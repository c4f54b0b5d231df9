"""Track a storm in a weather model's winds and pressure, as in the paper's appendix."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.interpolate import make_smoothing_spline

from dtc.checks import within
from dtc.cluster.tasks import compute, task, unnamed
from dtc.cyclones.data.hourly_tracks import TRACK_READING, centres, read_storms
from dtc.cyclones.data.imputation import AMBIENT_HPA
from dtc.io.grids.frames import GridInput, open_frames
from dtc.io.grids.rain import HOUR
from dtc.io.grids.winds import WindFields
from dtc.io.provenance import public_call, stamp
from dtc.io.tracks.reader import KIND, Directory, TrackInput, select
from dtc.io.tracks.storm import Storm, as_dataset
from dtc.messages import InputError, counted, listed, note, warn
from dtc.numerics.cyclones.polar_grid import polar_coordinates
from dtc.numerics.cyclones.vorticity import vorticity
from dtc.numerics.sphere import EARTH_RADIUS_KM, axes_at, cartesian_km, distance_km, longitude_near
from dtc.numerics.typing import Floats

_SEARCH_DEGREES = 2.0
_WIND_REACH_KM = 400.0
_EYE_KM = 50.0
_OFF_GRID_KM = 100.0  # how far the best track may lie beyond the grid
_EDGE_CELLS = 3


class _Fix(NamedTuple):
    values: Floats  # lon, lat, wind, pressure and rmax
    at_edge: bool


@public_call(TRACK_READING, level=within(300, 1050), bandwidth=within(1, 200), smoothing=within(0, 48))
def track(
    fields: GridInput,
    tracks: TrackInput,
    *,
    storms: str | Sequence[str] | None = None,
    level: float = 850.0,
    bandwidth: float = 30.0,
    smoothing: float = 3.0,
    **reading: Any,
) -> xr.Dataset:
    """Track storms in a weather model's output, so that its rain can be fitted around its own centres.

    The centre is the maximum of cyclonic vorticity within two degrees of the best track.

    Parameters
    ----------
    fields : path, list of paths or xarray.Dataset
        The model's u and v wind at `level` or else at 10 m, and preferably its sea-level pressure; or wrfout files.
    tracks : path, list of paths, pandas.DataFrame or xarray.Dataset
        The best tracks: anything that `dtc.open_tracks` takes or returns.
    storms : str or sequence of str, optional
        The storms to track, by identifier or as "Ike 2008". The default is every storm that crosses the grid.
    level : float, default 850
        The pressure level of the wind in hPa, from 300 to 1,050, if the file has levels.
    bandwidth : float, default 30
        The distance in km over which the wind is smoothed, from 1 to 200.
    smoothing : float, default 3
        The time in hours over which the centre and the radius of maximum wind are smoothed, from 0 to 48.

    Returns
    -------
    xarray.Dataset
        Tracks over `storm` and `fix`, as `dtc.open_tracks` returns them. They also hold `pressure_deficit` (hPa),
        `motion_east` and `motion_north` (km/h), and `at_edge`, which is 1 where the centre is at the grid's edge.

    Examples
    --------
    >>> import numpy as np, pandas as pd, xarray as xr
    >>> time = pd.date_range("2010-08-01", periods=2, freq="6h")
    >>> grid = xr.Dataset(coords={"time": time, "lat": np.arange(20, 30, 0.25), "lon": np.arange(-95, -85, 0.25)})
    >>> _, y, x = xr.broadcast(grid.time, grid.lat - 25, grid.lon + 90)
    >>> spin = 60 * np.exp(-(x**2) - y**2)
    >>> winds = grid.assign(u10=(-spin * y).assign_attrs(units="m/s"), v10=(spin * x).assign_attrs(units="m/s"))
    >>> best = pd.DataFrame({"storm": "A", "time": time, "lon": -89.0, "lat": 24.5, "wind": 30.0})
    >>> dtc.cyclones.track(winds, best).lon.values.tolist()
    [[-90.0, -90.0]]
    """
    opened, inputs = open_frames(fields, reading.get("catalog_file"))
    known, track_inputs = read_storms(tracks, **reading)
    sources = [WindFields.of(frames, level) for frames in opened]
    if surface_only := [source.frames.name for source in sources if source.level_hpa is None]:
        note(f"{listed(surface_only, 3)}: no wind aloft, so the centre comes from the wind at 10 m.")
    if no_pressure := [source.frames.name for source in sources if source.pressure is None]:
        warn(f"{listed(no_pressure, 3)}: no pressure at sea level, so the track has none.")

    found = _frames_by_storm(sources, known, storms)
    in_graph = {id(source): unnamed(source) for source in sources}
    tasks = [
        task(_locate, in_graph[id(source)], position, *centres(storm, time), bandwidth)
        for storm, frames in found
        for time, (source, position) in sorted(frames.items())
    ]
    fixes, tracked, edges = iter(compute(tasks, "Finding centres")), [], []
    for storm, frames in found:
        own = [(time, fix) for time, fix in zip(sorted(frames), fixes, strict=False) if fix]
        if len(own) < len(frames):
            warn(f"{storm.id}: left out {counted(len(frames) - len(own), 'time')} with no wind near the best track.")
        if own:
            tracked.append(_smoothed(storm, own, smoothing))
            edges.append([fix.at_edge for _, fix in own])
            if any(edges[-1]):
                warn(
                    f"{storm.id}: at {sum(edges[-1])} of {counted(len(own), 'time')} the centre is at the grid's edge. "
                    "The eye may lie beyond it, so the centre, radius and pressure are doubtful; use a wider grid."
                )
    if not tracked:
        raise InputError(f"{listed(frames.name for frames in opened)}: the wind is missing all along the best track.")
    settings = {"storms": storms, "level": level, "bandwidth": bandwidth, "smoothing": smoothing}
    return stamp(_laid_out(tracked, edges), KIND, settings=settings, inputs=inputs + track_inputs)


def _frames_by_storm(
    sources: list[WindFields], known: list[Storm], wanted: str | Sequence[str] | None
) -> list[tuple[Storm, dict[np.datetime64, tuple[WindFields, int]]]]:
    chosen, directory = select(known, wanted), Directory(known)
    found: dict[str, tuple[Storm, dict[np.datetime64, tuple[WindFields, int]]]] = {}
    for source in sources:
        frames = source.frames
        for storm in [directory.find(frames.storm)] if frames.storm and not wanted else chosen:
            for position in np.flatnonzero((frames.times >= storm.time[0]) & (frames.times <= storm.time[-1])).tolist():
                time = frames.times[position]
                if frames.mesh(position).km_outside(*centres(storm, time)) <= _OFF_GRID_KM:
                    found.setdefault(storm.id, (storm, {}))[1].setdefault(time, (source, position))
    if not found:
        names = listed(source.frames.name for source in sources)
        raise InputError(f"No track crosses the grid of {names} at its times. Check --tracks and --storm.")
    return list(found.values())


def _locate(source: WindFields, position: int, best_lon: float, best_lat: float, bandwidth: float) -> _Fix | None:
    mesh = source.frames.mesh(position)
    window = mesh.window(np.array([best_lon]), np.array([best_lat]), 160 * _SEARCH_DEGREES + _WIND_REACH_KM)
    if window is None or min(mesh.cells(window)[0].shape) < 2:
        return None
    (lon, lat), winds = mesh.cells(window), source.read(position, window)
    radius, angle = polar_coordinates(cartesian_km(lon, lat), axes_at(np.array(best_lon), np.array(best_lat)))
    turning = vorticity(winds.u, winds.v, radius * np.cos(angle), radius * np.sin(angle), bandwidth, winds.along_grid)
    offset = np.maximum(np.abs(longitude_near(lon - best_lon)), np.abs(lat - best_lat))
    cyclonic = np.where(offset <= _SEARCH_DEGREES, np.copysign(1, best_lat) * turning, np.nan)
    if np.isnan(cyclonic).all():
        return None
    centre = np.unravel_index(np.nanargmax(cyclonic), lon.shape)
    apart = distance_km(lon, lat, lon[centre], lat[centre])

    def inside(values: Floats | None, km: float) -> Floats:
        return np.full(1, np.nan) if values is None else values[apart <= km]

    strongest = np.nanargmax(inside(np.hypot(winds.u, winds.v), _WIND_REACH_KM))
    rmax = max(inside(apart, _WIND_REACH_KM)[strongest], mesh.spacing_km / 2)
    wind = np.fmax.reduce(inside(winds.surface_speed, _WIND_REACH_KM))
    pressure = np.fmin.reduce(inside(winds.pressure, max(_EYE_KM, 1.5 * mesh.spacing_km)))
    to_edge = min(*centre, *(size - 1 - at for size, at in zip(lon.shape, centre, strict=True)))
    at_edge = to_edge <= _EDGE_CELLS and to_edge * mesh.spacing_km < _WIND_REACH_KM / 2
    return _Fix(np.array([lon[centre], lat[centre], wind, pressure, rmax]), bool(at_edge))


def _smoothed(storm: Storm, fixes: list[tuple[np.datetime64, _Fix]], smoothing: float) -> Storm:
    time, values = np.array([time for time, _ in fixes]), np.array([fix.values for _, fix in fixes])
    hours = (time - time[0]) / HOUR
    values[:, 0], values[:, 4] = np.unwrap(values[:, 0], period=360), np.log(values[:, 4])
    if smoothing and len(hours) >= 5:  # the least that a smoothing spline takes
        penalty = smoothing**4 / np.median(np.diff(hours))
        for column in (0, 1, 4):
            values[:, column] = make_smoothing_spline(hours, values[:, column], lam=penalty)(hours)
    values[:, 0], values[:, 4] = longitude_near(values[:, 0]), np.exp(values[:, 4])
    return replace(storm, time=time, values=values, wind_minutes=1)


def _laid_out(storms: list[Storm], edges: list[list[bool]]) -> xr.Dataset:
    tracks = as_dataset(storms)
    more = np.full((3, *tracks.lon.shape), np.nan)
    for row, storm in enumerate(storms):
        axes, n_fixes = axes_at(storm["lon"], storm["lat"]), len(storm.time)
        more[2, row, :n_fixes] = edges[row]
        if n_fixes > 1:
            steps = EARTH_RADIUS_KM * np.einsum("fij,fj->if", axes[1:, :2], np.diff(axes[:, 2], axis=0))
            more[:2, row, :n_fixes] = (steps / (np.diff(storm.time) / HOUR))[:, [0, *range(n_fixes - 1)]]
    dims = tracks.lon.dims
    return tracks.assign(
        pressure_deficit=(dims, AMBIENT_HPA - tracks.pressure.values, {"units": "hPa"}),
        motion_east=(dims, more[0], {"units": "km h-1"}),
        motion_north=(dims, more[1], {"units": "km h-1"}),
        at_edge=(dims, more[2], {"long_name": "1 where the centre lies at the edge of the grid"}),
    )
