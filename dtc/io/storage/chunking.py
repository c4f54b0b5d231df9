"""Cut lazy arrays into Dask chunks of whole stored chunks, large enough that years of hours make few tasks."""

import math
from collections.abc import Hashable
from typing import TypeVar

import xarray as xr
from dask.base import tokenize

Data = TypeVar("Data", xr.Dataset, xr.DataArray)
STORED, SOURCE, OFFSET = "stored_chunks", "source_version", "time_offset"  # in a variable's encoding
_VALUES = 8_000_000  # that a task decodes, unless one stored chunk has more


def with_source(data: xr.Dataset, version: str) -> xr.Dataset:
    """Marks each variable, so that its tasks have the same names in every run, which --resume needs."""
    for variable in data.variables.values():
        variable.encoding[SOURCE] = version
    return data


def with_stored_chunks(data: xr.Dataset) -> xr.Dataset:
    """By the present names of the dimensions, so that they outlast a selection."""
    for variable in data.variables.values():
        sizes = variable.encoding.get("chunksizes") or variable.encoding.get("chunks") or ()
        if len(sizes) == variable.ndim:
            variable.encoding[STORED] = dict(zip(variable.dims, sizes, strict=True))
    return data


def chunked(data: Data) -> Data:
    if isinstance(data, xr.Dataset):
        arrays = {
            name: chunked(one).variable for name, one in data.data_vars.items() if one.ndim and one.dtype.kind in "fiub"
        }
        return data.assign(arrays)
    if data.chunks:
        return data
    token = None
    if SOURCE in data.encoding:
        labels = [repr(one.values.tolist()) if one.dtype.kind == "O" else one.values for one in data.coords.values()]
        token = tokenize(data.encoding[SOURCE], data.name, data.dims, data.shape, labels)
    return data.chunk(_chunks(data), token=token, name_prefix=f"{data.name}-")


def _chunks(data: xr.DataArray) -> dict[Hashable, int | tuple[int, ...]]:
    stored = data.encoding.get(STORED) or with_stored_chunks(data.to_dataset(name="one"))["one"].encoding.get(
        STORED, {}
    )
    sizes = {dim: int(stored.get(dim, 1)) for dim in data.dims}
    unseen = math.prod(size for dim, size in stored.items() if dim not in sizes)  # such as the other levels
    space = [dim for axis in ("lon", "lat") if axis in data.coords for dim in data[axis].dims if dim != "time"]
    growing = [dim for dim in data.dims[::-1] if dim in space or (not space and dim != "time")]
    for dim in (*growing, *(["time"] if "time" in sizes else [])):
        room = max(1, _VALUES // (unseen * math.prod(sizes.values())))
        sizes[dim] *= min(room, -(-data.sizes[dim] // sizes[dim]) + (dim == "time"))
    chunks: dict[Hashable, int | tuple[int, ...]] = {
        dim: max(min(size, data.sizes[dim]), 1) for dim, size in sizes.items()
    }
    if (
        "time" in sizes
        and (first := sizes["time"] - data.encoding.get(OFFSET, 0) % stored.get("time", 1)) < data.sizes["time"]
    ):
        whole, rest = divmod(data.sizes["time"] - first, sizes["time"])
        chunks["time"] = (first, *[sizes["time"]] * whole, *[rest] * bool(rest))
    return chunks
