"""Write a result to Zarr: workers write whole chunks, note each one, and the mark of completion comes last."""

import json
import uuid
from collections import defaultdict
from typing import Any

import dask
import numpy as np
import xarray as xr
import zarr
from dask.delayed import Delayed

from dtc.cluster.tasks import compute, task
from dtc.io.locations import Location
from dtc.io.provenance import COMPLETE, Result
from dtc.messages import InputError, note

_DONE = "/.dtc-done"


def read_attrs(store: Location) -> dict[str, Any]:
    """The root's attributes, as far as they can be read."""
    try:
        attrs = json.loads(store.fs.cat_file(f"{store.path}/.zattrs"))
    except (OSError, ValueError):
        return {}
    return attrs if isinstance(attrs, dict) else {}


def set_complete(store: Location, complete: bool) -> None:
    """Readers take the consolidated copy of the attributes, and dtc checks both."""
    attrs = read_attrs(store) | {COMPLETE: int(complete)}
    consolidated = json.loads(store.with_suffix("/.zmetadata").read_bytes())
    consolidated["metadata"][".zattrs"] = attrs
    store.with_suffix("/.zmetadata").write_bytes(json.dumps(consolidated).encode())
    store.with_suffix("/.zattrs").write_bytes(json.dumps(attrs).encode())


def _storable(data: xr.Dataset) -> xr.Dataset:
    """With regular chunks, one to a stored chunk, and no encoding left from the source."""
    data = data.drop_encoding()
    for name, variable in data.variables.items():
        # Workers store raw values, so what needs encoding is written by the client.
        if name in data.coords or variable.dtype.kind not in "fiu" or variable.ndim == 0:
            data[name] = variable.compute() if name not in data.indexes else variable
    longest: dict[Any, int] = {}
    for variable in data.variables.values():
        for dim, sizes in variable.chunksizes.items():
            longest[dim] = min(max(sizes), longest.get(dim, max(sizes)))
    lazy = {name: value for name, value in data.data_vars.items() if value.chunks}
    return data.assign({name: value.chunk({dim: longest[dim] for dim in value.dims}) for name, value in lazy.items()})


def write_zarr(result: Result, store: Location, resume: bool) -> None:
    """Write `result`, or with `resume` what the store still lacks of it."""
    options: dict[str, Any] = {"store": store.zarr_store(), "mode": "a", "zarr_format": 2, "consolidated": True}
    result = result.compute() if isinstance(result, xr.DataTree) else _storable(result)
    result.attrs[COMPLETE] = 0
    done = store.with_suffix(_DONE)
    if not (resume and done.with_suffix("/template").exists()):
        store.remove()
        # The attributes go first, so that a store cut short at any point is known to be dtc's.
        store.with_suffix("/.zattrs").write_bytes(json.dumps(result.attrs, default=str).encode())
        if isinstance(result, xr.DataTree):
            result.map_over_datasets(xr.Dataset.drop_encoding).to_zarr(**options)
        else:
            result.to_zarr(compute=False, **options)
        done.with_suffix("/template").write_bytes(b"")
    if isinstance(result, xr.Dataset):
        finished = {path.rsplit("/", 1)[-1] for path in store.fs.find(done.path)}
        tasks = _block_tasks(result, store)
        if kept := len(finished & set(tasks)):
            note(f"{store.name}: {kept:,} of {len(tasks):,} blocks were already written.")
        compute([block for key, block in tasks.items() if key not in finished], "Computing blocks")
    set_complete(store, True)
    done.remove()


def _block_tasks(data: xr.Dataset, store: Location) -> dict[str, Delayed]:
    """One task for each block of the variables that are cut alike, which are usually computed together."""
    lazy = {str(name): value.variable for name, value in data.data_vars.items() if value.chunks}
    blocks: dict[str, list[tuple[str, list[tuple[int, int]], Delayed]]] = defaultdict(list)
    for name, variable in lazy.items():
        array = variable.data  # not optimised: that would copy a tile's task into each of its variables
        edges = [np.cumsum([0, *sizes]).tolist() for sizes in array.chunks]
        pieces = array.to_delayed(optimize_graph=False)
        for index in np.ndindex(pieces.shape):
            cuts = [
                (str(dim), at) for dim, at, count in zip(variable.dims, index, pieces.shape, strict=True) if count > 1
            ]
            region = [(edge[at], edge[at + 1]) for edge, at in zip(edges, index, strict=True)]
            blocks[dask.base.tokenize(sorted(cuts))].append((name, region, pieces[index]))
    attempt = uuid.uuid4().hex  # or a scheduler could take a write for one that it has already done
    return {key: task(_write_block, store, key, pieces, attempt) for key, pieces in blocks.items()}


def _write_block(
    store: Location, key: str, pieces: list[tuple[str, list[tuple[int, int]], np.ndarray]], attempt: str
) -> None:
    if not store.with_suffix(f"{_DONE}/template").exists():
        raise InputError(f"A worker cannot see {store.name}. Write to storage that all share, such as s3://.")
    with store.reporting("write it"):
        for name, region, values in pieces:
            array = zarr.open_array(store.zarr_store(), path=name, mode="r+", zarr_format=2)
            array[tuple(slice(*edges) for edges in region)] = values
        store.with_suffix(f"{_DONE}/{key}").write_bytes(b"")
