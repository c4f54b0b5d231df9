"""Write a result to Zarr. Workers write whole chunks, the client records them, and completion is marked last."""

import json
import os
import uuid
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef
from zarr.storage import MemoryStore

from dtc.cluster.failures import RunFailure, UnfitCluster
from dtc.cluster.task_fusion import TaskFuser
from dtc.cluster.tasks import run, workers_unable
from dtc.io.provenance import COMPLETE, JOB, Result
from dtc.io.results.zarr_chunks import ArrayLayout, Encoded, Index, Writer, out_of_credentials, why_unreachable
from dtc.io.storage import paths, zarr_stores
from dtc.io.storage.locations import Location
from dtc.io.storage.remote import for_each
from dtc.messages import InputError, note

MOST_RELAYED_BYTES = 100_000_000  # the largest result that the client writes for workers that cannot see its disk
Blocks = dict[str, list[tuple[str, Index]]]  # the variables and chunks of each task


def _storable(data: xr.Dataset) -> xr.Dataset:
    """Give the data regular Dask chunks, one for each stored chunk, and drop the encoding of their source."""
    data = data.drop_encoding()
    for name, variable in data.variables.items():
        # Workers store raw values, so what needs encoding is written by the client.
        if name in data.coords or variable.dtype.kind not in "fiu" or variable.ndim == 0 or not variable.size:
            data[name] = variable.compute() if name not in data.indexes else variable
    longest: dict[Any, int] = {}
    for variable in data.variables.values():
        for dim, sizes in variable.chunksizes.items():
            longest[dim] = min(max(sizes), longest.get(dim, max(sizes)))
    lazy = {name: value for name, value in data.data_vars.items() if value.chunks}
    return data.assign({name: value.chunk({dim: longest[dim] for dim in value.dims}) for name, value in lazy.items()})


def write_zarr(result: Result, store: Location, resume: bool, confirm: Callable[[], None]) -> None:
    """Write `result` or, with `resume`, what the store still lacks. `confirm` raises if this run has lost the lock."""
    if resume and zarr_stores.is_whole(store):
        return
    result = result.compute() if isinstance(result, xr.DataTree) else _storable(result)
    result.attrs[COMPLETE] = 0
    if store.is_local:
        _require_file_names(result, store)
    progress = store.with_suffix(zarr_stores.PROGRESS)
    confirm()
    if not (resume and progress.with_suffix("/template").exists() and store.with_suffix("/.zmetadata").exists()):
        _write_template(result, store)
        progress.with_suffix("/template").write_bytes(b"")
    if isinstance(result, xr.Dataset):
        arrays = {str(name): value.variable for name, value in result.data_vars.items() if value.chunks}
        if arrays:
            _write_blocks(arrays, store, result.attrs[JOB], confirm)
    confirm()
    zarr_stores.set_complete(store, True)


def _require_file_names(result: Result, store: Location) -> None:
    """Refuse variables that cannot each have a folder, as "Name" and "NAME" cannot on Windows."""
    for group in result.subtree if isinstance(result, xr.DataTree) else [result]:
        folders: dict[str, str] = {}
        for name in map(str, group.variables):
            if paths.forbidden_in(name) or folders.setdefault(os.path.normcase(name), name) != name:
                raise InputError(
                    f"{store.name}: Windows cannot store a variable named '{name}'. Rename it in the input, without "
                    'any of <>:"|?*\\ and so that it differs from the others by more than case.'
                )


def _write_template(result: Result, store: Location) -> None:
    """Write everything except the chunks of the lazy arrays."""
    zarr_stores.remove(store)
    # The attributes go first, so that a store interrupted at any point is recognised as dtc's.
    store.with_suffix("/.zattrs").write_bytes(json.dumps(result.attrs, default=str).encode())
    # Zarr makes several requests for each file that it writes, so a remote store is built in memory and then sent.
    files: dict[str, Any] = {}
    options: dict[str, Any] = {"mode": "a", "zarr_format": 2, "consolidated": True}
    options["store"] = store.zarr_store(read_only=False) if store.is_local else MemoryStore(files)
    if isinstance(result, xr.DataTree):
        result.map_over_datasets(xr.Dataset.drop_encoding).to_zarr(**options)
    else:
        result.to_zarr(compute=False, **options)
    for_each(lambda key: store.with_suffix(f"/{key}").write_bytes(files[key].to_bytes()), list(files))


