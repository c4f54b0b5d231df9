"""Intake catalogs (version 1 YAML) of dtc's own drivers: `catalog:NAME?key=value`."""

import functools
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import xarray as xr

from dtc.io.provenance import inputs_of, stamp
from dtc.io.storage.locations import Location, PathLike, find_one, redacted
from dtc.messages import InputError, listed

PREFIX = "catalog:"
_DRIVERS = {
    "gauges": ("dtc_gauges", "dtc.io.drivers.GaugeSource", "dtc.io.archive_drivers.GhcnSource"),
    "grid": ("dtc_grid", "dtc.io.drivers.GridSource", "dtc.io.archive_drivers.CmipSource"),
    "tracks": ("dtc_tracks", "dtc.io.drivers.TrackSource"),
    "points": ("dtc_points", "dtc.io.drivers.PointSource"),
}
KINDS = tuple(_DRIVERS)


def is_entry(source: object) -> bool:
    return isinstance(source, str) and source.startswith(PREFIX)


@functools.cache
def _built_in() -> dict[str, Any]:
    package = Path(__file__).parents[1]
    folder = package / "catalogs" if (package / "catalogs").is_dir() else package.parent / "catalogs"
    return {name: one for path in sorted(folder.glob("*.yaml")) for name, one in _read(Location.of(path)).items()}


@contextmanager
def _intake_errors(where: str, remedy: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*getshell.*")
            yield
    except InputError:
        raise
    except Exception as error:  # Intake passes on whatever YAML, Jinja or a parameter's type raises
        raise InputError(f"{where}: {' '.join(str(error).split())[:300]}. {remedy}") from error


def entries(catalog_file: PathLike | None = None) -> dict[str, Any]:
    """Intake's entries by name: the built-in ones, and the user's, which take precedence."""
    return _built_in() | ({} if catalog_file is None else _read(find_one(catalog_file)))


def _read(location: Location) -> dict[str, Any]:
    from intake.catalog.local import YAMLFileCatalog

    with _intake_errors(location.name, "A catalog is YAML with `sources:`, each with `driver:` and `args:`."):
        return dict(YAMLFileCatalog(location.url, getshell=False).walk(depth=1))


def _entry(name: str, catalog_file: PathLike | None) -> Any:
    known = entries(catalog_file)
    if name not in known:
        raise InputError(f"The catalog has no '{name}', only {listed(known, 20)}. Add your own with --catalog FILE.")
    return known[name]


def describe(name: str, catalog_file: PathLike | None = None) -> dict[str, Any]:
    return _description(name, _entry(name.removeprefix(PREFIX), catalog_file))


def describe_all(catalog_file: PathLike | None = None) -> list[dict[str, Any]]:
    return [_description(name, entry) for name, entry in sorted(entries(catalog_file).items())]


def _description(name: str, entry: Any) -> dict[str, Any]:
    # Read off the entry: its own describe() would import whatever class the file names.
    kind = next((kind for kind, drivers in _DRIVERS.items() if entry._driver in drivers), "unsupported")
    return {
        "name": name,
        "kind": kind,
        "description": (entry._description or "").strip(),
        "parameters": [parameter.describe() for parameter in entry._user_parameters],
        "metadata": {key: value for key, value in entry._metadata.items() if key != "catalog_dir"},
    }


def open_entry(reference: PathLike, catalog_file: PathLike | None, *kinds: str, **reading: Any) -> xr.Dataset:
    """The entry's data, which must be of one of these kinds. `reading` replaces a gauge entry's own options."""
    source, kind = source_of(reference, catalog_file, kinds)
    return _stamped(source.to_dask(**reading) if kind == "gauges" else source.to_dask(), reference, kind)


def open_parts(reference: PathLike, catalog_file: PathLike | None) -> list[xr.Dataset]:
    """A grid entry's files, each lazy and not yet in Dask's chunks."""
    return [_stamped(part, reference, "grid") for part in source_of(reference, catalog_file, ["grid"])[0].parts()]


def _stamped(data: xr.Dataset, reference: PathLike, kind: str) -> xr.Dataset:
    return stamp(data, kind, inputs=[{"name": redacted(reference), "fingerprint": ""}, *inputs_of(data)])


def parse(reference: PathLike) -> tuple[str, dict[str, str]]:
    """The entry's name, and its parameters."""
    name, _, query = str(reference).removeprefix(PREFIX).partition("?")
    return name, {key: unquote(value) for key, _, value in (pair.partition("=") for pair in query.split("&") if pair)}


def reference_to(name: str, values: Mapping[str, str]) -> str:
    pairs = (f"{key}={value.replace('%', '%25').replace('&', '%26')}" for key, value in values.items())
    return f"{PREFIX}{name}?{'&'.join(pairs)}".removesuffix("?")


def source_of(reference: PathLike, catalog_file: PathLike | None, kinds: Sequence[str] = KINDS) -> tuple[Any, str]:
    """The entry's driver, with its parameters checked and applied, and its kind. No data are opened."""
    name, values = parse(reference)
    where, entry = redacted(reference), _entry(name, catalog_file)
    facts = _description(name, entry)
    if facts["kind"] not in kinds:
        drivers = " or ".join(_DRIVERS[kind][0] for kind in kinds)
        raise InputError(f"{where} has the driver {entry._driver}, but an entry with {drivers} is wanted here.")
    allowed = [parameter["name"] for parameter in facts["parameters"]]
    values = {f"{key}s" if key not in allowed and f"{key}s" in allowed else key: one for key, one in values.items()}
    if unknown := [key for key in values if key not in allowed]:
        raise InputError(f"{where} has no parameter {listed(unknown)}. It takes: {listed(allowed) or 'none'}.")
    with _intake_errors(where, f"See `dtc catalog show {name}`."):
        return entry(**values), facts["kind"]
