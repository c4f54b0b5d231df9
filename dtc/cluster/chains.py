"""MCMC chains as Dask tasks, and their convergence diagnostics: R-hat and effective sample size (ESS)."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from dtc.cluster.seeds import stream
from dtc.cluster.tasks import task
from dtc.numerics.mcmc.diagnostics import diagnose


class Limits(NamedTuple):
    """A fit has converged if every R-hat is below `r_hat`, and every bulk and tail ESS is at least `ess`."""

    r_hat: float
    ess: int


STRICT_LIMITS = Limits(1.01, 400)  # dense extremes fits
SPARSE_LIMITS = Limits(1.05, 100)  # sparse extremes fits: of so many quantities, some would fail the strict by chance
LOOSE_LIMITS = Limits(1.05, 80)  # analogues and fusion
_WORST = {"r_hat": "max", "ess_bulk": "min", "ess_tail": "min"}


def chain_tasks(
    sample: Callable[..., Any], *arguments: Any, chains: int, seed: int, key: tuple[str | int, ...]
) -> list[Delayed]:
    """Return one task for each chain. It calls `sample(*arguments, rng)` with its own random stream."""
    return [task(_chain, sample, (seed, *key, "chain", chain), *arguments) for chain in range(chains)]


def _chain(sample: Callable[..., Any], key: tuple[Any, ...], *arguments: Any) -> Any:
    return sample(*arguments, stream(*key))


def convergence_table(posterior: xr.Dataset, fixed: Collection[str] = ()) -> xr.Dataset:
    """Return each variable's worst R-hat, bulk ESS and tail ESS over its elements.

    The variables in `fixed` are constant by design, and are left out. Any other that never moves is stuck: its R-hat
    is infinite and its ESS is zero.
    """
    names, rows = [name for name in posterior.data_vars if name not in fixed], []
    for name in names:
        draws = posterior[name].transpose("chain", "draw", ...).values
        found = diagnose(np.unique(draws.reshape(*draws.shape[:2], -1), axis=2))
        r_hat = np.where(np.isnan(found.r_hat), np.inf, found.r_hat)
        rows.append((r_hat.max(), *np.nan_to_num(found[1:]).min(axis=1)))
    columns = {name: ("parameter", values) for name, values in zip(_WORST, np.transpose(rows), strict=True)}
    return xr.Dataset(columns, {"parameter": np.array(names, object)})


def worst_of(tables: Sequence[xr.Dataset]) -> xr.Dataset:
    """Merge the convergence tables of several fits, keeping each parameter's worst values."""
    return xr.concat(tables, "parameter").to_dataframe().groupby("parameter", sort=False).agg(_WORST).to_xarray()


def convergence_problem(table: xr.Dataset, limits: Limits = STRICT_LIMITS) -> str | None:
    """Return a warning that names the worst parameter, or None if the chains converged."""
    rows = table.to_dataframe()
    ess = rows[["ess_bulk", "ess_tail"]].min(axis=1)
    if rows.r_hat.max() >= limits.r_hat:
        cause = f"R-hat of {rows.r_hat.idxmax()} is {rows.r_hat.max():.3f}, and should be below {limits.r_hat}"
    elif ess.min() < limits.ess:
        cause = f"{ess.idxmin()} has {int(ess.min())} effective draws, and should have {limits.ess}"
    else:
        return None
    return f"The fit has not converged: {cause}. Do not rely on its intervals; fit again with more --draws."


def convergence_summary(fit: xr.DataTree, limits: Limits) -> tuple[str, dict[str, Any]]:
    """Return the verdict on an MCMC fit as a sentence, and as the facts that `--json` prints."""
    table = fit["convergence"].to_dataset()
    converged, worst = convergence_problem(table, limits) is None, table.to_dataframe().agg(_WORST)
    sentence = (
        f"{'Converged' if converged else 'NOT converged'}: R-hat at most {worst.r_hat:.3f}; effective "
        f"draws at least {worst.ess_bulk:.0f} (bulk) and {worst.ess_tail:.0f} (tail)."
    )
    return sentence, {"converged": converged} | worst.to_dict()
