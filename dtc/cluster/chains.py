"""Markov chains as tasks, and whether they converged."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from dtc.cluster.seeds import stream
from dtc.cluster.tasks import task
from dtc.numerics.mcmc.diagnostics import diagnose

R_HAT_LIMIT = 1.01
LEAST_ESS = 400


def chain_tasks(
    sample: Callable[..., Any], *arguments: Any, chains: int, seed: int, key: tuple[str | int, ...]
) -> list[Delayed]:
    """One task a chain, each `sample(*arguments, rng)` with its own stream."""
    return [task(_chain, sample, (seed, *key, "chain", chain), *arguments) for chain in range(chains)]


def _chain(sample: Callable[..., Any], key: tuple[Any, ...], *arguments: Any) -> Any:
    return sample(*arguments, stream(*key))


def convergence_table(posterior: xr.Dataset) -> xr.Dataset:
    """For each variable: the worst R-hat, bulk ESS and tail ESS of its elements."""
    rows = []
    for variable in posterior.data_vars.values():
        draws = variable.transpose("chain", "draw", ...).values
        found = diagnose(np.unique(draws.reshape(*draws.shape[:2], -1), axis=2))
        # A quantity that never moved is a chain that is stuck.
        r_hat, bulk, tail = np.nan_to_num(found.r_hat, nan=np.inf), *np.nan_to_num(found[1:])
        rows.append((r_hat.max(), bulk.min(), tail.min()))
    columns = zip(("r_hat", "ess_bulk", "ess_tail"), np.transpose(rows), strict=True)
    names = np.array(list(posterior.data_vars), object)
    return xr.Dataset({name: ("parameter", values) for name, values in columns}, {"parameter": names})


def convergence_problem(table: xr.Dataset, r_hat_limit: float = R_HAT_LIMIT, least_ess: int = LEAST_ESS) -> str | None:
    """A plain warning, or None if the chains converged."""
    rows = table.to_dataframe()
    ess = rows[["ess_bulk", "ess_tail"]].min(axis=1)
    if rows.r_hat.max() >= r_hat_limit:
        cause = f"R-hat of {rows.r_hat.idxmax()} is {rows.r_hat.max():.3f}, and should be below {r_hat_limit}"
    elif ess.min() < least_ess:
        cause = f"{ess.idxmin()} has {int(ess.min())} effective draws, and should have {least_ess}"
    else:
        return None
    return f"The fit has not converged: {cause}. Do not rely on its intervals; fit again with more --draws."
