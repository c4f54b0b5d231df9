import numpy as np
import xarray as xr

from dtc.cluster.chains import LOOSE_LIMITS, STRICT_LIMITS, convergence_summary, convergence_table, worst_of


def _posterior(**variables):
    return xr.Dataset({name: (("chain", "draw"), draws) for name, draws in variables.items()})


def test_a_fixed_parameter_is_dropped_and_a_sampled_one_that_never_moves_is_stuck():
    posterior = _posterior(free=np.random.default_rng(0).normal(size=(4, 500)), still=np.ones((4, 500)))
    assert convergence_table(posterior, fixed=["still"]).parameter.values.tolist() == ["free"]
    assert convergence_table(posterior).to_dataframe().loc["still"].tolist() == [np.inf, 0, 0]


def test_the_worst_of_several_tables_keeps_the_order_of_the_parameters():
    draws = np.random.default_rng(0).normal(size=(4, 500))
    good, still = convergence_table(_posterior(z=draws, a=draws)), convergence_table(_posterior(z=0 * draws))
    xr.testing.assert_identical(worst_of([good]), good)
    assert worst_of([good, still]).r_hat.values.tolist() == [np.inf, good.r_hat.values[1]]


def test_the_verdict_follows_the_limits():
    table = xr.Dataset({"r_hat": ("p", [1.0, 1.02]), "ess_bulk": ("p", [90.0, 500]), "ess_tail": ("p", [500, 85.0])})
    fit = xr.DataTree.from_dict({"convergence": table})
    assert convergence_summary(fit, LOOSE_LIMITS) == (
        "Converged: R-hat at most 1.020; effective draws at least 90 (bulk) and 85 (tail).",
        {"converged": True, "r_hat": 1.02, "ess_bulk": 90, "ess_tail": 85},
    )
    assert convergence_summary(fit, STRICT_LIMITS)[0].startswith("NOT converged")
