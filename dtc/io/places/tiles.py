"""Evaluate a function of place over a target, lazily, in fixed tiles."""

from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dtc.cluster.tasks import task
from dtc.io.grids.coordinates import target_dims
from dtc.io.places.targets import target_coords
from dtc.numerics.typing import Floats

_TILE_PLACES = 4096
_MOST_TILES = 1024  # beyond it tiles grow, and the graph does not


def map_tiles(
    function: Callable[..., Floats], target: xr.Dataset, columns: dict[str, xr.DataArray], n_rows: int, *arguments: Any
) -> xr.DataArray:
    """`function(places, *arguments)` on each tile, as an array along `row` and the target's dimensions.

    `places` holds the tile's `columns`, flattened; the function returns (row, place). Tiles depend on the
    target's shape alone, never on how its file is chunked.
    """
    dims = target_dims(target)
    shape = [target.sizes[dim] for dim in dims]
    side = int(np.ceil(max(_TILE_PLACES, np.prod(shape, dtype=float) / _MOST_TILES) ** (1 / len(dims))))
    chunks = da.core.normalize_chunks(side, shape)
    pieces = {}
    for name, column in columns.items():
        spread = column.variable.to_base_variable().set_dims(dims).transpose(*dims)
        pieces[name] = spread.chunk(dict.fromkeys(dims, side)).data.to_delayed()

    blocks = np.empty([len(sizes) for sizes in chunks], object)
    for index in np.ndindex(blocks.shape):
        size = tuple(sizes[at] for sizes, at in zip(chunks, index, strict=True))
        # A column that does not vary along a dimension has one piece there.
        tile = {name: piece[tuple(np.minimum(index, np.subtract(piece.shape, 1)))] for name, piece in pieces.items()}
        blocks[index] = da.from_delayed(task(_tile, function, tile, size, *arguments), (n_rows, *size), float)
    return xr.DataArray(da.block(blocks.tolist()), target_coords(target), ("row", *dims))


def _tile(
    function: Callable[..., Floats], tile: dict[str, np.ndarray], size: tuple[int, ...], *arguments: Any
) -> Floats:
    places = {name: np.broadcast_to(values, size).ravel() for name, values in tile.items()}
    return function(places, *arguments).reshape(-1, *size)
