"""How far the sparse extremes model is from the dense one."""

from collections.abc import Iterator
from typing import Any

import xarray as xr

from benchmarks import colorado
from benchmarks.targets import Figure
from dtc import extremes


def largest_gaps(gauges: xr.Dataset, chains: int, **settings: Any) -> dict[str, float]:
    """Between the two models' 25- and 100-year levels, as shares: at the gauges, and on every fourth grid line.

    It takes many chains: with four, two seeds of one model differ by over 1% somewhere.
    """
    grid = xr.load_dataset(colorado.PAPER_NETWORK / "covariates.nc").thin(4)
    fits = [extremes.fit(gauges, sparse=sparse, chains=chains, **settings) for sparse in (True, False)]
    gaps = {}
    for name, at in (("at the gauges", None), ("on the grid", grid)):
        sparse, dense = (extremes.predict(fit, at, periods="25,100", draws=500 * chains).compute() for fit in fits)
        gaps[name] = float(abs(sparse.return_level / dense.return_level - 1).max())
    return gaps


def sparse_agreement() -> Iterator[Figure]:
    cases: dict[str, tuple[Any, dict[str, Any]]] = {
        "The paper's network, default": (colorado.PAPER_NETWORK, {"space": colorado.CLIMATE}),
        "The paper's network and model": (colorado.PAPER_NETWORK, colorado.REFERENCE_MODEL),
        "GHCN, with elevation": (colorado.GHCN_NETWORK, {"space": "elev_m"}),
        "GHCN, without": (colorado.GHCN_NETWORK, {}),
    }
    for name, (folder, settings) in cases.items():
        for where, gap in largest_gaps(colorado.network(folder), 24, **settings).items():
            yield Figure(f"{name}: largest gap {where}", f"{gap:.2%}", "under 2%", gap < 0.02)
