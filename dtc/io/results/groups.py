"""Convert dataclasses of arrays to the groups of a stored fit, and back."""

import dataclasses
from typing import Any, TypeVar

import xarray as xr

Part = TypeVar("Part")


def along(*dims: str) -> Any:
    """Declare a field that is an array with these dimensions. Every other field is stored as an attribute."""
    return dataclasses.field(metadata={"dims": dims})


def to_group(part: Any) -> xr.Dataset:
    fields = dataclasses.fields(part)
    arrays = {one.name: (one.metadata["dims"], getattr(part, one.name)) for one in fields if one.metadata}
    return xr.Dataset(arrays, attrs={one.name: getattr(part, one.name) for one in fields if not one.metadata})


def from_group(kind: type[Part], group: Any) -> Part:
    fields = dataclasses.fields(kind)  # type: ignore[arg-type]
    return kind(**{one.name: group[one.name].values if one.metadata else group.attrs[one.name] for one in fields})