def _write_blocks(arrays: dict[str, xr.Variable], store: Location, job: str, confirm: Callable[[], None]) -> None:
    progress, attempt = store.with_suffix(zarr_stores.PROGRESS), uuid.uuid4().hex[:16]
    metadata = json.loads(store.with_suffix("/.zmetadata").read_bytes())["metadata"]
    layouts = {name: ArrayLayout.of(metadata[f"{name}/.zarray"]) for name in arrays}
    writer, blocks = Writer(store, progress.with_suffix(f"/permit-{attempt}"), layouts), _blocks_of(arrays)
    finished = _take_over(progress, job) & blocks.keys()
    writer.fencing_token.write_bytes(b"")
    if finished:
        note(f"{store.name}: {len(finished):,} of {len(blocks):,} blocks were already written.")
    is_direct = _require_reach(writer, sum(array.nbytes for array in arrays.values()))

    # The names include the attempt, or a scheduler could mistake a write for one that it has already done.
    name, in_graph = f"write_block-{attempt}", f"writer-{attempt}"
    layer: dict[Any, Any] = {in_graph: DataNode(in_graph, writer)}
    labels = {(name, index): label for index, label in enumerate(blocks) if label not in finished}
    fuser = TaskFuser([array.data for array in arrays.values()])
    for key, label in labels.items():
        values = [fuser.block((arrays[variable].data.name, *index)) for variable, index in blocks[label]]
        layer[key] = Task(key, Writer.write, TaskRef(in_graph), blocks[label], *values)
    graph = fuser.ending_in(name, layer)
    if finished and is_direct:
        graph = _reading_back(graph, arrays, [piece for label in finished for piece in blocks[label]], writer)

    def record(results: dict[Any, Encoded]) -> None:
        if any(results.values()):
            confirm()
            for_each(writer.put, [encoded for encoded in results.values() if encoded])
        listed = progress.with_suffix(f"/done-{job}-{attempt}-{next(iter(results))[1]}")
        if not writer.fencing_token.exists():
            confirm()
            raise RunFailure(f"{store.name} was removed or changed while it was being written. Run the command again.")
        listed.write_bytes("\n".join(labels[key] for key in results).encode())

    run(graph, list(labels), "Computing blocks", record)


def _blocks_of(arrays: dict[str, xr.Variable]) -> Blocks:
    """Group chunks into tasks. Variables that are chunked alike share a task, as they are usually computed together."""
    blocks: Blocks = defaultdict(list)
    for name, variable in arrays.items():
        counts = variable.data.numblocks
        cut = sorted((str(dim), axis) for axis, dim in enumerate(variable.dims) if counts[axis] > 1)
        for index in np.ndindex(counts):
            blocks[repr([(dim, index[axis]) for dim, axis in cut])].append((name, index))
    return dict(blocks)


def has_blocks(store: Location) -> bool:
    return any(key.startswith("/done-") for key in store.with_suffix(zarr_stores.PROGRESS).listing())


def _take_over(progress: Location, job: str) -> set[str]:
    """Delete the fencing tokens of earlier runs, and return the blocks of this job that they finished."""
    files = {key: progress.with_suffix(key) for key in progress.listing()}
    for_each(Location.unlink, [file for key, file in files.items() if key.startswith("/permit-")])
    lists = for_each(Location.read_bytes, [file for key, file in files.items() if key.startswith(f"/done-{job}")])
    return {label for text in lists for label in text.decode().splitlines()}


def _require_reach(writer: Writer, size: int) -> bool:
    """Return whether all workers can reach the store. If not, refuse unless the result is small and local."""
    if (unable := workers_unable(why_unreachable, writer.fencing_token)) is None:
        return True
    if not writer.store.is_local:
        raise out_of_credentials(writer.store, *unable)
    if size > MOST_RELAYED_BYTES:
        raise UnfitCluster(
            f"Worker {unable[0]} cannot see {writer.store.name}, and {size / 1e6:,.0f} MB is too much to bring back "
            "here. Write to storage that all share, such as s3://, or leave out --scheduler."
        )
    return False


def _reading_back(
    graph: HighLevelGraph, arrays: dict[str, xr.Variable], pieces: list[tuple[str, Index]], writer: Writer
) -> HighLevelGraph:
    """Make tasks that depend on finished blocks, such as their maxima, read those blocks from the store."""
    layers: dict[str, Any] = dict(graph.layers)
    reads: dict[str, dict[Any, Task]] = defaultdict(dict)
    for variable, index in pieces:
        name = arrays[variable].data.name
        reads[name][name, *index] = Task((name, *index), writer.read, variable, index)
    for name in reads.keys() & layers.keys():
        layers[name] = dict(layers[name]) | reads[name]
    return HighLevelGraph(layers, graph.dependencies)
