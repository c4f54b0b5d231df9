"""Compare the sparse extremes model with the dense one on Colorado."""

from typing import Any

import xarray as xr

from dtc import extremes
from tests.reference import colorado


def largest_gaps(gauges: xr.Dataset, chains: int, **settings: Any) -> dict[str, float]:
    """Return the largest relative differences in the 25- and 100-year levels, at the gauges and on a thinned grid.

    It takes many chains: with four, two seeds of one model differ by over 1% somewhere.
    """
    grid = xr.load_dataset(colorado.PAPER_NETWORK / "covariates.nc").thin(4)
    fits = [extremes.fit(gauges, sparse=sparse, chains=chains, **settings) for sparse in (True, False)]
    gaps = {}
    for name, at in (("at the gauges", None), ("on the grid", grid)):
        sparse, dense = (extremes.predict(fit, at, periods="25,100", draws=500 * chains).compute() for fit in fits)
        gaps[name] = float(abs(sparse.return_level / dense.return_level - 1).max())
    return gaps
