"""How far the sparse extremes model is from the dense one."""

from collections.abc import Iterator
from typing import Any

import xarray as xr

from benchmarks import colorado
from benchmarks.targets import Figure
from dtc import extremes


def largest_gaps(gauges: xr.Dataset, draws: int, **settings: Any) -> dict[str, float]:
    """Between the two models' 25- and 100-year levels, as shares: at the gauges, and on every fourth grid line."""
    grid = xr.load_dataset(colorado.PAPER_NETWORK / "covariates.nc").thin(4)
    fits = [extremes.fit(gauges, sparse=sparse, draws=draws, **settings) for sparse in (True, False)]
    gaps = {}
    for name, at in (("gauges", None), ("grid", grid)):
        sparse, dense = (extremes.predict(fit, at, periods="25,100", draws=4000).return_level for fit in fits)
        gaps[name] = float(abs(sparse / dense - 1).max())
    return gaps


def sparse_agreement() -> Iterator[Figure]:
    cases: dict[str, tuple[Any, dict[str, Any]]] = {
        "The paper's network, default": (colorado.PAPER_NETWORK, {"space": colorado.CLIMATE}),
        "The paper's network and model": (colorado.PAPER_NETWORK, colorado.REFERENCE_MODEL),
        "GHCN, with elevation": (colorado.GHCN_NETWORK, {"space": "elev_m"}),
        "GHCN, without": (colorado.GHCN_NETWORK, {}),
    }
    for name, (folder, settings) in cases.items():
        for where, gap in largest_gaps(colorado.network(folder), 4000, **settings).items():
            yield Figure(f"{name}: largest gap at the {where}", f"{gap:.2%}", "under 2%", gap < 0.02)
