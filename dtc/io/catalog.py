"""Open `catalog:NAME?key=value` through Intake catalogs (version 1 YAML) that use dtc's drivers."""

import functools
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import xarray as xr
import yaml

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
_PARAMETER_KEYS = ("description", "type", "default", "min", "max", "allowed")


class Entry(NamedTuple):
    """A source in a catalog. Intake makes its driver, and all else is read from the YAML."""

    make: Callable[..., Any]
    declared: dict[str, Any]


def is_entry(source: object) -> bool:
    return isinstance(source, str) and source.startswith(PREFIX)


@functools.cache
def _built_in() -> dict[str, Entry]:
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


def entries(catalog_file: PathLike | None = None) -> dict[str, Entry]:
    """Return the entries by name: the built-in ones and the user's, which take precedence."""
    return _built_in() | ({} if catalog_file is None else _read(find_one(catalog_file)))


def _read(location: Location) -> dict[str, Entry]:
    from intake.catalog.local import YAMLFileCatalog

    with _intake_errors(location.name, "A catalog is YAML with `sources:`, each with `driver:` and `args:`."):
        makers = YAMLFileCatalog(location.url, getshell=False).walk(depth=1)
        sources = yaml.safe_load(location.read_bytes().replace(b"!template ", b""))["sources"]  # Intake drops that tag
        serialised = {one["kwargs"]["name"]: one["kwargs"] for one in sources.values() if "cls" in one}
        return {name: Entry(make, (sources | serialised)[name]) for name, make in makers.items()}


def _entry(name: str, catalog_file: PathLike | None) -> Entry:
    known = entries(catalog_file)
    if name not in known:
        raise InputError(f"The catalog has no '{name}', only {listed(known, 20)}. Add your own with --catalog.")
    return known[name]


def describe(name: str, catalog_file: PathLike | None = None) -> dict[str, Any]:
    return _description(name, _entry(name.removeprefix(PREFIX), catalog_file))


def describe_all(catalog_file: PathLike | None = None) -> list[dict[str, Any]]:
    return [_description(name, entry) for name, entry in sorted(entries(catalog_file).items())]


def _description(name: str, entry: Entry) -> dict[str, Any]:
    from intake.catalog.local import UserParameter

    declared = entry.declared
    return {
        "name": name,
        "kind": next((kind for kind, drivers in _DRIVERS.items() if declared["driver"] in drivers), "unsupported"),
        "description": (declared.get("description") or "").strip(),
        "parameters": [
            UserParameter(parameter, **{key: facts.get(key) for key in _PARAMETER_KEYS}).describe()
            for parameter, facts in (declared.get("parameters") or {}).items()
        ],
        "metadata": {key: value for key, value in (declared.get("metadata") or {}).items() if key != "catalog_dir"},
    }


def open_entry(reference: PathLike, catalog_file: PathLike | None, *kinds: str, **reading: Any) -> xr.Dataset:
    """Open an entry, which must be of one of these kinds. `reading` overrides a gauge entry's own options."""
    source, kind = source_of(reference, catalog_file, kinds)
    return _stamped(source.to_dask(**reading) if kind == "gauges" else source.to_dask(), reference, kind)


def open_parts(reference: PathLike, catalog_file: PathLike | None) -> list[xr.Dataset]:
    """Open each file of a grid entry lazily, without Dask chunks."""
    return [_stamped(part, reference, "grid") for part in source_of(reference, catalog_file, ["grid"])[0].parts()]


def _stamped(data: xr.Dataset, reference: PathLike, kind: str) -> xr.Dataset:
    return stamp(data, kind, inputs=[{"name": redacted(reference), "fingerprint": ""}, *inputs_of(data)])


def parse(reference: PathLike) -> tuple[str, dict[str, str]]:
    """Split a reference into the entry's name and its parameters."""
    name, _, query = str(reference).removeprefix(PREFIX).partition("?")
    return name, {key: unquote(value) for key, _, value in (pair.partition("=") for pair in query.split("&") if pair)}


def reference_to(name: str, values: Mapping[str, str]) -> str:
    pairs = (f"{key}={value.replace('%', '%25').replace('&', '%26')}" for key, value in values.items())
    return f"{PREFIX}{name}?{'&'.join(pairs)}".removesuffix("?")


def source_of(reference: PathLike, catalog_file: PathLike | None, kinds: Sequence[str] = KINDS) -> tuple[Any, str]:
    """Return an entry's driver, with its parameters checked and applied, and its kind. No data are opened."""
    name, values = parse(reference)
    where, entry = redacted(reference), _entry(name, catalog_file)
    facts = _description(name, entry)
    if facts["kind"] not in kinds:
        drivers = " or ".join(_DRIVERS[kind][0] for kind in kinds)
        raise InputError(f"{where} has the driver {entry.declared['driver']}, but {drivers} is wanted here.")
    allowed = [parameter["name"] for parameter in facts["parameters"]]
    values = {f"{key}s" if key not in allowed and f"{key}s" in allowed else key: one for key, one in values.items()}
    if unknown := [key for key in values if key not in allowed]:
        raise InputError(f"{where} has no parameter {listed(unknown)}. It takes: {listed(allowed) or 'none'}.")
    with _intake_errors(where, f"See `dtc catalog show {name}`."):
        return entry.make(**values), facts["kind"]
